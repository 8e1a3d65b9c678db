"""Codes for missing values: those that were declared, and those that a column seems to hold all the same."""

from dataclasses import dataclass

import numpy as np

from jaxgen.io.options import MISSING, ReadOptions
from jaxgen.io.parsing.cells import number

_USUAL_CODES = (-9, -99, -999, -9999, -99999, -9.9, -99.9, -999.9, -9.99, -99.99, -999.99, 999, 9999, 99999)


@dataclass(frozen=True)
class Codes:
    """What means missing in a column. A code that is a number matches however it is written."""

    texts: frozenset[str]
    numbers: tuple[float, ...]

    def blank(self, values: np.ndarray) -> np.ndarray:
        """Turn the codes among `values` into NaN, in place."""
        if self.numbers:
            values[np.isin(values, self.numbers)] = np.nan
        return values


def declared_codes(options: ReadOptions) -> tuple[Codes, dict[str, Codes]]:
    """Return the codes of every column, and those of columns named as in `weight=0`, by name in lower case."""
    added: dict[str, list[str]] = {"": []}
    for entry in options.na:
        column, _, code = str(entry).rpartition("=")
        added.setdefault(column.strip().casefold(), []).append(code.strip())
    shared, usual = added.pop(""), frozenset(MISSING) - (set(options.not_na) - {""})

    def codes(texts: list[str]) -> Codes:
        values = (number(text.replace(",", "."), ".") for text in texts)
        return Codes(usual | set(texts), tuple(value for value in values if not np.isnan(value)))

    return codes(shared), {column: codes(shared + own) for column, own in added.items()}


def suspect_codes(values: np.ndarray) -> tuple[dict[float, int], np.ndarray]:
    """Return the values of a trait that look like codes, with their counts, and its other values."""
    is_code = np.isin(values, _USUAL_CODES)
    others, found = values[~is_code & ~np.isnan(values)], {}
    # Zero is real in counts and scores, so it is doubted only well below a measurement of many values.
    if (others == 0).any() and len(np.unique(rest := others[others != 0])) >= 8 and rest.min() > 3 * rest.std():
        found[0.0], others = len(others) - len(rest), rest
    if not is_code.any() or not len(others):
        return found, others
    low, high, commonest = others.min(), others.max(), np.unique(others, return_counts=True)[1].max()
    for code, count in zip(*np.unique(values[is_code], return_counts=True), strict=True):
        gap = max(low - code, code - high)
        is_remote = gap > (3 if count > 1 else 8) * others.std() or (code < 0 <= low and count > 2)
        # Inside the range, a code shows as a spike in measurements that otherwise hardly repeat.
        if (gap > 0 and is_remote) or count > 5 * commonest:
            found[float(code)] = int(count)
    return found, others
