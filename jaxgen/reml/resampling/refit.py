"""Whole fits on the device, for `vmap`: the kernel of the bootstrap, the test of rank and the fits of many columns."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgen.core.errors import InputError
from jaxgen.core.shapes import pytree
from jaxgen.core.types import FilePath
from jaxgen.numerics import small
from jaxgen.reml.covariance.parameters import Covariances
from jaxgen.reml.covariance.structures import HeldCovariance, Parameterisation
from jaxgen.reml.engines.base import Engine
from jaxgen.reml.engines.spectral import Spectral
from jaxgen.reml.estimation.objective import Objective
from jaxgen.reml.estimation.problem import Point, RemlProblem
from jaxgen.reml.estimation.starts import starts as usual_starts
from jaxgen.reml.results.component import ZERO_SHARE
from jaxgen.runner.chunks import CPU_BATCH_BYTES

# This leaves each estimate within about a thousandth of its standard error of the maximum.
TOLERANCE = 1e-6
EVALUATIONS_PER_START = 100
SAME_MAXIMUM = 1e-4
# The shortest column of a start, in phenotypic standard deviations: a refit must be able to leave the boundary.
LEAST_COLUMN = 0.1
SPARE_STARTS = 2
STARTS_BELOW_FULL_RANK = 3
WIDEST_BATCH = 32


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

    def at_start(self, start: Array) -> Objective:
        parameterisations = jax.tree.map(lambda leaf: jnp.asarray(leaf)[start], self.parameterisations)
        return replace(
            self.objective, parameters=replace(self.objective.parameters, parameterisations=parameterisations)
        )

    def refit(self, y: Array) -> Refit:
        """Fit `y`, which is in the engine's layout."""
        count, p = self.starts.shape

        def unfinished(carry: tuple[Array, Refit]) -> Array:
            start, best = carry
            return (start < self.always) | ((start < count) & ~best.converged)

        def search(carry: tuple[Array, Refit]) -> tuple[Array, Refit]:
            start, best = carry
            limits = {"tolerance": TOLERANCE, "max_evaluations": EVALUATIONS_PER_START + 2 * p}
            found = self.at_start(start).maximise(jnp.asarray(self.starts)[start], y, **limits)
            as_good = found.value < best.value + SAME_MAXIMUM
            better = (found.value < best.value - SAME_MAXIMUM) | (as_good & found.converged & ~best.converged)
            new = Refit(found.value, found.converged, start, found.theta, found.information, best.evaluations)
            best = jax.tree.map(lambda now, before: jnp.where(better, now, before), new, best)
            return start + 1, best._replace(evaluations=best.evaluations + found.evaluations)

        zero: Any = np.int32(0)
        nothing: Any = np.float64(np.inf), np.False_, zero, np.zeros(p), np.zeros((p, p)), zero
        return lax.while_loop(unfinished, search, (zero, Refit(*nothing)))[1]

    def draw(self, key: Array, truth: Covariances) -> dict[str, Array]:
        """Return the refit of records that change smoothly with `truth`; NaN if it failed."""
        found = self.refit(self.objective.engine.simulate_smoothly(key, truth))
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
    return Refitter(objective, parameterisations, np.stack(thetas), np.int32(always))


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
    """Return the replicate runner's `bytes_each` and `batch`.

    A batch waits for its slowest member. On a CPU that pays only on the spectral engine, whose many small steps it
    shares out, and there a narrow one is enough. The other engines are long loops or LAPACK calls.
    """
    size, batch = problem.prepared.peak_bytes, None
    if jax.default_backend() == "cpu":
        batch = int(np.clip(CPU_BATCH_BYTES // size, 1, WIDEST_BATCH)) if problem.prepared.name == "spectral" else 1
        batch = 1 << batch.bit_length() - 1
    return {"bytes_each": size, "batch": batch}


def subfolder(folder: FilePath, name: str) -> Path:
    """Return the place of one run's checkpoint, in the folder of a job that has several runs."""
    try:
        Path(folder).mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"The checkpoint {folder} cannot be written: {error.strerror}.") from None
    return Path(folder) / name
