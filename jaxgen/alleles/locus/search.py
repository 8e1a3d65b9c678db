"""Maximum likelihood for one locus: the objective, and many searches of it at once.

A point is the model's values, followed by the logits of any estimated starts. The optimiser sees a built-in model's
values as squares, so a fitness can reach 0 but not pass it.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgen.alleles.locus.models import FitnessModel
from jaxgen.alleles.maths.likelihood import log_slopes, multinomial_loglik
from jaxgen.alleles.maths.recursion import frequency_path
from jaxgen.core.shapes import pytree, static
from jaxgen.core.types import Leaf
from jaxgen.numerics.optimise import newton
from jaxgen.numerics.optimise.ridges import Tangent, follow_ridge
from jaxgen.runner.replicates import run_batched

# A batch waits for its slowest search, so the unfinished ones are gathered into new batches after each of these.
ROUNDS = (16, 24, 60, 500)
CPU_BATCH = 32  # Narrow batches wait less, and one width lets a fit and its bootstrap share a compiled program.
# On twice the log-likelihood still to gain. A refit stops within a thousandth of a standard error of the maximum.
FIT_TOLERANCE, REFIT_TOLERANCE = 1e-10, 1e-6


@pytree
class LocusProblem:
    """A model on a grid of `times` (T,), for G paths. `starts` (G, k) are known, or else only give the shape."""

    model: FitnessModel
    times: Leaf
    starts: Leaf
    generations: int = static()
    estimates_start: bool = static()

    @property
    def start_size(self) -> int:
        return self.starts.shape[0] * (self.model.k - 1) * self.estimates_start

    def starts_at(self, point: Array) -> Array:
        if not self.estimates_start:
            return self.starts
        logits = point[self.model.size :].reshape(len(self.starts), -1)
        return jax.nn.softmax(jnp.pad(logits, ((0, 0), (0, 1))))

    def frequencies(self, point: Array) -> Array:
        """(G, T, k)."""
        fitness = self.model.fitness(point[: self.model.size])
        return jax.vmap(lambda start: frequency_path(fitness, start, self.times, generations=self.generations))(
            self.starts_at(point)
        )

    def fractions(self, point: Array) -> tuple[Array, Array]:
        """Numerators and denominators of what is reported: the K scaled fitnesses, then s and h or a user's values."""
        values = point[: self.model.size]
        triangle = self.model.matrix(values, self.starts_at(point)[0], jnp.array(0))[np.triu_indices(self.model.k)]
        triangle = triangle / triangle.mean()
        if self.model.is_custom:
            above, below = values, jnp.ones_like(values)
        else:
            above, below = (self.model.contrast * triangle).sum(-1).T
        return jnp.concatenate([triangle, above]), jnp.concatenate([jnp.ones_like(triangle), below])

    def quantities(self, point: Array) -> Array:
        return jnp.divide(*self.fractions(point))

    def point(self, values: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """Join values (..., size) and starts (..., G, k), on the host."""
        if not self.estimates_start:
            return np.array(values, float)
        logs = np.log(np.maximum(starts, 1e-300))
        return np.concatenate([values, (logs[..., :-1] - logs[..., -1:]).reshape(*values.shape[:-1], -1)], axis=-1)

    def off_boundary(self, points: np.ndarray) -> np.ndarray:
        """Move values away from 0, where a square has no slope."""
        is_square = (np.arange(points.shape[-1]) < self.model.size) & (not self.model.is_custom)
        return np.where(is_square, np.maximum(points, 0.02), points)


class SoftConstraint(NamedTuple):
    """Quadratic penalties that hold the quantities at `places` (m,) to `targets` (m,), for a profile likelihood."""

    places: Leaf
    targets: Leaf
    stiffness: Leaf


class Maximum(NamedTuple):
    point: Leaf
    loglik: Leaf
    status: Leaf
    quantities: Leaf
    frequencies: Leaf

    @property
    def converged(self) -> np.ndarray:
        return self.status == newton.CONVERGED

    def take(self, rows: np.ndarray | np.intp) -> "Maximum":
        return Maximum(*(column[rows] for column in self))


def maximise_all(
    problem: LocusProblem,
    points: np.ndarray,
    counts: np.ndarray,
    constraints: SoftConstraint | None = None,
    tolerance: float = FIT_TOLERANCE,
) -> Maximum:
    """Maximise from each of `points` (n, P), on `counts` (G, T, k) or (n, G, T, k), under `vmap`."""
    counts = np.broadcast_to(counts, (len(points), *counts.shape[-3:]))
    bytes_each = 32 * points.shape[1] * (problem.generations * problem.starts.size + 4 * points.shape[1])
    batch = int(np.clip(2 ** int(np.log2(2**24 / bytes_each)), 1, CPU_BATCH))
    rows, maxima = np.arange(len(points)), None
    for evaluations in ROUNDS:
        items = points[rows], counts[rows], jax.tree.map(lambda column, rows=rows: column[rows], constraints)
        found = run_batched(
            _maximise,
            items,
            args=(problem, tolerance, evaluations),
            bytes_each=bytes_each,
            batch=batch,
            description="Fitting",
        )
        maxima = found if maxima is None else maxima
        for column, new in zip(maxima, found, strict=True):
            column[rows] = new
        points, rows = maxima.point, rows[np.isin(found.status, (newton.OUT_OF_EVALUATIONS, newton.STALLED))]
        if not len(rows):
            break
    assert maxima is not None
    return maxima._replace(loglik=np.where(maxima.status == newton.NOT_FINITE, -np.inf, maxima.loglik))


def best_of(
    problem: LocusProblem, points: np.ndarray, counts: np.ndarray, constraints: SoftConstraint | None = None
) -> Maximum:
    """For each of n problems, search from its `points` (n, tries, P) and keep the highest maximum."""
    n, tries = points.shape[:2]
    counts = np.repeat(counts, tries, axis=0) if counts.ndim == 4 else counts
    constraints = jax.tree.map(lambda column: np.repeat(column, tries, axis=0), constraints)
    maxima = maximise_all(problem, points.reshape(n * tries, -1), counts, constraints, REFIT_TOLERANCE)
    return maxima.take(np.arange(n) * tries + preference(maxima).reshape(n, tries).argmax(1))


def preference(maxima: Maximum) -> np.ndarray:
    """The log-likelihood, but on a ridge a search that ended is worth more than one that crept a little higher."""
    return maxima.loglik + 1e-5 * maxima.converged


def starting_points(
    problem: LocusProblem, counts: np.ndarray, count: int, seed: int, centre: np.ndarray | None = None
) -> np.ndarray:
    """Scatter `count` points about no selection, or about a user's values, at distances from 0.3 / span upward."""
    random, size = np.random.default_rng(seed), problem.model.size
    spreads = np.minimum(np.resize([1.0, 4.0, 12.0, 0.3, 2.0, 30.0, 8.0, 100.0], count) / problem.generations, 0.8)
    steps = random.normal(size=(count, size + problem.starts.size))
    if centre is None:
        values = np.exp(spreads[:, None] * steps[:, :size])
    else:
        values = centre + spreads[:, None] * steps[:, :size] * (np.arange(count) > 0)[:, None]
    # Early samples, and enough of them, tell the start; half the points move away from it, towards a sweep.
    sizes = counts.sum(-1)
    early = (counts * (np.cumsum(sizes, axis=1) - sizes < 30)[..., None]).sum(1) + 0.5
    jolts = np.resize([0.0, 0.0, 1.0, 0.0, 3.0], count)[:, None] * steps[:, size:]
    return problem.point(values, early * np.exp(jolts.reshape(count, *early.shape)))


def _maximise(
    item: tuple[Array, Array, SoftConstraint | None], problem: LocusProblem, tolerance: Array, evaluations: Array
) -> Maximum:
    first, counts, constraint = item
    model, sizes = problem.model, counts.sum(-1)
    is_value = np.arange(len(first)) < model.size
    is_square = is_value & (not model.is_custom)
    # Over a long series, a small change in fitness does as much as a large one in a logit.
    units = np.where(is_value, min(2.0, 6 / np.sqrt(problem.generations)), 2.0)

    def point_at(theta: Array) -> Array:
        return jnp.where(is_square, (theta * units) ** 2, theta * units)

    def violation(point: Array) -> Array:
        if constraint is None:
            return jnp.zeros(0)
        above, below = problem.fractions(point)
        gap = above[constraint.places] - constraint.targets * below[constraint.places]
        return gap * jnp.sqrt(constraint.stiffness / (1 + constraint.targets**2))

    def prediction(point: Array, frequencies: Array) -> Array:
        # On this scale a count has variance 1, so the Jacobian is the root of the information.
        return jnp.concatenate([2 * jnp.sqrt(sizes[..., None] * frequencies).ravel(), violation(point)])

    def terms(theta: Array) -> tuple[newton.Derivatives, Tangent]:
        point = point_at(theta)
        found, slopes, root = log_slopes(problem.frequencies, point, sizes)
        value, gradient = -multinomial_loglik(counts, found), -(counts.reshape(-1, 1) * slopes).sum(0)
        if constraint is not None:
            gap, jacobian = violation(point), jax.jacfwd(violation)(point)
            value, gradient = value + (gap**2).sum() / 2, gradient + (gap[:, None] * jacobian).sum(0)
            root = jnp.concatenate([root, jacobian])
        chain = jnp.where(is_square, 2 * theta * units**2, units)
        root = root * chain
        information = root.T @ root
        # The scale of W is arbitrary. Stiffness along it keeps steps from wandering there.
        scale = jnp.where(is_square, theta, 0.0)
        stiffness = 1e-3 * (information * np.diag(is_square)).sum() / model.size + 1.0
        information += stiffness * scale * scale[:, None] / ((scale**2).sum() + 1e-300)
        curvature = np.diag(2 * is_square * units**2) * gradient
        return newton.Derivatives(value, gradient * chain, information, curvature), Tangent(
            prediction(point, found), root
        )

    def predict(theta: Array) -> Array:
        return prediction(point_at(theta), problem.frequencies(point_at(theta)))

    theta = jnp.where(is_square, jnp.sqrt(jnp.abs(first) / first[: model.size].mean()), first) / units
    found = follow_ridge(terms, predict, theta, tolerance, evaluations)
    point = point_at(found.theta)
    point = jnp.where(is_square, point / point[: model.size].mean(), point)
    # A violated constraint leaves the likelihood too high, by its penalty again, to first order.
    loglik = -found.value - (violation(point) ** 2).sum() / 2
    return Maximum(point, loglik, found.status, problem.quantities(point), problem.frequencies(point))


class Linearisation(NamedTuple):
    """The model at one point, with derivatives along its free parameters."""

    frequencies: Leaf  # (G, T, k)
    root: Leaf  # of the information
    quantities: Leaf
    quantity_slopes: Leaf
    starts: Leaf
    start_slopes: Leaf
    path: Leaf  # (G, times, k)


@jax.jit
def linearised(problem: LocusProblem, point: Array, sizes: Array, path_times: Array) -> Linearisation:
    """A built-in model's free parameters are its values but the last, which keeps their sum."""
    directions = np.eye(len(point))
    if not problem.model.is_custom:
        last = problem.model.size - 1
        directions[last, :last] = -1
        directions = np.delete(directions, last, axis=1)

    def moved(change: Array) -> Array:
        return point + directions @ change

    still = jnp.zeros(directions.shape[1])
    frequencies, _, root = log_slopes(lambda change: problem.frequencies(moved(change)), still, sizes)
    slopes = jax.jacfwd(lambda change: (problem.quantities(moved(change)), problem.starts_at(moved(change))))(still)
    path = replace(problem, times=path_times).frequencies(point)
    return Linearisation(
        frequencies, root, problem.quantities(point), slopes[0], problem.starts_at(point), slopes[1], path
    )
