"""A stand-in for a refit that costs one gradient: a single scoring step from a fixed point (MIVQUE; Rao 1971).

It is linear in the covariances, so it is unbiased at every truth and passes freely below zero. A test needs no more
than that the records and the simulations get the same statistic. At a maximum inside the boundary it is the fit itself.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgen.core.compiling import host_jit
from jaxgen.core.shapes import pytree
from jaxgen.reml.covariance.parameters import Covariances
from jaxgen.reml.engines.base import Engine
from jaxgen.reml.engines.choice import EVALUATIONS
from jaxgen.reml.estimation.objective import Objective
from jaxgen.reml.estimation.problem import covariances_at
from jaxgen.reml.estimation.search import evaluate
from jaxgen.reml.resampling.refit import LEAST_COLUMN, lean_engine, runner_options
from jaxgen.reml.results.restore import restore
from jaxgen.reml.results.result import Fit

# The average information of one small study is noisy, so that of several is averaged while they are cheap.
MOST_STUDIES, STUDIES_FLOPS = 32, 1e10
SHARING_A_FACTORISATION = 16


@pytree
class OneStep:
    objective: Objective
    theta: np.ndarray
    inverse_information: np.ndarray

    def estimate(self, y: Array) -> dict[str, Array]:
        """Return term -> matrix for `y`, which is in the engine's layout. The matrices may be indefinite."""
        engine, parameters = self.objective.engine, self.objective.parameters
        covariances = parameters.covariances(self.theta)  # type: ignore[arg-type]
        state = engine.factorise(covariances, y)
        gradient = jax.grad(lambda at: engine.envelope(parameters.covariances(at), y, state))(self.theta)
        step = -self.inverse_information @ gradient
        here, change = jax.jvp(lambda at: parameters.named(parameters.covariances(at)), (self.theta,), (step,))
        return jax.tree.map(jnp.add, here, change)

    def draw(self, key: Array, truth: Covariances) -> dict[str, Array]:
        return self.estimate(self.objective.engine.simulate_smoothly(key, truth))


def make_one_step(fit: Fit, engine: str, draws: int) -> tuple[OneStep, dict[str, np.ndarray] | None, dict[str, Any]]:
    """Return the estimator, its value for the records unless that is the fit, and the replicate runner's options."""
    at_maximum = fit.converged and not fit.penalty and not any(part.boundary for part in fit.components.values())
    problem, point = restore(fit, engine=engine, fits=draws // EVALUATIONS, simulating=True, records=not at_maximum)
    objective, theta = problem.locate(point, 0.0 if at_maximum else LEAST_COLUMN)
    objective = replace(objective, engine=jax.device_put(lean_engine(problem)), penalty=None)
    truth, count = covariances_at(problem, point), int(np.clip(STUDIES_FLOPS / problem.prepared.flops, 1, MOST_STUDIES))
    studies = (_simulate(objective.engine, np.uint32(number), truth) for number in range(count))
    information = np.mean([np.asarray(evaluate(objective, theta, y)[0].information) for y in studies], axis=0)
    sizes = np.sqrt(np.diag(information))
    scale = np.outer(*[1 / np.where(sizes > 0, sizes, np.inf)] * 2)
    estimator = OneStep(objective, theta, np.linalg.pinv(information * scale, 1e-12, hermitian=True) * scale)
    options = runner_options(problem)
    if problem.prepared.name != "spectral":
        options["batch"] = SHARING_A_FACTORISATION
    return estimator, None if at_maximum else jax.device_get(_estimate(estimator, problem.y)), options


_estimate = host_jit(OneStep.estimate)


@host_jit
def _simulate(engine: Engine, number: Array, truth: Covariances) -> Array:
    return engine.simulate_smoothly(jax.random.key(number), truth)
