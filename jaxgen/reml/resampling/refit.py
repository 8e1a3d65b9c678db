"""Whole fits on the device, for `vmap`: the kernel of the bootstrap, the test of rank and the fits of many columns."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgen.core import platforms
from jaxgen.core.errors import InputError
from jaxgen.core.shapes import pytree, static
from jaxgen.core.types import FilePath, PyTree
from jaxgen.numerics import small
from jaxgen.numerics.optimise import newton
from jaxgen.numerics.optimise.newton import Search
from jaxgen.reml.covariance.parameters import Covariances
from jaxgen.reml.covariance.structures import HeldCovariance, Parameterisation
from jaxgen.reml.engines.base import Engine
from jaxgen.reml.engines.equations import Equations
from jaxgen.reml.engines.pooled import make_pooled
from jaxgen.reml.engines.spectral import Spectral
from jaxgen.reml.estimation.objective import Objective
from jaxgen.reml.estimation.problem import Point, RemlProblem
from jaxgen.reml.estimation.starts import starts as usual_starts
from jaxgen.reml.results.component import ZERO_SHARE
from jaxgen.runner.checkpoints import Derived
from jaxgen.runner.lanes import Loop, run_in_slices, run_loop

# This leaves each estimate within about a thousandth of its standard error of the maximum.
TOLERANCE = 1e-6
EVALUATIONS_PER_START = 100
SAME_MAXIMUM = 1e-4
# The shortest column of a start, in phenotypic standard deviations: a refit must be able to leave the boundary.
LEAST_COLUMN = 0.1
SPARE_STARTS = 2
STARTS_BELOW_FULL_RANK = 3
ITEMS_PER_LANE = 8
LANES_BYTES = 12 * 2**20  # Past this, the lanes lose more in the cache than they gain.


class Refit(NamedTuple):
    """The best maximum found. `theta` and `information` are parameterised as at start number `start`."""

    value: Array  # the deviance, with any penalty
    converged: Array
    start: Array
    theta: Array
    information: Array
    evaluations: Array  # from all starts


@pytree
class Refitter:
    """A model with several starts, each parameterised anew. The first `always` are tried, the rest as needed."""

    objective: Objective
    parameterisations: tuple[Parameterisation, ...]  # each leaf has a leading axis over the starts
    starts: np.ndarray  # (starts, p)
    always: np.int32
    pooled: Derived  # a quicker engine with the same likelihood, or None
    lanes: int | None = static()  # see `run_loop`

    def at_start(self, start: Array) -> Objective:
        parameterisations = jax.tree.map(lambda leaf: jnp.asarray(leaf)[start], self.parameterisations)
        return replace(
            self.objective, parameters=replace(self.objective.parameters, parameterisations=parameterisations)
        )

    def refit(self, y: Array) -> Refit:
        """Fit `y`, which is in the engine's layout. Under `vmap`, a lane that has finished takes the next records."""
        return self._search(self._pool(y))

    def refit_simulated(self, key: Array, truth: Covariances, smoothly: bool = False) -> Refit:
        """Fit records that are simulated at `truth`."""

        def records(shared: tuple[Refitter, Covariances], key: Array) -> Array:
            engine = shared[0].objective.engine
            return shared[0]._pool((engine.simulate_smoothly if smoothly else engine.simulate)(key, shared[1]))

        lanes = None if self.pooled.value is None else self.lanes
        return self._search(run_in_slices(records, (self, truth), key, lanes))

    def _pool(self, y: Array) -> Array:
        return y if self.pooled.value is None else self.pooled.value.pool(y)

    def _search(self, y: Array) -> Refit:
        objective = replace(self.objective, engine=self.pooled.value or self.objective.engine)
        return run_loop(Loop(Refitter._begin, Refitter._step), replace(self, objective=objective), y, self.lanes)

    def _begin(self) -> tuple[Refit, tuple[Array, Search]]:
        zero: Any = np.int32(0)
        p = self.starts.shape[1]
        nothing: Any = np.float64(np.inf), np.False_, zero, np.zeros(p), np.zeros((p, p)), zero
        return Refit(*nothing), (zero, newton.begin(jnp.asarray(self.starts)[0]))

    def _step(self, y: Array, state: tuple[Refit, tuple[Array, Search]]) -> tuple[PyTree, Array]:
        """Make one evaluation. Where that ends a search, keep the better maximum and go to the next start."""
        (best, (start, search)), (count, p) = state, self.starts.shape
        terms, noise = self.at_start(start).evaluate(search.trial, y)[0], self.objective.engine.value_noise
        search = newton.advance(search, terms, np.ones(p, bool), TOLERANCE, EVALUATIONS_PER_START + 2 * p, 1.0, noise)  # type: ignore[arg-type]
        found, ended = search.best, search.best.status != newton.RUNNING
        as_good = found.value < best.value + SAME_MAXIMUM
        better = (found.value < best.value - SAME_MAXIMUM) | (as_good & found.converged & ~best.converged)
        new = Refit(found.value, found.converged, start, found.theta, found.information, best.evaluations)
        best = jax.tree.map(partial(jnp.where, ended & better), new, best)._replace(evaluations=best.evaluations + 1)
        start += ended
        search = jax.tree.map(partial(jnp.where, ended), newton.begin(jnp.asarray(self.starts)[start]), search)
        return (best, (start, search)), ended & (start >= self.always) & ((start == count) | best.converged)

    def draw(self, key: Array, truth: Covariances) -> dict[str, Array]:
        """Return the refit of records that change smoothly with `truth`; NaN if it failed."""
        found = self.refit_simulated(key, truth, smoothly=True)
        return jax.tree.map(lambda matrix: jnp.where(found.converged, matrix, np.nan), self.named(found))

    def named(self, refit: Refit) -> dict[str, Array]:
        """Return term -> matrix. As in a single fit, a component that has all but vanished is exactly zero."""
        parameters = self.at_start(refit.start).parameters
        covariances, matrices = parameters.covariances(refit.theta), []
        terms = zip(covariances.factors, parameters.inverse_roots, parameters.structures, strict=False)
        for factor, white, structure in terms:
            if not isinstance(structure, HeldCovariance):
                factor = factor * ((small.times(white, factor) ** 2).sum(0) >= ZERO_SHARE)
            matrices.append(small.times_transpose(factor, factor))
        return parameters.named(covariances._replace(matrices=tuple(matrices)))


def make_refitter(problem: RemlProblem, points: Sequence[Point], always: int) -> Refitter:
    objectives, thetas = zip(*(problem.locate(point, LEAST_COLUMN) for point in points), strict=True)
    parameterisations = jax.tree.map(
        lambda *leaves: np.stack(leaves), *(each.parameters.parameterisations for each in objectives)
    )
    objective = replace(objectives[0], engine=lean_engine(problem))
    pooled = make_pooled(objective.engine) if isinstance(objective.engine, Spectral) else None
    lanes = _lanes(problem) if platforms.on_cpu() else None
    return Refitter(objective, parameterisations, np.stack(thetas), np.int32(always), Derived(pooled), lanes)


def lean_engine(problem: RemlProblem) -> Engine:
    """Return as much of the engine as a refit needs, since every device gets a copy and a checkpoint must match it."""
    engine = problem.prepared.engine
    return engine.without_records() if isinstance(engine, Spectral) else problem.engine


def other_points(problem: RemlProblem, count: int) -> list[Point]:
    """Return starts that are unlike a fit's own maximum: other subsets of the components, then random ones."""
    unlike = (start.point for start in usual_starts(problem) if start.name.startswith(("other components 1", "random")))
    return [next(unlike) for _ in range(count)]


def default_starts(problem: RemlProblem) -> int:
    return STARTS_BELOW_FULL_RANK if any(block.reduced for block in problem.blocks) else 1


def runner_options(problem: RemlProblem) -> dict[str, Any]:
    """Return the replicate runner's options. A batch is several items for each lane, so that few lanes end idle."""
    lanes = _lanes(problem)
    batch = 1 if lanes == 1 else ITEMS_PER_LANE * lanes
    return {"bytes_each": problem.prepared.peak_bytes, "batch": batch, "in_lanes": True}


def _lanes(problem: RemlProblem) -> int:
    """How many refits a CPU works on at once. That pays where it fills vectors that one refit would leave empty.

    Those are the spectral engine's small matrices, and the single numbers of sparse equations for one trait.
    """
    prepared = problem.prepared
    if prepared.name == "spectral":
        wanted = 16 if len(problem.model.traits) <= 2 else 8
    else:
        is_scalar = isinstance(prepared.engine, Equations) and prepared.engine.tile == 1
        wanted = 4 if is_scalar and prepared.name == "sparse" else 1
    affordable = max(1, LANES_BYTES // prepared.peak_bytes)
    return min(wanted, 1 << affordable.bit_length() - 1)


def subfolder(folder: FilePath, name: str) -> Path:
    """Return the place of one run's checkpoint, in the folder of a job that has several runs."""
    try:
        Path(folder).mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"The checkpoint {folder} cannot be written: {error.strerror}.") from None
    return Path(folder) / name
