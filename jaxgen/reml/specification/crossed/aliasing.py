"""Aliasing among several large factors, in time that is nearly linear in the records.

Each step finds columns that are combinations of earlier ones. Dropping such a column leaves the others' verdicts as
they were, so the steps can follow one another.
"""

from collections.abc import Callable, Iterator
from itertools import combinations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from jaxgen.reml.specification.crossed.least_squares import LeastSquares

_MOST_PROBES = 32
_NOISE = 1e-7
_BATCH = 128


def aliased_in_pairs(matrix: sp.csr_array, runs: list[slice], least: int) -> np.ndarray:
    """Return a mask of the levels that one earlier factor makes redundant, for pairs in which one has `least` levels.

    Records link the levels of two factors. In a linked group, both factors' levels add up to the same column, so the
    group's last level is aliased, unless a record ties the group to a reference level (Searle 1971, section 7.4).
    """
    aliased, factors = np.zeros(matrix.shape[1], bool), []
    for run in runs:
        if (part := matrix[:, run]).nnz and (part.data == 1).all():
            levels = np.full(matrix.shape[0], -1, np.int32)
            levels[np.diff(part.indptr) > 0] = part.indices
            factors.append((run, levels))
    for (earlier, first), (later, second) in combinations(factors, 2):
        before, size = earlier.stop - earlier.start, later.stop - later.start
        if max(before, size) >= least:
            ends = first + 1, np.where(second < 0, 0, second + 1 + before)  # Node 0 stands for the reference levels.
            links = sp.csr_array((np.ones(len(first), bool), ends), (1 + before + size,) * 2)
            group = connected_components(links, directed=False)[1]
            groups, from_end = np.unique(group[:before:-1], return_index=True)
            aliased[later.stop - 1 - from_end[groups != group[0]]] = True
    return aliased


def aliased_jointly(
    matrix: sp.csr_array,
    columns: np.ndarray,
    runs: list[slice],
    most_dense: int,
    independent: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray | None:
    """Return those of `columns` that are combinations of earlier ones, or None if least squares does not converge.

    What least squares cannot recover of random effects is a random solution of X b = 0, so it is zero outside the
    aliased sets. `independent` judges up to `most_dense` columns directly, and gives a mask of those that stay.
    """
    rng, probes, kept = np.random.default_rng(0), 2, columns
    while True:
        x = matrix[:, kept]
        factors = [np.arange(*kept.searchsorted([run.start, run.stop])) for run in runs]
        solver = LeastSquares(x, factors, dependent=True, most_dense=most_dense, tolerance=1e-9)
        null = rng.standard_normal((len(kept), probes)) / solver.lengths[:, None]
        for _ in range(8):  # Each pass leaves a small share of the error of the one before.
            null -= (change := solver.coefficients(x @ null))
            if min(np.abs(part * solver.lengths[:, None]).max() for part in (null, change)) < _NOISE:
                break
        if not solver.converged:
            return None
        null *= solver.lengths[:, None]
        noise = _NOISE * max(1.0, np.abs(null).max())
        involved, is_kept = np.flatnonzero(np.abs(null).max(axis=1) > noise), np.ones(len(kept), bool)
        for some in _unlinked_sets(x, involved):
            if len(some) <= most_dense:
                is_kept[some] = independent(kept[some])
            else:
                is_kept[some[_last_rows(null[some], noise)]] = False
        if is_kept.all():
            return np.setdiff1d(columns, kept)
        kept, probes = kept[is_kept], min(2 * probes, _MOST_PROBES)


def _unlinked_sets(x: sp.csr_array, columns: np.ndarray) -> Iterator[np.ndarray]:
    """Split `columns` into sorted sets that share no row. Small sets come several at a time."""
    if not len(columns):
        return
    pattern = x[:, columns].astype(bool)
    group = connected_components(pattern.T @ pattern, directed=False)[1]
    sizes = np.bincount(group)
    batch = np.where(sizes > _BATCH, -1 - np.arange(len(sizes)), np.cumsum(sizes * (sizes <= _BATCH)) // _BATCH)[group]
    order = np.argsort(batch, kind="stable")
    yield from np.split(columns[order], np.flatnonzero(np.diff(batch[order])) + 1)


def _last_rows(null: np.ndarray, noise: float) -> list[int]:
    """Reduce the columns of `null` until each ends on a row of its own, and return those rows."""
    found = []
    while null.shape[1] and len(rows := np.flatnonzero(np.abs(null).max(axis=1) > noise)):
        found.append(last := int(rows[-1]))
        pivot = int(np.abs(null[last]).argmax())
        null = np.delete(null[:last] - np.outer(null[:last, pivot], null[last] / null[last, pivot]), pivot, axis=1)
    return found
