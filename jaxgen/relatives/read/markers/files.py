"""Open markers in whatever format they are, and join several files of them."""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import fields, replace

import numpy as np

from jaxgen.core.errors import InputError
from jaxgen.core.messages import listed, quoted
from jaxgen.io.options import options_for
from jaxgen.io.tables import ReadOptions, Source, read_chunks, read_table
from jaxgen.relatives.ids import IdIndex
from jaxgen.relatives.read import beside
from jaxgen.relatives.read.genomic import opening_lines, prefers_other_ids, without_numeric_codes
from jaxgen.relatives.read.markers.genotypes import Loci, Markers, Stated, block_width, checked_coding
from jaxgen.relatives.read.markers.individual_rows import read_individual_rows
from jaxgen.relatives.read.markers.marker_rows import leading_roles, read_marker_rows, roles_by_ids
from jaxgen.relatives.read.markers.plink import read_bed, read_ped, read_tped
from jaxgen.relatives.read.markers.vcf import is_vcf, read_vcf
from jaxgen.relatives.read.sources import MarkerSource

_CELL_ENDS = re.compile(r'[\s,;|"]+')
_OTHER_FILES = {
    ".pgen": "PLINK 2's .pgen, which is not read. Write a .bed with plink2 --make-bed",
    ".bgen": "a BGEN file, which is not read. Write a .bed with plink2 --make-bed",
    ".bim": "the list of a .bed's markers. Give the .bed",
    ".fam": "the list of a .bed's individuals. Give the .bed",
}


def read_markers(
    source: MarkerSource,
    options: ReadOptions | None = None,
    *,
    ploidy: int | None = None,
    coding: str | None = None,
    wanted: np.ndarray | None = None,
) -> Markers:
    """Open one source of markers, or several for the same individuals.

    `wanted` are ids from the other files of the run. They decide whether an individual goes by IID or by FID_IID,
    and whether a plain table has its individuals in columns.
    """
    ploidy, coding = checked_coding(ploidy, coding)
    sources = list(source) if isinstance(source, Sequence) and not isinstance(source, str) else [source]
    sources = [beside.marker_file(one) if isinstance(one, str | os.PathLike) else one for one in sources]
    paths = [os.path.realpath(one) for one in sources if isinstance(one, str)]
    if not sources:
        raise InputError("The list of marker files is empty.")
    if len(set(paths)) < len(paths):
        raise InputError(f"--markers names {max(paths, key=paths.count)} twice, which would count its markers twice.")
    found = []
    for one in sources:
        own, codes = without_numeric_codes(options_for(options, one, "markers"))
        markers = _read_one(one, Stated(own, codes, ploidy, coding), wanted)
        if prefers_other_ids(markers.ids, markers.other_ids, wanted):
            assert markers.other_ids is not None
            note = f"{markers.notes[0][:-1]}; ids then spelled as in the records, like {quoted(markers.other_ids[0])}."
            markers = replace(markers, ids=markers.other_ids, other_ids=markers.ids, notes=(note,))
        found.append(markers)
    return found[0] if len(found) == 1 else _joined(found)


def _read_one(source: Source, stated: Stated, wanted: np.ndarray | None) -> Markers:
    if not isinstance(source, str):
        if isinstance(source, np.ndarray):
            raise InputError("Markers need ids: give them as pandas.DataFrame(counts, index=ids).")
        table = read_table(source, stated.options, what="markers")
        if leading_roles(table.columns):
            return read_marker_rows([table], stated)
        if wanted is not None and not set(wanted).isdisjoint(table.columns):
            turned = read_table(source, stated.options, what="markers", header=False)
            if roles := roles_by_ids(turned, wanted):
                return read_marker_rows([turned], stated, skip=1, roles=roles)
        return read_individual_rows(table, stated, is_file=False)
    ending = beside.ending_of(source)
    if ending == ".bed":
        return read_bed(source, stated)
    if ending in _OTHER_FILES and beside.is_file(source):
        raise InputError(f"{source} is {_OTHER_FILES[ending]}.")
    lines = opening_lines(source, stated.options)
    if is_vcf(lines):
        return read_vcf(source, stated)
    if ending == ".tped":
        return read_tped(source, stated)
    if ending == ".ped" and (beside.is_file(beside.with_ending(source, ".map")) or _is_ped(lines)):
        return read_ped(source, stated)
    for line in lines[:1]:
        if leading_roles(cells := _CELL_ENDS.split(line.lstrip('#"'))):
            rows = max(64, block_width(len(cells)) // 8)
            return read_marker_rows(read_chunks(source, stated.options, rows=rows, what="markers"), stated)
    table = read_table(source, stated.options, what="markers", header=False)
    header = table.row(0)[:12].tolist()
    if leading_roles(header[int(header[0] is None) :]):
        return read_marker_rows([table], stated, skip=1)
    if (header[0] or "").lstrip("#") == "CHROM":
        raise InputError(f"{source} is a VCF, which must be given as a file of text and not as a pipe or a workbook.")
    if roles := roles_by_ids(table, wanted):
        return read_marker_rows([table], stated, skip=1, roles=roles)
    return read_individual_rows(table, stated, is_file=True)


def _is_ped(lines: list[str]) -> bool:
    """Without a .map, tell PLINK's .ped from a table of counts with that ending, whose cells are all digits."""
    rows = [line.split(None, 7)[:7] for line in lines[-10:]]
    if not rows or min(map(len, rows)) < 7:
        return False
    return not all(cell == "NA" or re.fullmatch(r"-?\d(\.\d+)?", cell) for row in rows[1:] for cell in row[1:])


def _joined(files: list[Markers]) -> Markers:
    """Put the markers of several files side by side, in the first one's order of individuals."""
    first, orders = files[0], []
    for other in files:
        order = IdIndex(other.ids).find(first.ids)
        if (order < 0).any() or len(other.ids) != len(first.ids):
            odd = sorted(set(first.ids) ^ set(other.ids))
            raise InputError(
                f"Files of markers are joined only if they hold the same individuals, but {len(odd):,} are in just one "
                f"of {first.name} and {other.name}: {listed(odd, 3)}. Keep those that are in both."
            )
        if other.ploidy != first.ploidy:
            raise InputError(
                f"{first.name} has ploidy {first.ploidy}, but {other.name} has {other.ploidy}. To use both, give one "
                f"ploidy, such as --ploidy {max(first.ploidy, other.ploidy)}."
            )
        orders.append(order)

    def blocks() -> Iterator[np.ndarray]:
        for file, order in zip(files, orders, strict=True):
            is_same = (order == np.arange(len(order))).all()
            yield from (block if is_same else block[order] for block in file.blocks())

    loci = Loci(*(np.concatenate([getattr(file.loci, field.name) for file in files]) for field in fields(Loci)))
    return Markers(
        name=f"{first.name} and {len(files) - 1:,} more",
        ids=first.ids,
        count=sum(file.count for file in files),
        blocks=blocks,
        read_loci=lambda: loci,
        ploidy=first.ploidy,
        notes=tuple(note for file in files for note in file.notes),
        warnings=(*(warning for file in files for warning in file.warnings), *_overlap(files)),
    )


def _overlap(files: list[Markers]) -> list[str]:
    """Warn of markers that two files share, by name or else by place."""
    seen: set[str] = set()
    for file in files:
        loci = file.loci
        places = zip(loci.names, loci.chromosomes, loci.positions, strict=True)
        own = {name or f"{chromosome}:{position}" for name, chromosome, position in places if name or position}
        if shared := sorted(own & seen):
            return [
                f"{len(shared):,} markers of {file.name} are also in an earlier file of markers: {listed(shared, 3)}. "
                "They were counted twice. If they are the same markers, keep each in one file."
            ]
        seen |= own
    return []
