"""Whole searches for many traits on the device, for `vmap`: the kernel of the bootstrap and of the test of rank."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgen.core.compiling import host_jit
from jaxgen.core.shapes import pytree
from jaxgen.core.types import Leaf
from jaxgen.numerics.optimise import lbfgs, newton
from jaxgen.reml.covariance.loadings import typical_specific, with_roots, with_variances
from jaxgen.reml.engines.low_rank.base import LowRankEngine
from jaxgen.reml.estimation.low_rank.curvature import Curvature, Scaling, evaluate
from jaxgen.reml.estimation.low_rank.problem import LowRankProblem

MOST_EVALUATIONS, TOLERANCE = 1000, 1e-4
LEAST_SPECIFIC = 0.02  # of a trait's specific variances together, at the start: a refit must be able to leave zero


@pytree
class TableRefitter:
    """Searches start at `origin`, a table with roots in place of variances."""

    engine: LowRankEngine
    origin: Leaf
    scaling: Scaling

    def refit(self, y: Array) -> tuple[Array, Array]:
        """Return the table and its deviance, both NaN if the search did not converge."""
        roots, value = self.search(y, TOLERANCE)
        return jnp.asarray(with_variances(roots, self.engine.n_features)), value

    def search(self, y: Array, tolerance: float, most: int = MOST_EVALUATIONS) -> tuple[Array, Array]:
        """The same, with roots in place of variances."""

        def deviance(coordinates: Array) -> Array:
            return self.engine.deviance(self.scaling.table(self.origin, coordinates), y)

        found = lbfgs.minimise(jax.value_and_grad(deviance), np.zeros(self.scaling.size), tolerance, most)
        failed = jnp.where(found.status == newton.CONVERGED, 0.0, jnp.nan)
        return self.scaling.moved(self.origin, found.theta) + failed, found.value + failed

    def draw(self, key: Array, truth: Array) -> Array:
        return self.refit(self.engine.simulate(key, truth))[0]


def make_refitter(problem: LowRankProblem, table: np.ndarray) -> TableRefitter:
    """Start at `table`, with the curvature of records that are simulated there."""
    f, table = problem.features, table.copy()
    least = LEAST_SPECIFIC * typical_specific(table, f)[:, None]
    table[:, f:] = np.where(problem.free[:, f:], np.maximum(table[:, f:], least), table[:, f:])
    gradient, state = evaluate(problem.engine, table, _simulate(problem.engine, table))
    scaling = Curvature(problem, table, np.asarray(gradient), state, problem.free).scaling()
    return TableRefitter(problem.engine.without_records(), with_roots(table, f), scaling)


def runner_options(problem: LowRankProblem) -> dict[str, Any]:
    """One refit is already a run of large matrix products, so a CPU gains nothing from a batch."""
    return {"bytes_each": problem.prepared.peak_bytes, "batch": 1}


@host_jit
def _simulate(engine: LowRankEngine, table: Array) -> Array:
    return engine.simulate(jax.random.key(0), table)
