"""Drive the optimiser from Python for one fit, which lets it show progress, reparameterise and be interrupted."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np

from jaxgen.core.compiling import host_jit, quick_jit
from jaxgen.core.errors import InputError
from jaxgen.core.types import Leaf
from jaxgen.numerics.optimise import newton
from jaxgen.numerics.optimise.lbfgs import descend
from jaxgen.numerics.optimise.newton import Derivatives
from jaxgen.reml.covariance.structures import FactorAnalytic
from jaxgen.reml.estimation.objective import Evaluation, Objective
from jaxgen.reml.estimation.problem import LEAST_COLUMN, Point, RemlProblem
from jaxgen.reml.estimation.starts import Start

# A search that takes longer than this has usually turned far from its starting axes, so it is reparameterised.
EVALUATIONS_PER_ROUND = 30
MAX_EVALUATIONS = 300
STEPWISE_TOLERANCE = 0.05
FIRST_ORDER_EVALUATIONS = 25
FEW_PARAMETERS = 40

evaluate = host_jit(Objective.evaluate)
_advance, _advance_few = host_jit(newton.advance), quick_jit(newton.advance)


@dataclass(frozen=True, eq=False)
class Optimum:
    """The best point of a search, in the parameterisation of `objective`."""

    objective: Objective
    theta: np.ndarray
    terms: Derivatives
    details: Evaluation
    point: Point
    status: int = newton.RUNNING
    iterations: int = 0
    evaluations: int = 0

    @property
    def converged(self) -> bool:
        return self.status == newton.CONVERGED


Observer = Callable[[Optimum], None]


def default_tolerance(problem: RemlProblem) -> float:
    """A last evaluation buys digits far below the standard errors, which are worth having only when they are cheap."""
    flops = problem.prepared.flops
    return 1e-10 if flops < 1e9 else 1e-5 if flops < 1e12 else 1e-3


def evaluate_at(problem: RemlProblem, objective: Objective, theta: np.ndarray, y: Leaf | None = None) -> Optimum:
    terms, details = jax.device_get(evaluate(objective, theta, problem.y if y is None else y))
    return Optimum(objective, theta, terms, details, problem.point(objective, theta, details.factors, details.curve))


def maximise(
    problem: RemlProblem,
    start: Start,
    *,
    max_evaluations: int = MAX_EVALUATIONS,
    least: float = LEAST_COLUMN,
    observe: Observer = lambda optimum: None,
) -> Optimum:
    """Search from one start. `observe` sees the best point so far after every evaluation."""
    objective, theta = problem.locate(start.point, least)
    iterations = evaluations = 0
    advance = _advance_few if len(theta) <= FEW_PARAMETERS else _advance

    def run(theta: np.ndarray, free: np.ndarray, tolerance: float, limit: int) -> Optimum:
        nonlocal iterations, evaluations
        search, best = newton.begin(theta), None  # type: ignore[arg-type]
        limit, before = max(1, min(limit, max_evaluations - evaluations)), iterations
        while best is None or search.best.status == newton.RUNNING:
            tried = evaluate_at(problem, objective, np.asarray(search.trial))
            search = jax.device_get(advance(search, tried.terms, free, tolerance, limit))
            best = tried if best is None or search.rejections == 0 else best
            iterations, evaluations = before + int(search.best.iterations), evaluations + 1
            status = int(search.best.status)
            best = Optimum(objective, best.theta, best.terms, best.details, best.point, status, iterations, evaluations)
            observe(best)
        return best

    def value_and_gradient(theta: np.ndarray) -> tuple:
        nonlocal evaluations
        evaluations += 1
        return evaluate_at(problem, objective, theta).terms[:2]

    if start.stepwise:
        component, whole = _component_of_parameters(problem, len(theta)), theta
        for latest in range(component.max() + 1):
            theta = np.where(component > latest, 0.0, np.where(component == latest, whole, theta))
            theta = run(theta, (component == latest) | (component < 0), STEPWISE_TOLERANCE, 15).theta

    stalls = 0
    while True:
        optimum = run(
            theta, np.ones(len(theta), bool), default_tolerance(problem), EVALUATIONS_PER_ROUND + len(theta) // 4
        )
        stalls += optimum.status == newton.STALLED
        if optimum.status in (newton.CONVERGED, newton.NOT_FINITE) or stalls > 1 or evaluations >= max_evaluations:
            return optimum
        objective, theta = problem.locate(optimum.point)
        if optimum.status == newton.STALLED:
            theta = descend(value_and_gradient, theta, FIRST_ORDER_EVALUATIONS)


def best_optimum(optima: list[Optimum]) -> Optimum:
    """Among those that reached the highest maximum, prefer one that converged, then the earliest."""
    finite = [optimum for optimum in optima if optimum.status != newton.NOT_FINITE]
    if not finite:
        raise InputError(
            "The likelihood is not finite at the starting values. Check any given covariances or structure, and look "
            "for traits that are sums of others."
        )
    least = min(optimum.terms.value for optimum in finite)
    return min(finite, key=lambda optimum: (optimum.terms.value > least + 1e-5, not optimum.converged))


def _component_of_parameters(problem: RemlProblem, size: int) -> np.ndarray:
    """Return the principal component that each parameter belongs to; -1 outside the reduced-rank terms."""
    parts = [
        block.structure.columns
        if block.reduced and isinstance(block.structure, FactorAnalytic)
        else np.full(block.structure.size, -1)
        for block in problem.blocks
    ]
    known = np.concatenate(parts)
    return np.r_[known, np.full(size - len(known), -1)]
