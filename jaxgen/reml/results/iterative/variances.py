"""Error variances of many effects, from few solves.

The part of every error that goes with the border's is exact. The rest is solved for a sample of the levels. A
regression carries it to the others, and its misses are the stated error. It is on the preconditioner's own variances,
and on each level's covariance with the mean of all, which follows drift. Where solves are cheap, every level is solved.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular

from jaxgen.core.limits import check_memory
from jaxgen.reml.results.iterative.solves import BORDER, Solver

SAMPLE = 160  # levels
LEAST_COLUMNS = 5
LEVELS_PER_SHARER = 1000  # A solve serves several levels at once only if they are few enough to be distant.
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
        rest, misses = plan.read(columns, along)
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
        self._signs = rng.choice([-1.0, 1.0], len(self.sample))

    @property
    def is_sampled(self) -> bool:
        return len(self.sample) < len(self.rows)

    @cached_property
    def shares(self) -> np.ndarray:
        """(levels, m) of each effect's mean."""
        return self._exists / np.maximum(self._exists.sum(0), 1)

    def right(self, total: int) -> sp.csc_array:
        """A column for each effect's mean if the levels are sampled, and then one for each group and effect."""
        pairs = list(zip(self.rows.T, self.shares.T, strict=True)) if self.is_sampled else []
        pairs += [(own, self._signs[members]) for members in self.groups for own in self.rows[self.sample[members]].T]
        rows, values = zip(*pairs, strict=True)
        ends = np.cumsum([0, *map(len, rows)])
        return sp.csc_array((np.concatenate(values), np.concatenate(rows), ends), (total, len(rows)))

    def read(self, columns: Iterator[np.ndarray], along: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the solves of `right`, return every level's variance given the border, and the misses."""
        m, common = self.rows.shape[1], along[self.sample]
        if self.is_sampled:
            with_mean = [next(columns)[self.rows] - along @ (self.shares[:, e] @ along[:, e]) for e in range(m)]
            drift = np.stack(with_mean, 2)
            values, vectors = np.linalg.eigh(np.einsum("li,lij->ij", self.shares, drift))
            kept = values > 1e-9 * abs(values[-1])
            common = np.concatenate([common, drift[self.sample] @ (vectors[:, kept] / np.sqrt(values[kept]))], 2)
        # The members of a group also read their covariances with each other. Most of that is along `common`, and is
        # taken off. The signs turn the remainder into noise, which counts among the misses.
        solved = np.empty((len(self.sample), m, m))
        for members in self.groups:
            own, signs = common[members], self._signs[members]
            for effect in range(m):
                column = next(columns)[self.rows[self.sample[members]]] - own @ (signs @ own[:, effect])
                solved[members, effect] = signs[:, None] * column
        beyond = common[..., along.shape[-1] :]
        solved = (solved + solved.mT) / 2 + beyond @ beyond.mT
        return self._carried(solved, drift) if self.is_sampled else (solved, np.zeros(solved.shape))

    def _carried(self, solved: np.ndarray, with_mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the variances of all levels, and the misses. Each entry of a tile has its own regression."""
        misses, first = np.zeros(solved.shape), self._rough[0]
        rest = np.empty(first.shape)
        for i, j in zip(*np.triu_indices(first.shape[-1]), strict=True):
            scale, drift = np.sqrt(first[:, i, i] * first[:, j, j]) + 1e-300, with_mean[:, i, j] + with_mean[:, j, i]
            terms = [np.ones(len(first)), first[:, i, j] * scale, *(tiles[:, i, j] for tiles in self._rough)]
            terms += [drift, with_mean[:, i, i] * with_mean[:, j, j]]
            # Relative misses count alike, so that the small variances of proven sires keep their digits.
            weights = (self._exists[:, i] & self._exists[:, j])[self.sample] / scale[self.sample]
            design = np.stack([term[self.sample] * weights for term in terms], 1)
            lengths = np.linalg.norm(design, axis=0) + 1e-300
            inverse = np.linalg.pinv(design / lengths, 1e-6) / lengths[:, None]
            fitted = sum(map(np.multiply, inverse @ (solved[:, i, j] * weights), terms))
            rest[:, i, j] = rest[:, j, i] = fitted
            leverage = np.minimum((design * inverse.T).sum(1), 0.9)
            left_out = (solved[:, i, j] - rest[self.sample, i, j]) / (1 - leverage)
            misses[:, i, j] = misses[:, j, i] = (weights > 0) * left_out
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
