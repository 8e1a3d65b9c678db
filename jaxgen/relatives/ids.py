"""Arrays of ids as text: numbering, finding and ordering them.

Tables of Python's own hashes are twice as fast as tables of text at a million ids. Every match is then confirmed
on the text, and a clash of hashes falls back to it.
"""

import re

import numpy as np
import pandas as pd

from jaxgen.io.parsing.distinct import first_equal, hashes_of, number_labels as number_labels


class IdIndex:
    """Finds labels among distinct ids."""

    def __init__(self, ids: np.ndarray) -> None:
        self._ids, self._hashes = ids, hashes_of(ids)

    def find(self, labels: np.ndarray) -> np.ndarray:
        """Return each label's place among the ids, or -1."""
        size = len(self._ids)
        first = first_equal(np.concatenate([self._hashes, hashes_of(labels)]))
        if (first[:size] != np.arange(size)).any():
            return pd.Index(self._ids, dtype=object).get_indexer(labels)
        found, places = np.flatnonzero(first[size:] < size), np.full(len(labels), -1)
        found = found[self._ids[first[size + found]] == labels[found]]
        places[found] = first[size + found]
        return places


def with_family(families: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return `FID_IID` for each row. A missing label stays None, and one with no family stays as it is."""
    known = pd.notna(families) & pd.notna(labels)
    joined = labels.copy()
    joined[known] = families[known] + "_" + labels[known]
    return joined


def join_family_ids(families: np.ndarray, individuals: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return the ids to go by, and whether they were joined: `FID_IID` if any IID is in two families, else the IIDs."""
    (family, _), (individual, distinct) = number_labels(families), number_labels(individuals)
    some_family = np.empty(len(distinct) + 1, int)
    some_family[individual] = family
    repeats = bool(((some_family[individual] != family) & (individual >= 0)).any())
    return (with_family(families, individuals) if repeats else individuals), repeats


def count_named(ids: np.ndarray) -> int:
    """Count a term's levels, less those at its end that have None for an id: they only link relatives."""
    return len(ids) if not len(ids) or ids[-1] is not None else int(pd.notna(ids).sum())


def starting_with(ids: np.ndarray, prefix: str) -> np.ndarray:
    """Return a mask with a spare False at its end, for -1 to index."""
    return np.append(ids.astype(f"U{len(prefix)}") == prefix, False)


def all_zeros(ids: np.ndarray) -> np.ndarray:
    """Mark `0`, `000` and so on, with a spare False at the end."""
    mask = starting_with(ids, "0")
    mask[mask] = [not label.strip("0") for label in ids[mask[:-1]]]
    return mask


def whole_numbers(labels: np.ndarray) -> np.ndarray:
    """Return each label as an integer, or -1 if it is not a count."""
    try:
        return labels.astype(np.int64)
    except (TypeError, ValueError, OverflowError):
        return np.array([int(label) if label and label.isdecimal() and len(label) < 19 else -1 for label in labels])


def has_digit(label: str) -> bool:
    return any(character.isdigit() for character in label)


def natural_order(labels: np.ndarray) -> np.ndarray:
    """Return the order that sorts numbers by value, and text with its runs of digits by value: h2 before h10."""
    try:
        values = labels.astype(float)
        order = np.argsort(values, kind="stable")
        if np.isfinite(values).all() and (np.diff(values[order]) > 0).all():
            return order
    except ValueError:
        pass
    keys = list(labels)
    if len(keys) < 100_000:  # Beyond that they are ids, not levels that anyone reads down.
        keys = [(re.sub(r"\d+", lambda run: run[0].zfill(20), label), label) for label in keys]
    return np.array(sorted(range(len(keys)), key=keys.__getitem__), dtype=int)
