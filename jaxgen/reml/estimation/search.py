"""Drive the optimiser from Python for one fit, which lets it show progress, change chart and be interrupted."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxgen.core.compiling import host_jit, quick_jit
from jaxgen.core.errors import InputError
from jaxgen.numerics.optimise import newton as optimise
from jaxgen.numerics.optimise.lbfgs import descend
from jaxgen.numerics.optimise.newton import Terms
from jaxgen.reml.covariance.structures import Trapezoid
from jaxgen.reml.estimation.objective import Details, Objective
from jaxgen.reml.estimation.problem import LEAST_COLUMN, Point, Problem
from jaxgen.reml.estimation.starts import Start

# A search that takes longer than this has usually turned far from its chart's centre, so it gets a new chart.
EVALUATIONS_PER_CHART = 30
MAX_EVALUATIONS = 300
STEPWISE_TOLERANCE = 0.05
FIRST_ORDER_EVALUATIONS = 25
FEW_PARAMETERS = 40

evaluate = host_jit(Objective.evaluate)
_advance, _advance_few = host_jit(optimise.advance), quick_jit(optimise.advance)


@dataclass(frozen=True, eq=False)
class Peak:
    """The best point of a search, in the chart of `objective`."""

    objective: Objective
    theta: np.ndarray
    terms: Terms
    details: Details
    point: Point
    status: int = optimise.RUNNING
    iterations: int = 0
    evaluations: int = 0

    @property
    def converged(self) -> bool:
        return self.status == optimise.CONVERGED


Observer = Callable[[Peak], None]


def default_tolerance(problem: Problem) -> float:
    """A last evaluation buys digits far below the standard errors, which are worth having only when they are cheap."""
    flops = problem.built.flops
    return 1e-10 if flops < 1e9 else 1e-5 if flops < 1e12 else 1e-3


def evaluate_at(problem: Problem, objective: Objective, theta: np.ndarray, y: Any = None) -> Peak:
    terms, details = jax.device_get(evaluate(objective, theta, problem.y if y is None else y))
    return Peak(objective, theta, terms, details, problem.point(objective, theta, details.factors, details.curve))


def climb(
    problem: Problem,
    start: Start,
    *,
    max_evaluations: int = MAX_EVALUATIONS,
    least: float = LEAST_COLUMN,
    observe: Observer = lambda peak: None,
) -> Peak:
    """Search from one start. `observe` sees the best point so far after every evaluation."""
    objective, theta = problem.locate(start.point, least)
    iterations = evaluations = 0
    advance = _advance_few if len(theta) <= FEW_PARAMETERS else _advance

    def run(theta: np.ndarray, free: np.ndarray, tolerance: float, limit: int) -> Peak:
        nonlocal iterations, evaluations
        search, best = optimise.begin(theta), None  # type: ignore[arg-type]
        limit, before = max(1, min(limit, max_evaluations - evaluations)), iterations
        while best is None or search.best.status == optimise.RUNNING:
            tried = evaluate_at(problem, objective, np.asarray(search.trial))
            search = jax.device_get(advance(search, tried.terms, free, tolerance, limit))
            best = tried if best is None or search.rejections == 0 else best
            iterations, evaluations = before + int(search.best.iterations), evaluations + 1
            status = int(search.best.status)
            best = Peak(objective, best.theta, best.terms, best.details, best.point, status, iterations, evaluations)
            observe(best)
        return best

    def value_and_gradient(theta: np.ndarray) -> Any:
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
        peak = run(
            theta, np.ones(len(theta), bool), default_tolerance(problem), EVALUATIONS_PER_CHART + len(theta) // 4
        )
        stalls += peak.status == optimise.STALLED
        if peak.status in (optimise.CONVERGED, optimise.NOT_FINITE) or stalls > 1 or evaluations >= max_evaluations:
            return peak
        objective, theta = problem.locate(peak.point)
        if peak.status == optimise.STALLED:
            theta = descend(value_and_gradient, theta, FIRST_ORDER_EVALUATIONS)


def best_peak(peaks: list[Peak]) -> Peak:
    """Among those that reached the highest maximum, prefer one that converged, then the earliest."""
    finite = [peak for peak in peaks if peak.status != optimise.NOT_FINITE]
    if not finite:
        raise InputError(
            "The likelihood is not finite at the starting values. Check any given covariances or structure, and look "
            "for traits that are sums of others."
        )
    least = min(peak.terms.value for peak in finite)
    return min(finite, key=lambda peak: (peak.terms.value > least + 1e-5, not peak.converged))


def _component_of_parameters(problem: Problem, size: int) -> np.ndarray:
    """Return the principal component that each parameter belongs to; -1 outside the reduced-rank terms."""
    parts = [
        block.structure.columns
        if block.reduced and isinstance(block.structure, Trapezoid)
        else np.full(block.structure.size, -1)
        for block in problem.blocks
    ]
    known = np.concatenate(parts)
    return np.r_[known, np.full(size - len(known), -1)]
