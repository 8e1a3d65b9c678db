"""Which columns of a sparse design are combinations of the columns before them."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_solve, lapack, solve_triangular

from jaxgen.core.limits import check_memory

_PANEL = 128
_WORTH_ABSORBING = 200
_MOST_DENSE = 1500


def independent_columns(matrix: sp.csr_array, disjoint: list[slice]) -> np.ndarray:
    """Return a mask of the columns that add something to those before them.

    `disjoint` lists runs of columns of which no two share a row, such as a factor's levels. The longest is absorbed,
    and the others are checked as a dense matrix if they are few.
    """
    squares = np.bincount(matrix.indices, matrix.data**2, matrix.shape[1])
    filled = np.bincount(matrix.indices, minlength=len(squares))
    # Rounding grows with the ratio of the largest column to the one being judged.
    tolerance = squares * (1e-11 + 1e-13 * matrix.shape[0] / np.maximum(filled, 1))
    keep, gram = squares > 0, (matrix.T @ matrix).tocsr()

    def longest() -> slice:
        return max(disjoint, key=lambda run: int(keep[run].sum()), default=slice(0, 0))

    def is_small() -> bool:
        return bool(keep.sum() - keep[longest()].sum() <= _MOST_DENSE)

    def independent(columns: np.ndarray) -> np.ndarray:
        return _ordered_cholesky(_dense(gram[columns][:, columns]), tolerance[columns])[0]

    if not is_small():
        from jaxgen.reml.specification.crossed.aliasing import aliased_in_pairs, aliased_jointly

        keep &= ~aliased_in_pairs(matrix, disjoint, _WORTH_ABSORBING)
        large = [np.arange(len(keep))[run] for run in disjoint if keep[run].sum() >= _WORTH_ABSORBING]
        # Large factors go first and alone, since a column such as the intercept links all their small aliased sets.
        stages = [np.concatenate(large), np.arange(len(keep))] if len(large) > 2 else [np.arange(len(keep))]
        for stage in stages:
            columns = stage[keep[stage]]
            if is_small() or (found := aliased_jointly(matrix, columns, disjoint, _MOST_DENSE, independent)) is None:
                break
            keep[found] = False
        else:
            return keep
    if keep[longest()].sum() < _WORTH_ABSORBING:
        keep[keep] = independent(np.flatnonzero(keep))
        return keep
    return _after_absorbing(gram, np.flatnonzero(keep), longest(), tolerance)


def _after_absorbing(gram: sp.csr_array, present: np.ndarray, run: slice, tolerance: np.ndarray) -> np.ndarray:
    """Return the mask of independent columns among those `present`, with dense work on those outside `run` alone."""
    squares, keep = gram.diagonal(), np.zeros(gram.shape[0], bool)
    before, after = present[present < run.start], present[present >= run.stop]
    block = present[(present >= run.start) & (present < run.stop)]
    before = before[_ordered_cholesky(_dense(gram[before][:, before]), tolerance[before])[0]]
    others = np.concatenate([before, after])
    crossed = gram[block][:, others]
    means = sp.diags_array(1 / squares[block]) @ crossed
    schur = gram[others][:, others] - crossed.T @ means
    left = np.flatnonzero(schur.diagonal() > tolerance[others])
    adds, factor = _ordered_cholesky(_dense(schur[left][:, left]), tolerance[others[left]])
    basis = left[adds]
    keep[before] = keep[block] = keep[others[basis]] = True

    # Each earlier column that the block makes redundant costs the block one of its own columns instead.
    early = basis[basis < len(before)]
    redundant = np.setdiff1d(np.arange(len(before)), early)
    combinations = means[:, redundant]
    if len(early) and len(redundant):
        weights = cho_solve((factor[: len(early), : len(early)], True), schur[early][:, redundant].toarray())
        weights[np.abs(weights) * np.sqrt(squares[others[early], None] / squares[others[redundant]]) < 1e-10] = 0
        combinations = combinations - means[:, early] @ sp.csr_array(weights)
    keep[block[_last_rows(sp.csc_array(combinations))]] = False
    return keep


def _dense(gram: sp.csr_array) -> np.ndarray:
    check_memory(
        32 * gram.shape[0] ** 2,
        f"checking {gram.shape[0]:,} crossed fixed effects for aliasing",
        "Fit the factor with the second most levels as a random term, iid(...).",
    )
    return gram.toarray()


def _ordered_cholesky(gram: np.ndarray, tolerance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Factor in the given order, passing over pivots within `tolerance`. Return the mask kept, and its lower factor."""
    size = len(gram)
    keep = np.ones(size, bool)
    for start in range(0, size, _PANEL):
        stop = min(start + _PANEL, size)
        gram[start:, start:stop] -= gram[start:, :start] @ gram[start:stop, :start].T
        corner = gram[start:stop, start:stop]
        factor, failed = lapack.dpotrf(corner, lower=True)
        if failed or (np.diagonal(factor) ** 2 <= tolerance[start:stop]).any():
            factor = np.zeros_like(corner)
            for j in range(stop - start):
                column = corner[j:, j] - factor[j:, :j] @ factor[j, :j]
                keep[start + j] = column[0] > tolerance[start + j]
                if keep[start + j]:
                    factor[j:, j] = column / np.sqrt(column[0])
        corner[:] = factor
        kept, below = keep[start:stop], gram[stop:, start:stop]
        if below.size and kept.any():
            below[:, kept] = solve_triangular(factor[np.ix_(kept, kept)], below[:, kept].T, lower=True).T
        below[:, ~kept] = 0
    return keep, np.tril(gram[np.ix_(keep, keep)])


def _last_rows(combinations: sp.csc_array) -> list[int]:
    """Reduce independent columns until each ends on a row of its own, and return those rows."""
    ending: dict[int, tuple[np.ndarray, np.ndarray]] = {}
    for j in range(combinations.shape[1]):
        part = slice(combinations.indptr[j], combinations.indptr[j + 1])
        column = np.zeros(combinations.shape[0])
        column[combinations.indices[part]] = combinations.data[part]
        noise = 1e-7 * np.abs(column).max()
        while len(rows := np.flatnonzero(np.abs(column) > noise)):
            if (last := int(rows[-1])) not in ending:
                ending[last] = rows, column[rows] / column[last]
                break
            column[ending[last][0]] -= column[last] * ending[last][1]
    return list(ending)
