"""Error variances of many effects, from few solves.

The part of every error that goes with the border's is exact. The rest is solved for a sample of the levels. A
regression on the preconditioner's own variances carries it to the others, and its misses are the stated error.
Where solves are cheap, the sample is every level.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular

from jaxgen.core.limits import check_memory
from jaxgen.reml.results.iterative.solves import BORDER, Solver

SAMPLE = 160  # levels
LEAST_COLUMNS = 5
LEVELS_PER_SHARER = 1000  # A solve serves several levels at once only if they are so few that they are unrelated.
BINS = 8


@dataclass(frozen=True, eq=False)
class Variances:
    """One part's levels, each with m effects."""

    along_border: np.ndarray  # (levels, m, c): their errors along the directions of the border's
    rest: np.ndarray  # (levels, m, m)
    sample: np.ndarray  # the levels that were solved
    weights: np.ndarray  # the share of all the levels for which each stands
    misses: np.ndarray  # (sample, m, m) of `rest`, when each is left out of the regression; 0 if all were solved

    @property
    def is_exact(self) -> bool:
        return len(self.sample) == len(self.rest)


def error_variances(
    solver: Solver, wanted: Mapping[int, tuple[np.ndarray, np.ndarray]], budget_flops: float
) -> tuple[np.ndarray, dict[int, Variances]]:
    """Return a root (c, c) of the border's covariance, and the variances of the `wanted` parts.

    Each of those maps to the places of its levels, and to a mask (levels, m) of the effects that exist.
    """
    rng, count, total = np.random.default_rng(0), solver.shapes[BORDER][0], solver.rows(-1).stop
    affordable = int(budget_flops / solver.column_flops / max(1, sum(solver.shapes[part][1] for part in wanted)))
    plans = {part: _Plan(solver, part, *own, affordable, rng) for part, own in wanted.items()}
    size = 24 * count * sum(plan.rows.size for plan in plans.values())
    check_memory(
        size, f"the errors of the predictions along {count:,} fixed effects", "Use fewer covariates or groups."
    )
    right = sp.hstack([sp.eye_array(total, count), *(plan.right(total) for plan in plans.values())], format="csc")
    columns, covariance = solver.columns_of_inverse(right), np.empty((count, count))
    crossed = {part: np.empty((count, plan.rows.size)) for part, plan in plans.items()}
    for at in range(count):
        column = next(columns)
        covariance[at] = column[:count]
        for part, plan in plans.items():
            crossed[part][at] = column[plan.rows.ravel()]
    root, found = np.linalg.cholesky((covariance + covariance.T) / 2), {}
    for part, plan in plans.items():
        along = solve_triangular(root, crossed.pop(part), lower=True).T.reshape(*plan.rows.shape, count)
        solved = np.empty((len(plan.sample), *(plan.rows.shape[1:] * 2)))
        for members in plan.groups:
            levels = plan.sample[members]
            for effect in range(solved.shape[-1]):
                solved[members, effect] = next(columns)[plan.rows[levels]] - along[levels] @ along[levels, effect].sum(
                    0
                )
        rest, misses = plan.carried((solved + solved.mT) / 2)
        found[part] = Variances(along, rest, plan.sample, plan.weights, misses)
    return root, found


class _Plan:
    """Which levels of a part to solve, in groups that share their right-hand sides."""

    def __init__(
        self,
        solver: Solver,
        part: int,
        places: np.ndarray,
        exists: np.ndarray,
        affordable: int,
        rng: np.random.Generator,
    ) -> None:
        size, m = len(places), solver.shapes[part][1]
        self.rows, self._exists = solver.rows(part).start + places[:, None] * m + np.arange(m), exists
        self._rough = [tiles[places] for tiles in solver.rough_variances(part)]
        sharers = max(1, size // LEVELS_PER_SHARER)
        count = max(affordable, LEAST_COLUMNS, -(-SAMPLE // sharers) // 2)
        if count >= size:
            self.sample, self.weights, count = np.arange(size), np.full(size, 1 / size), size
        else:
            count, chances = min(count, 4 * SAMPLE), self._chances()
            self.sample = rng.choice(size, max(count, min(SAMPLE, count * sharers)), replace=False, p=chances)
            self.weights = 1 / chances[self.sample] / (1 / chances[self.sample]).sum()
        self.groups = np.array_split(np.arange(len(self.sample)), count)

    def right(self, total: int) -> sp.csc_array:
        rows = [
            self.rows[self.sample[members], effect] for members in self.groups for effect in range(self.rows.shape[1])
        ]
        ends = np.cumsum([0, *map(len, rows)])
        return sp.csc_array((np.ones(ends[-1]), np.concatenate(rows), ends), (total, len(rows)))

    def carried(self, solved: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the variances of all levels, and the misses. Each entry of a tile has its own regression."""
        misses, first = np.zeros(solved.shape), self._rough[0]
        if len(solved) == len(first):
            return solved, misses
        rest = np.empty(first.shape)
        for i, j in zip(*np.triu_indices(first.shape[-1]), strict=True):
            scale = np.sqrt(first[:, i, i] * first[:, j, j]) + 1e-300
            terms = [np.ones(len(first)), first[:, i, j] * scale, *(tiles[:, i, j] for tiles in self._rough)]
            # Relative misses count alike, so that the small variances of proven sires keep their digits.
            weights = (self._exists[:, i] & self._exists[:, j])[self.sample] / scale[self.sample]
            design = np.stack([term[self.sample] * weights for term in terms], 1)
            lengths = np.linalg.norm(design, axis=0) + 1e-300
            inverse = np.linalg.pinv(design / lengths, 1e-6) / lengths[:, None]
            fitted = sum(map(np.multiply, inverse @ (solved[:, i, j] * weights), terms))
            rest[:, i, j] = rest[:, j, i] = fitted
            leverage = np.minimum((design * inverse.T).sum(1), 0.9)
            misses[:, i, j] = misses[:, j, i] = (
                (weights > 0) * (solved[:, i, j] - rest[self.sample, i, j]) / (1 - leverage)
            )
        return rest, misses

    def _chances(self) -> np.ndarray:
        """Half of the sample is at random, and half is spread over the range of each rough variance."""
        chances = np.full(len(self.rows), len(self._rough) / len(self.rows))
        for tiles in self._rough:
            own = np.diagonal(tiles, axis1=1, axis2=2) * self._exists
            sizes = (own / (own.mean(0) + 1e-300)).sum(1)
            bins = (BINS * (sizes - sizes.min()) / (np.ptp(sizes) * 1.001 + 1e-300)).astype(int)
            counts = np.bincount(bins)
            chances += np.minimum(1 / counts[bins] / np.count_nonzero(counts), 1 / SAMPLE)
        return chances / chances.sum()
