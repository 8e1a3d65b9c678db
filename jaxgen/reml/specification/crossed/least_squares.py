"""Least squares on a sparse design, prepared once for many right-hand sides.

The largest factor is absorbed, and the small terms are solved by a dense factorisation. Other large factors are solved
by conjugate gradients, after both of those.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_solve, lapack

DENSE_CELLS = 200_000  # below this, sparse products cost more to call than dense ones to do
_WORTH_ABSORBING = 200
_RIDGE = 1e-13  # Keeps rounding from growing without bound along aliased columns.
_PLAIN_STEPS, _MOST_STEPS = 150, 5000
_MOST_BAND_WORK = 3e10


class LeastSquares:
    """Solves for the columns of `x` (n, p). They may repeat each other only if `dependent` says so.

    Args:
        factors: Sets of columns. The largest is absorbed if no two of its columns share a row.
        most_dense: With more other columns than this, the large sets among them are solved iteratively.
        tolerance: Of the iteration, relative to the right-hand side.

    Attributes:
        lengths: (p,) of the columns.
        converged: Whether every iteration so far has reached its tolerance.
    """

    def __init__(
        self,
        x: sp.csr_array,
        factors: list[np.ndarray],
        *,
        dependent: bool = False,
        most_dense: int = 4000,
        tolerance: float = 1e-12,
    ) -> None:
        self.x = x.toarray() if x.shape[0] * x.shape[1] <= DENSE_CELLS else x
        self.converged, self._tolerance = True, tolerance
        squares = np.bincount(x.indices, x.data**2, x.shape[1])
        self.lengths = np.sqrt(squares)
        self._block = max(factors, key=len, default=np.zeros(0, int))
        if len(self._block) < _WORTH_ABSORBING or np.diff(x[:, self._block].indptr).max() > 1:
            self._block = np.zeros(0, int)
        self._block = self._block[squares[self._block] > 0]
        rest = np.setdiff1d(np.flatnonzero(squares > 0), self._block, assume_unique=True)
        self._large = np.zeros(0, int)
        if len(rest) > most_dense:
            large = [columns for columns in factors if len(columns) >= _WORTH_ABSORBING]
            small = np.setdiff1d(rest, np.concatenate([self._block, *large]))
            rest, self._large = small[:most_dense], np.setdiff1d(rest, small[:most_dense])
        gram = self.x.T @ self.x[:, rest]
        crossed = gram[self._block]
        means = crossed * (1 / squares[self._block, None])
        schur = gram[rest] - crossed.T @ means
        schur = (schur.toarray() if sp.issparse(schur) else schur) / np.outer(*[self.lengths[rest]] * 2)
        factor, order, rank = np.zeros((0, 0)), np.zeros(0, int), 0
        if len(rest) and schur.diagonal().max() > 1e-11 * dependent:  # LAPACK takes any positive first pivot.
            factor, order, rank, _ = lapack.dpstrf(schur, tol=1e-11 if dependent else 1e-16, lower=True)
        kept = order[:rank] - 1
        self._rest, self._factor = rest[kept], factor[:rank, :rank]
        self._means = (sp.csr_array(means) if sp.issparse(means) else means)[:, kept]
        # The normal equations square a covariate's distance from zero, and refinement wins those digits back.
        self._rounds = 1 + 2 * int(np.diagonal(self._factor).min(initial=1) < 1e-3)
        self._precondition: Callable[[np.ndarray], np.ndarray] | None = None
        if len(self._large):
            self._sparse, self._scaled = x, x[:, self._large] @ sp.diags_array(1 / self.lengths[self._large])
            self._links = sp.csr_array(x.T @ self._scaled)
            self._among = sp.diags_array(1 / self.lengths[self._large]) @ self._links[self._large]

    def solve(self, sums: np.ndarray) -> np.ndarray:
        """Return b (p, c) with X'X b = `sums`."""
        found = self._rough(sums)
        for _ in range(1, self._rounds):
            found += self._rough(sums - self.x.T @ (self.x @ found))
        return found

    def residuals(self, columns: np.ndarray) -> np.ndarray:
        """Return what is left of `columns` (n, c) outside the span."""
        for _ in range(self._rounds):
            columns = columns - self.x @ self._rough(self.x.T @ columns)
        return columns

    def coefficients(self, columns: np.ndarray) -> np.ndarray:
        """Return the b (p, c) that brings X b nearest to `columns` (n, c)."""
        found = self._rough(self.x.T @ columns)
        for _ in range(1, self._rounds):
            found += self._rough(self.x.T @ (columns - self.x @ found))
        return found

    def _rough(self, sums: np.ndarray) -> np.ndarray:
        found = self._direct(sums)
        if len(self._large):
            scale = self.lengths[self._large, None]
            size = np.linalg.norm(sums / np.maximum(self.lengths, 1e-300)[:, None], axis=0)
            effects = self._iterate(sums[self._large] / scale - self._links.T @ found, self._tolerance * size)
            found -= self._direct(self._links @ effects)
            found[self._large] = effects / scale
        return found

    def _direct(self, sums: np.ndarray) -> np.ndarray:
        """Solve for the absorbed and the dense columns, with the others held at zero."""
        found, own, scale = np.zeros(sums.shape), sums[self._block], self.lengths[self._rest, None]
        if len(self._rest):
            reduced = (sums[self._rest] - self._means.T @ own) / scale
            found[self._rest] = cho_solve((self._factor, True), reduced, check_finite=False) / scale
        found[self._block] = own / self.lengths[self._block, None] ** 2 - self._means @ found[self._rest]
        return found

    def _reduced_times(self, effects: np.ndarray) -> np.ndarray:
        """Multiply by L'(I - P)L, for the large columns L at unit length and the projection P on the others."""
        if self._rounds == 1:
            product = self._among @ effects - self._links.T @ self._direct(self._links @ effects)
        else:
            left = self._scaled @ effects
            for _ in range(2):
                left -= self.x @ self._direct(self.x.T @ left)
            product = self._scaled.T @ left
        return product + _RIDGE * effects

    def _iterate(self, left: np.ndarray, enough: np.ndarray) -> np.ndarray:
        """Conjugate gradients on all columns of `left` at once, until each is shorter than `enough`."""
        effects, direction, before = np.zeros(left.shape), np.zeros(left.shape), np.ones(left.shape[1])
        for count in range(_MOST_STEPS):
            if not (moving := np.linalg.norm(left, axis=0) > enough).any():
                return effects
            if count == _PLAIN_STEPS and self._precondition is None:
                self._precondition, direction = self._band_solver(), np.zeros(left.shape)
            steepest = left if self._precondition is None else self._precondition(left)
            size = np.where(moving, np.einsum("ij,ij->j", left, steepest), 1.0)
            direction, before = moving * (steepest + size / before * direction), size
            change = self._reduced_times(direction)
            step = size / np.where(moving, np.einsum("ij,ij->j", direction, change), 1.0)
            effects, left = effects + step * direction, left - step * change
        self.converged = False
        return effects

    def _band_solver(self) -> Callable[[np.ndarray], np.ndarray]:
        """Weakly linked factors iterate slowly, but can mostly be ordered into a band that is cheap to factor."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee
        from scipy.sparse.linalg import splu

        columns = np.concatenate([self._large, self._block])
        x = self._sparse[:, columns] @ sp.diags_array(1 / self.lengths[columns])
        gram = sp.csr_array(x.T @ x + 1e-10 * sp.eye_array(len(columns)))
        order = reverse_cuthill_mckee(gram, symmetric_mode=True)
        gram = gram[order][:, order]
        widths = np.arange(len(order), dtype=float) - np.minimum.reduceat(gram.indices, gram.indptr[:-1])
        if widths @ widths > _MOST_BAND_WORK:
            return lambda left: left
        factor = splu(gram.tocsc(), "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
        places = np.argsort(order)[: len(self._large)]

        def solve(left: np.ndarray) -> np.ndarray:
            padded = np.zeros((len(order), left.shape[1]))
            padded[places] = left
            return factor.solve(padded)[places]

        return solve


def disjoint_runs(x: sp.csr_array) -> list[np.ndarray]:
    """Cut the columns into runs in which no two share a row, as a factor's levels do."""
    x = x if x.has_sorted_indices else x.sorted_indices()
    follows = np.ones(x.nnz + 1, bool)
    follows[x.indptr] = False
    later, clash = np.flatnonzero(follows), np.full(x.shape[1], -1, x.indices.dtype)
    np.maximum.at(clash, x.indices[later], x.indices[later - 1])
    clash, ends = np.maximum.accumulate(clash), [0]
    while ends[-1] < x.shape[1]:
        ends.append(int(clash.searchsorted(clash.dtype.type(ends[-1]))))
    return np.split(np.arange(x.shape[1]), ends[1:-1])
