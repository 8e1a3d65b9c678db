"""The rows of a pedigree as labels, with a statement of how its file was read."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxgen.core.errors import InputError
from jaxgen.core.messages import quoted
from jaxgen.io.tables import ReadOptions, Source, read_table
from jaxgen.relatives.ids import number_labels
from jaxgen.relatives.read.headers import header_role, squeezed
from jaxgen.relatives.read.pedigree_columns import FLAG, TITLES, Columns, Layout, find_layout, flag_for_places
from jaxgen.relatives.read.pedigree_formats import blupf90_groups

__all__ = ["PedigreeRows", "header_role", "read_pedigree_rows", "selfing_labels"]

_HOW = {"stated": f"as {FLAG} says", "header": "by its header", "position": "by position"}


@dataclass(frozen=True, eq=False, kw_only=True)
class PedigreeRows:
    """Labels as they were read, with None for a missing cell."""

    name: str
    individual: np.ndarray  # (rows,)
    parents: tuple[np.ndarray, ...]  # sire, dam, and the maternal grandsire if there is a column for him
    where: Callable[[int], str]
    understood: str
    warnings: tuple[str, ...]
    places: dict[str, int]  # role -> its column
    by_position: bool = False  # Nothing but their order tells the sire from the dam.
    selfing: np.ndarray | None = None  # (rows,) generations
    family: np.ndarray | None = None
    family_is_sure: bool = False  # The family is one within which ids are given, as PLINK's FID is.
    other_id: np.ndarray | None = None  # a second name for each individual, which the records may use
    prefer_other_id: bool | None = None  # None leaves it to the records.
    groups: tuple[str, ...] = ()  # parents that the format itself marks as genetic groups

    @cached_property
    def numbered(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's place (1 + parents, rows) among the distinct labels, or -1, and those labels."""
        codes, ids = number_labels(np.concatenate([self.individual, *self.parents]))
        return codes.reshape(1 + len(self.parents), -1), ids


def read_pedigree_rows(source: Source, options: ReadOptions | None = None, stated: str | None = None) -> PedigreeRows:
    """Read a pedigree's columns. `stated` is a format or a list of roles; without it they are found from the file."""
    is_file = isinstance(source, str | os.PathLike)
    table = read_table(source, options, what="pedigree", header=not is_file)
    columns = Columns(table, is_file)
    layout = find_layout(columns, stated)
    places, warnings, skip = dict(layout.places), list(layout.warnings), columns.skip

    def where(row: int) -> str:
        return table.where(int(row) + skip)

    def labels(role: str) -> np.ndarray:
        return columns.labels(places[role])

    roles = ("individual", "sire", "dam", "mgs")[: 3 + ("mgs" in places)]
    codes, ids = columns.numbered([places[role] for role in roles if role in places])
    for absent in (row for row, role in enumerate(roles) if role not in places):
        codes = np.insert(codes, absent, -1, axis=0)
    named = np.append(ids, np.array([None]))[codes]
    parents = tuple(named[1:])
    selfing = None
    if "selfing" in places:
        selfing, doubt = _generations(labels("selfing"), parents, where, layout.how == "stated")
        if selfing is None:
            column = columns.title(places.pop("selfing"))
            warnings.append(
                f"{column} in {table.name} was not used as generations of selfing, since {doubt}. If that is right, "
                f"{flag_for_places(places)} says so."
            )
    is_blupf90 = "original" in places
    hashed_header = f"{table.where(0)}: 1 full row(s) start with #"  # PLINK 2 starts its header so.
    rows = PedigreeRows(
        name=table.name,
        individual=named[0],
        parents=parents,
        where=where,
        understood=table.understood(_roles_in_words(columns, layout, places), header=bool(skip)),
        warnings=(*(text for text in table.warnings if not (skip and text.startswith(hashed_header))), *warnings),
        places=places,
        by_position=layout.how == "position",
        selfing=selfing,
        family=labels("family") if "family" in places else None,
        family_is_sure="family" in places
        and (layout.how != "header" or squeezed(columns.names[places["family"]]) == "fid"),
        other_id=labels("original") if is_blupf90 else None,
        prefer_other_id=layout.format == "blupf90-original" if is_blupf90 and layout.how == "stated" else None,
        groups=blupf90_groups(columns.labels) if is_blupf90 else (),
    )
    vars(rows)["numbered"] = codes, ids  # A copy with other labels numbers them afresh.
    return rows


def _roles_in_words(columns: Columns, layout: Layout, places: dict[str, int]) -> str:
    roles = ", ".join(
        f"{TITLES[role]} {columns.title(places[role])}" for role in sorted(places, key=places.__getitem__)
    )
    unused = len(columns.table.columns) - len(places)
    rest = f"; {unused:,} other column{'s' * (unused > 1)} not used" * (unused > 0)
    return f"{_HOW.get(layout.how, f'as {layout.how}')}, {roles}{rest}"


def _generations(
    labels: np.ndarray, parents: tuple[np.ndarray, ...], where: Callable[[int], str], is_stated: bool
) -> tuple[np.ndarray | None, str]:
    """Read generations of selfing, or say why the column holds none.

    As in ASReml, 0 is a plain cross, and a fraction in a founder's row is its inbreeding coefficient.
    """
    codes, distinct = number_labels(labels)
    values = np.array([*map(_generation, distinct), 0.0])[codes]
    is_fraction = (values > 0) & (values < 1)
    bad = np.isnan(values) | ((values > 1) & (np.floor(values) != values))
    for column in parents:
        bad[is_fraction] |= np.array([bool((label or "").strip("0")) for label in column[is_fraction]], bool)
    for row in np.flatnonzero(bad)[:1]:
        fault = f"{quoted(labels[row])} is not a number of generations, nor a founder's inbreeding from 0 to 1"
        if is_stated:
            raise InputError(f"{where(row)}: {fault}.")
        return None, f"{fault} ({where(row)})"
    is_selfed = (parents[0] == parents[1]) & (parents[0] != "0") & np.not_equal(parents[0], np.array(None))
    if not is_stated and is_selfed.any() and (values == is_selfed).all():
        return None, "it only marks the rows whose sire is their dam"
    values[is_fraction] = -np.log2(1 - values[is_fraction])
    return values, ""


def _generation(label: str) -> float:
    """`F5` has been selfed four times, and a doubled haploid is as if selfed without end."""
    if label.casefold() in ("dh", "inf"):
        return np.inf
    if filial := re.fullmatch(r"[Ff]([1-9]\d?)", label):
        return int(filial[1]) - 1.0
    is_number = re.fullmatch(r"([0-9]{1,9}([.,][0-9]*)?|[.,][0-9]+)([eE][-+]?[0-9]{1,2})?", label)
    return float(label.replace(",", ".")) if is_number else np.nan


def selfing_labels(selfing: np.ndarray) -> np.ndarray:
    """Spell generations of selfing as a pedigree file has them."""
    values, codes = np.unique(selfing, return_inverse=True)
    texts = ["DH" if np.isinf(k) else f"{k if k.is_integer() else 1 - 0.5**k:.12g}" for k in values.tolist()]
    return np.array(texts, dtype=object)[codes]
