"""A relationship matrix, written as a square labelled by id or as rows of id, id, value."""

import numpy as np
import pandas as pd

from jaxgen.core.errors import InputError
from jaxgen.core.limits import check_memory
from jaxgen.core.messages import listed, quoted
from jaxgen.io.parsing.cells import is_number
from jaxgen.io.tables import ReadOptions, Source, Table, read_table

_ASYMMETRY = 1e-4  # of the largest entry; less than this is rounding


def read_kinship(source: Source, options: ReadOptions | None = None) -> tuple[str, np.ndarray, np.ndarray, list[str]]:
    """Return a name for messages, the ids (N,), the symmetric matrix (N, N) and warnings."""
    if isinstance(source, np.ndarray) and not source.dtype.names:
        raise InputError("A kinship matrix needs ids: give it as pandas.DataFrame(matrix, index=ids, columns=ids).")
    if isinstance(source, pd.DataFrame) and (plain := _plain_frame(source, options)) is not None:
        name, (ids, matrix), warnings = "the kinship frame", plain, []
    else:
        table = read_table(source, options, what="kinship", header=False)
        ids, matrix = _triplets(table) if _is_triplets(table) else _square(table)
        name, warnings = table.name, list(table.warnings)
    return name, ids, _symmetric(matrix, ids, name), warnings


def refuse_bad_ids(ids: np.ndarray, table: Table, first_row: int) -> None:
    """Every row needs an id of its own."""
    seen: dict[str, int] = {}
    for row, label in enumerate(ids, start=first_row):
        if label is None:
            raise InputError(f"{table.where(row)}: the row has no id.")
        if seen.setdefault(label, row) != row:
            raise InputError(
                f"The id {quoted(label)} is on two rows: {table.where(seen[label])} and {table.where(row)}."
            )


def _plain_frame(frame: pd.DataFrame, options: ReadOptions | None) -> tuple[np.ndarray, np.ndarray] | None:
    """A square frame of numbers with the same labels both ways needs no reading cell by cell."""
    if frame.shape[0] != frame.shape[1] or frame.empty or frame.index.nlevels > 1 or frame.columns.nlevels > 1:
        return None
    values = frame.to_numpy()
    if values.dtype.kind not in "iuf":
        return None
    labels = read_table({"rows": frame.index, "columns": frame.columns}, options, what="kinship")
    ids = labels.labels("rows")
    if not (ids == labels.labels("columns")).all():
        return None
    refuse_bad_ids(ids, labels, 0)
    return ids, values.astype(float)


def _is_triplets(table: Table) -> bool:
    has_row_numbers = len(table.columns) == 4 and table.row(0)[0] is None
    if len(table.columns) != 3 + has_row_numbers:
        return False
    if len(table) != len(table.columns):
        return True
    side = table.labels(0)[1:]
    return set(_unmangled(list(table.row(0)[1:]), side)) != set(side)


def _triplets(table: Table) -> tuple[np.ndarray, np.ndarray]:
    first, second, value = table.columns[-3:]
    left, right, top = table.labels(first), table.labels(second), table.row(0)[-1]
    is_pair = left[0] is not None and (left[0] == right[0] or left[0] in left[1:] or right[0] in right[1:])
    skip = int(top is not None and not (is_number(top) and is_pair))
    values = table.matrix([value], first_row=skip)[:, 0]
    codes, ids = pd.factorize(np.stack([left[skip:], right[skip:]], axis=1).ravel())
    low, high = np.minimum(codes[::2], codes[1::2]), np.maximum(codes[::2], codes[1::2])
    for row in np.flatnonzero((low < 0) | np.isnan(values))[:1]:
        raise InputError(f"{table.where(row + skip)}: each row needs two ids and a value.")
    if not len(ids):
        raise InputError(f"{table.name} has a header but no rows below it.")
    check_memory(24 * len(ids) ** 2, f"a matrix of {len(ids):,} individuals from {table.name}", "Keep fewer of them.")
    matrix = np.zeros((len(ids), len(ids)))
    matrix[low, high] = values
    for row in np.flatnonzero(np.abs(matrix[low, high] - values) > _ASYMMETRY * np.abs(values).max())[:1]:
        other = np.flatnonzero((low == low[row]) & (high == high[row]))[-1]
        raise InputError(
            f"The pair {quoted(ids[low[row]])}, {quoted(ids[high[row]])} has two values: {values[row]:g} "
            f"({table.where(row + skip)}) and {values[other]:g} ({table.where(other + skip)})."
        )
    matrix[high, low] = matrix[low, high]
    if len(absent := np.setdiff1d(np.arange(len(ids)), low[low == high])):
        raise InputError(
            f"{table.name} has no row that pairs {listed(list(ids[absent]), 5)} with itself. A pair that is left out "
            "counts as 0, but every diagonal entry is needed."
        )
    return np.asarray(ids, dtype=object), matrix


def _square(table: Table) -> tuple[np.ndarray, np.ndarray]:
    top, width, height = table.row(0), len(table.columns), len(table)
    if width == height + 1:  # Ids down the side only.
        ids = table.labels(0)
        refuse_bad_ids(ids, table, 0)
        return ids, table.matrix(table.columns[1:])
    if width == height - 1 and None not in top and len(set(top)) == width:  # Ids along the top only.
        side = table.labels(0)[1:]
        if len(set(side) & set(top)) < width - 1 or width < 3:
            return top, table.matrix(table.columns, first_row=1)
    if width != height or width < 2:
        raise InputError(
            f"{table.name} has {height:,} rows and {width:,} columns, ids included. A kinship matrix is square, with "
            "ids along the top and down the side, or has three columns: id, id, value."
        )
    ids, heads = table.labels(0)[1:], list(top[1:])
    if top[0] not in (None, "0") and all(
        label and is_number(label) and len(label.partition(".")[0]) <= 2 for label in top
    ):
        raise InputError(f"{table.name} has no ids. A square kinship matrix needs them along the top or down the side.")
    heads = heads if set(heads) == set(ids) else _unmangled(heads, ids)
    if strangers := sorted(map(str, set(heads) ^ set(ids))):
        raise InputError(
            f"The ids along the top of {table.name} differ from those down its side: {listed(strangers, 5)}. "
            "A square kinship matrix needs the same ids both ways."
        )
    refuse_bad_ids(ids, table, 1)
    matrix = table.matrix(table.columns[1:], first_row=1)
    return ids, matrix if heads == list(ids) else matrix[:, pd.Index(heads, dtype=object).get_indexer(ids)]


def _unmangled(heads: list[str | None], ids: np.ndarray) -> list[str | None]:
    """R puts an X before a column name that starts with a digit, and a dot for any symbol."""

    def bare(label: str | None) -> str:
        return "".join(filter(str.isalnum, label or "")).removeprefix("X")

    return list(ids) if list(map(bare, heads)) == list(map(bare, ids)) else heads


def _symmetric(matrix: np.ndarray, ids: np.ndarray, name: str) -> np.ndarray:
    """Fill an empty triangle from the other, and average away rounding."""
    if not np.isfinite(matrix).all():
        matrix = np.where(np.isnan(matrix), matrix.T, matrix)
        for i, j in np.argwhere(~np.isfinite(matrix))[:1]:
            raise InputError(f"{name} has no finite value for {quoted(ids[i])} with {quoted(ids[j])}.")
    if np.array_equal(matrix, matrix.T):
        return np.ascontiguousarray(matrix)
    gap = np.abs(matrix - matrix.T)
    if gap.max() > _ASYMMETRY * np.abs(matrix).max():
        i, j = np.unravel_index(gap.argmax(), gap.shape)
        raise InputError(
            f"{name} is not symmetric: {quoted(ids[i])} with {quoted(ids[j])} is {matrix[i, j]:g} one way and "
            f"{matrix[j, i]:g} the other. To give one triangle, leave the other empty."
        )
    return (matrix + matrix.T) / 2
