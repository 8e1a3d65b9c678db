"""Allele counts at markers, from a table or a PLINK .bed file, a block of markers at a time."""

import os
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jaxgen.core.errors import InputError
from jaxgen.core.messages import quoted
from jaxgen.io.parsing.cells import is_number
from jaxgen.io.tables import ReadOptions, Source, Table, read_table
from jaxgen.relatives.read.kinship import refuse_bad_ids
from jaxgen.relatives.read.pedigree import header_role

_BLOCK_CELLS = 2**23
_PACKED = re.compile("[0125]{3,}")
_PLINK_FIELDS = ("FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE")


@dataclass(frozen=True, eq=False)
class Markers:
    """`blocks()` yields new arrays of counts, (individuals, some markers), with NaN where missing."""

    name: str
    ids: np.ndarray
    count: int
    blocks: Callable[[], Iterator[np.ndarray]]
    warnings: tuple[str, ...] = ()


def read_markers(source: Source, options: ReadOptions | None = None) -> Markers:
    """Open a table with an id and then counts from 0 to 2 on each row, or a PLINK .bed with its .bim and .fam."""
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        if path.suffix.lower() == ".bed":
            return _read_bed(path)
        if not path.exists() and (bed := Path(f"{path}.bed")).exists():
            return _read_bed(bed)
        table = read_table(source, options, what="markers", header=False)
        if len(table.columns) == 2 and _PACKED.fullmatch(table.row(-1)[1] or ""):
            return _read_packed(table)
        names = list(table.row(0))
        skip = int(not all(name is None or (is_number(name) and _is_count(name)) for name in names[1:]))
        skip = skip or int(names[0] is None or names[0].casefold() == "id")
        has_row_numbers = len(names) > 2 and names[0] is None and _names_ids(names[1])
        columns, names = list(table.columns[has_row_numbers:]), names[has_row_numbers:]
    else:
        if isinstance(source, np.ndarray):
            raise InputError("Markers need ids: give them as pandas.DataFrame(counts, index=ids).")
        table, skip = read_table(source, options, what="markers"), 0
        columns = list(table.columns)
        if table.row_names is not None and not _names_ids(columns[0]) and _holds_counts(table, columns[0]):
            columns.insert(0, "row_names")
        names = list(columns)
    id_place, first = (1, 6) if tuple(names[:6]) == _PLINK_FIELDS else (0, 1)  # As `plink --recode A` writes.
    if len(columns) <= first or len(table) <= skip:
        raise InputError(
            f"{table.name} holds no markers. Each row needs an id and then one count of 0, 1 or 2 per marker, "
            "in columns of their own."
        )
    ids = table.labels(columns[id_place])[skip:]
    if len(ids) > 3 and set(ids) <= {"0", "1", "2", None}:
        raise InputError(f"The first column of {table.name} holds counts. It must hold the ids.")
    refuse_bad_ids(ids, table, skip)

    def blocks() -> Iterator[np.ndarray]:
        for part in _parts(len(ids), len(columns) - first):
            counts = table.matrix(columns[first:][part], first_row=skip)
            for row, place in np.argwhere((counts < 0) | (counts > 2))[:1]:
                column = first + part.start + place
                raise InputError(
                    f"{table.where(row + skip)}: {counts[row, place]:g} in "
                    f"{f'column {quoted(names[column])}' if skip or names == columns else columns[column]} is not an "
                    f"allele count from 0 to 2. If it means missing, add --na={counts[row, place]:g}. "
                    "Codes of -1, 0, 1 need 1 added."
                )
            yield counts

    return Markers(table.name, ids, len(columns) - first, blocks, table.warnings)


def _is_count(text: str) -> bool:
    try:
        return -9 <= float(text.replace(",", ".")) <= 9
    except ValueError:
        return False


def _names_ids(name: str | None) -> bool:
    return header_role(name) == "individual" or name == "FID"


def _holds_counts(table: Table, column: str) -> bool:
    return all(label is None or _is_count(label) for label in set(table.labels(column)))


def _parts(individuals: int, markers: int) -> Iterator[slice]:
    width = max(64, _BLOCK_CELLS // max(individuals, 1))
    return (slice(first, min(first + width, markers)) for first in range(0, markers, width))


def _read_packed(table: Table) -> Markers:
    """BLUPF90's layout: an id, then all the counts as one run of digits, with 5 for missing."""
    texts = table.labels(1)
    skip = int(not (texts[0] or "").isdecimal())
    ids, texts = table.labels(0)[skip:], texts[skip:]
    refuse_bad_ids(ids, table, skip)
    width = len(texts[-1])
    for row, text in enumerate(texts, start=skip):
        if len(text or "") != width or not _PACKED.fullmatch(text):
            raise InputError(f"{table.where(row)}: expected {width:,} digits as in the last row, each 0, 1, 2 or 5.")
    digits = np.frombuffer("".join(texts).encode(), np.uint8).reshape(len(ids), width) - ord("0")

    def blocks() -> Iterator[np.ndarray]:
        return (np.where(digits[:, part] == 5, np.nan, digits[:, part]) for part in _parts(len(ids), width))

    return Markers(table.name, ids, width, blocks, table.warnings)


def _read_bed(path: Path) -> Markers:
    try:
        from bed_reader import open_bed
    except ImportError:
        raise InputError("Reading a PLINK .bed file needs bed-reader: run pip install bed-reader.") from None
    for needed in (path, path.with_suffix(".fam"), path.with_suffix(".bim")):
        if not needed.is_file():
            raise InputError(f"There is no file {needed}. A PLINK .bed needs its .fam and .bim beside it.")
    fam = path.with_suffix(".fam")
    rows = [line.split() for line in fam.read_text("utf-8-sig", "replace").splitlines() if line.strip()]
    if not rows or min(map(len, rows)) < 2:
        raise InputError(f"{fam} is not a PLINK .fam file: each line needs a family id and an individual id.")
    people = read_table({"id": [row[1] for row in rows]}, ReadOptions(), what=fam.name)
    ids = people.labels("id")
    refuse_bad_ids(ids, people, 0)
    with path.with_suffix(".bim").open("rb") as bim:
        count = sum(1 for line in bim if line.strip())
    with path.open("rb") as file:
        if file.read(3) != b"\x6c\x1b\x01":
            raise InputError(f"{path} is not a PLINK 1 .bed file in marker-major order. plink --make-bed writes one.")
    if path.stat().st_size != (expected := 3 + count * -(-len(ids) // 4)):
        raise InputError(
            f"{path} has {path.stat().st_size:,} bytes, but {len(ids):,} individuals (.fam) at {count:,} markers "
            f"(.bim) need {expected:,}. It is cut short, or the three files do not belong together."
        )

    def blocks() -> Iterator[np.ndarray]:
        with open_bed(path, iid_count=len(ids), sid_count=count) as bed:
            for part in _parts(len(ids), count):
                yield bed.read(index=np.s_[:, part], dtype="float64")

    return Markers(str(path), ids, count, blocks)
