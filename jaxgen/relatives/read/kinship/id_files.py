"""The ids of a matrix's rows, from a file of their own or from a list."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from jaxgen.core.errors import InputError
from jaxgen.core.messages import quoted
from jaxgen.io.options import options_for
from jaxgen.io.tables import ReadOptions, Table, read_table
from jaxgen.relatives.ids import join_family_ids, with_family
from jaxgen.relatives.read.beside import ending_of
from jaxgen.relatives.read.genomic import joined_ids, opening_lines, refuse_bad_ids, without_numeric_codes
from jaxgen.relatives.read.headers import header_role
from jaxgen.relatives.read.kinship.given import row_numbers
from jaxgen.relatives.read.plink import read_fam
from jaxgen.relatives.read.sources import IdSource

_PLINK_ENDINGS = (".fam", ".tfam", ".psam", ".id")
_ROW_NUMBER = re.compile(r"row|number|no|index|running.*", re.I)
_ID_WORD = re.compile(r"x|ids|taxa|taxon|samples?|sample[._ ]?(id|name)|row[._ ]?names?|levels?|code|original.*", re.I)


@dataclass(frozen=True, eq=False)
class RowIds:
    """One id for each row of a matrix, in its order."""

    name: str
    ids: np.ndarray
    words: str  # where in the file they were
    other_ids: np.ndarray | None = None  # FID_IID, where `ids` are IIDs
    warnings: tuple[str, ...] = ()


def read_row_ids(source: IdSource, read: ReadOptions | None) -> RowIds:
    """Read one id to a line, FID and IID, a row's number and its id, or a table such as the pedigree."""
    options = without_numeric_codes(options_for(read, source, "ids"))[0]
    if not isinstance(source, str | os.PathLike | Mapping | Table) and not hasattr(source, "columns"):
        if not isinstance(source, Iterable):
            raise InputError(f"Give the ids of a matrix as a path or a list, not as {type(source).__name__}.")
        table = read_table({"id": list(source)}, options, what="ids")
        refuse_bad_ids(ids := table.labels("id"), table.where)
        return RowIds("the list of ids", ids, "ids from a list")
    if isinstance(source, str | os.PathLike):
        lines = [line.split() for line in opening_lines(source, options)]
        is_spaced = bool(lines) and (min(map(len, lines)) > 1 or lines[0] == ["#IID"])
        if is_spaced and (ending_of(source) in _PLINK_ENDINGS or lines[0][0] in ("#FID", "#IID")):
            samples = read_fam(source, options)
            words = f"in {samples.name}, {samples.understood}"
            return RowIds(samples.name, samples.ids, words, joined_ids(samples))
    return _from_table(read_table(source, options, what="ids", header=False))  # type: ignore[arg-type]


def _from_table(table: Table) -> RowIds:
    top, width = list(table.row(0)), len(table.columns)
    named = [header_role(head) == "individual" or bool(_ID_WORD.fullmatch(head or "")) for head in top]
    skip = int(any(named) or top[0] is None)
    columns = [table.labels(place)[skip:] for place in range(min(width, 2))]
    size, other = len(columns[0]), None
    if not size:
        raise InputError(f"{table.name} has a header but no ids below it.")
    is_running = width > 1 and set(columns[0]) == set(row_numbers(size))
    is_distinct = [len(set(column)) == size for column in columns]
    is_codes = ending_of(table.name) == ".codes"
    place = named.index(True) if any(named) else int(width > 1 and (width in (2, 6) or is_codes))
    if place == 1 and not any(named) and is_distinct[0] and not is_distinct[1] and not is_codes:
        place = 0
    ids = table.labels(place)[skip:]
    words = f"ids from column {quoted(top[place]) if skip and top[place] else place + 1} of {table.name}"
    if place == 1 and (top[0] in ("FID", "#FID") or not (skip or is_running)):
        ids, joined = join_family_ids(columns[0], ids)
        other = None if joined else with_family(columns[0], ids)
        words = f"ids as FID_IID from {table.name}, since IIDs repeat among families" if joined else words
    refuse_bad_ids(ids, lambda row: table.where(row + skip))
    warnings = table.warnings
    if place == 1 and is_running and not (skip and top[0] is None) and not (columns[0] == row_numbers(size)).all():
        if is_codes or _ROW_NUMBER.fullmatch(top[0] or ""):
            ids, words = ids[np.argsort(columns[0].astype(int))], f"{words}, by the row numbers in column 1"
        elif not (columns[0] == ids).all():
            raise InputError(
                f"The first column of {table.name} may be row numbers out of order, or family ids. Sort the lines in "
                "the order of the matrix's rows, and keep only the ids."
            )
    return RowIds(table.name, ids, words, other, warnings)
