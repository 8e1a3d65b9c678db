"""Open a relationship matrix or its inverse in whatever format it is, and find the ids of its rows."""

import os
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from jaxgen.core.errors import InputError
from jaxgen.core.messages import listed
from jaxgen.io.options import options_for
from jaxgen.io.tables import ReadOptions, Source
from jaxgen.relatives.read import beside
from jaxgen.relatives.read.genomic import opening_lines, prefers_other_ids, without_numeric_codes
from jaxgen.relatives.read.kinship.binary import read_binary
from jaxgen.relatives.read.kinship.given import GivenMatrix, from_pairs, row_numbers, symmetric
from jaxgen.relatives.read.kinship.id_files import RowIds, read_row_ids
from jaxgen.relatives.read.kinship.programs import NOT_A_KINSHIP, read_program_matrix
from jaxgen.relatives.read.kinship.tables import read_matrix_table
from jaxgen.relatives.read.sources import IdSource, Matrix, MatrixSource

_INVERSE_ENDINGS = (".giv", ".gin", ".inv", ".ainv", ".ginv", ".hinv")
_ASREML_BINARY = "one of ASReml's binary matrices, which are not read. Save it as text, in a .giv or .grm file."
_OTHER_FILES = {
    ".grm.n.bin": "holds the number of markers behind each entry. Give the .grm.bin beside it.",
    ".grm.id": "holds only the ids. Give the matrix beside it, such as the .grm.bin.",
    ".rel.id": "holds only the ids. Give the .rel beside it.",
    **dict.fromkeys((".dist", ".mdist", ".dist.bin", ".mdist.bin"), NOT_A_KINSHIP),
    **dict.fromkeys((".bgiv", ".sgiv", ".rgiv", ".bgrm", ".sgrm", ".rgrm"), f"is {_ASREML_BINARY}"),
}


@dataclass(frozen=True, eq=False)
class Kinship:
    """A matrix with the ids of its rows."""

    given: GivenMatrix
    ids: np.ndarray
    words: str  # its layout, and where the ids were
    numbers_as_ids: bool = False  # Nothing gave ids, so row numbers stand for them.
    warnings: tuple[str, ...] = ()


def read_kinship(
    source: MatrixSource,
    read: ReadOptions | None = None,
    *,
    ids: IdSource | None = None,
    id_flag: str = "--kinship-ids FILE",
    wanted: np.ndarray | None = None,
) -> Kinship:
    """Read a matrix. `id_flag` is how the user gives `ids`; `wanted` is as for `read_markers`."""
    if isinstance(source, tuple) and len(source) == 2 and ids is None:  # As `inverse_relationship` returns.
        ids, source = source
    listing = None if ids is None else read_row_ids(ids, read)
    if sp.issparse(source) or (isinstance(source, np.ndarray) and not source.dtype.names):
        given = _from_array(source, listing)
    elif isinstance(source, str | os.PathLike):
        given, listing = _from_file(beside.matrix_file(source), read, listing, id_flag)
    else:
        given = _from_table(source, read, listing)  # type: ignore[arg-type]
    if listing is None:
        if given.labels is None:
            raise _no_ids(given.name, id_flag)
        words = given.layout + "; row numbers taken as ids" * given.numbered
        return Kinship(given, given.labels, words, given.numbered, given.warnings)
    is_other = prefers_other_ids(listing.ids, listing.other_ids, wanted)
    found = listing.other_ids if is_other and listing.other_ids is not None else listing.ids
    words = f"{given.layout}; {listing.words}{', then spelled FID_IID as in the other files' * is_other}"
    return Kinship(given, found[_rows(given, listing, id_flag)], words, False, (*given.warnings, *listing.warnings))


def _no_ids(name: str, id_flag: str) -> InputError:
    return InputError(
        f"{name} has no ids. Name a file that lists them in the order of its rows, one to a line or as a PLINK .fam, "
        f"with {id_flag}."
    )


def _rows(given: GivenMatrix, listing: RowIds, id_flag: str) -> np.ndarray:
    """Return the place in the list of each of the matrix's rows."""
    size, labels = given.size, given.labels
    first = next((start for start in (1, 0) if labels is None or set(labels) == set(row_numbers(size, start))), None)
    if labels is not None and first is None:
        raise InputError(
            f"{given.name} has ids of its own, such as {listed([*labels[:2]])}, and not row numbers. Leave out "
            f"{id_flag.split()[0]}."
        )
    if len(listing.ids) != size:
        raise InputError(
            f"{given.name} has {size:,} rows, but {listing.name} has {len(listing.ids):,} ids, from "
            f"{listed([listing.ids[0]])} to {listed([listing.ids[-1]])}. One is cut short, or they do not belong "
            "together. A header above the ids must be a usual word, such as id."
        )
    return np.arange(size) if labels is None else labels.astype(int) - (first or 0)


def _from_file(
    name: str, read: ReadOptions | None, listing: RowIds | None, id_flag: str
) -> tuple[GivenMatrix, RowIds | None]:
    bare, ending, id_name = beside.unpacked_name(name).lower(), beside.ending_of(name), beside.id_file(name)
    options = options_for(read, name, "kinship")
    if beside.is_file(name):
        for other, what in _OTHER_FILES.items():
            if bare.endswith(other):
                raise InputError(f"{name} {what}")
    has_id_file = listing is None and beside.is_file(id_name)
    if name.lower().endswith((".grm.bin", ".rel.bin", ".mibs.bin")) and beside.is_file(name):
        if (listing := read_row_ids(id_name, read) if has_id_file else listing) is None:
            raise _no_ids(f"There is no file {id_name}, so {name}", id_flag)
        return read_binary(name, listing.ids, listing.name), listing
    own = read_row_ids(id_name, read) if has_id_file else None
    given = read_program_matrix(name, opening_lines(name, options), options) or _from_table(name, read, listing or own)
    if ending in _INVERSE_ENDINGS:
        given = replace(given, says_inverse=f"its ending {ending}")
    return given, listing or (own if given.labels is None or given.numbered else None)


def _from_table(source: Source, read: ReadOptions | None, listing: RowIds | None) -> GivenMatrix:
    options, codes = without_numeric_codes(options_for(read, source, "kinship"))
    # A code for all files, such as 0, is meant for the records if it could be a relationship.
    missing = [*codes.own, *(code for code in codes.shared if abs(code) >= 9)]
    return read_matrix_table(source, options, missing, None if listing is None else len(listing.ids))


def _from_array(matrix: Matrix, listing: RowIds | None) -> GivenMatrix:
    name = "the kinship array"
    if listing is None:
        raise InputError(
            "A kinship matrix needs ids: give it as pandas.DataFrame(matrix, index=ids, columns=ids), or as the pair "
            "(ids, matrix)."
        )
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.dtype.kind not in "iuf" or not matrix.shape[0]:
        raise InputError(f"A kinship array must be a square of numbers, not {matrix.dtype} of shape {matrix.shape}.")
    if isinstance(matrix, np.ndarray):
        return GivenMatrix(name=name, layout="a square", values=symmetric(np.array(matrix, float), None, name))
    entries = sp.csr_array(matrix, dtype=float).tocoo()
    if not np.isfinite(entries.data).all():
        raise InputError("The kinship array holds a value that is not finite.")
    labels, rows, columns = row_numbers(matrix.shape[0], 0), entries.row, entries.col
    values = from_pairs(name, labels, rows, columns, entries.data, lambda at: f"entry {rows[at]}, {columns[at]}")
    return GivenMatrix(name=name, layout="a sparse square", values=values)
