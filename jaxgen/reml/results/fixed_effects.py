"""Fixed effects in the formula's own coding, with errors and Wald tests, from an engine's solution."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np

from jaxgen.reml.engines.border import Border
from jaxgen.reml.engines.equations import Equations
from jaxgen.reml.engines.varying import inner_engine, with_inner_engine
from jaxgen.reml.estimation.problem import RemlProblem
from jaxgen.reml.estimation.search import Optimum, evaluate_at
from jaxgen.reml.results.component import FixedEffects
from jaxgen.reml.results.wald.curvature import observed_curvature
from jaxgen.reml.results.wald.f_tests import Solved, f_tests
from jaxgen.reml.results.wald.weights import MOST_STEPS
from jaxgen.reml.results.within_traits import WithinTraits
from jaxgen.reml.specification.model import Model

FIXED_AT_ZERO = 1e30  # a precision that removes an effect from the equations


class TraitSolution(NamedTuple):
    """One trait's fixed effects, less those of least squares, in an engine's own coordinates."""

    border: np.ndarray
    border_covariance: np.ndarray
    large: np.ndarray = np.zeros(0)  # the columns that are not in the border
    large_variance: np.ndarray = np.zeros(0)


def fixed_effects(problem: RemlProblem, optimum: Optimum, within: WithinTraits, root: np.ndarray) -> FixedEffects:
    """`root` holds the directions of the parameters' error, along which those of `within` lie."""
    model, layout, found = problem.model, problem.prepared.layout, jax.device_get(optimum.details.fixed)

    def solution(trait: int) -> TraitSolution:
        own = slice(trait, None, len(model.traits))
        border = TraitSolution(found.border[own], found.border_covariance[own, own])
        if layout is None:
            return border
        equations = layout.fixed_equations(layout.sparse_columns, trait)
        return border._replace(large=found.sparse[equations], large_variance=found.sparse_variance[equations])

    def statistic(term: str, trait: int) -> float:
        columns = model.fixed.terms[term]
        return _rise_without(problem, optimum, columns[model.fixed.active[columns, trait]], trait)

    observed = observed_curvature(problem, optimum, root) if problem.n_parameters else None
    within, slopes = (within, None) if observed is None else (within.turned(observed.change), observed.border_slopes)
    return tabulate(model, problem.moments.fixed, problem.prepared.border, solution, statistic, within, slopes)


def tabulate(
    model: Model,
    least_squares: np.ndarray,
    border: Border,
    solution: Callable[[int], TraitSolution],
    large_statistic: Callable[[str, int], float],
    within: WithinTraits,
    slopes: np.ndarray | None = None,
    most_steps: int = MOST_STEPS,
) -> FixedEffects:
    """The arguments are those of `Solved`."""
    design = model.fixed
    estimate, variance = least_squares.copy(), np.zeros(design.active.shape)
    large = np.setdiff1d(np.arange(len(design.names)), border.columns)
    for trait in range(len(model.traits)):
        transform, own = border.transform[trait % len(border.transform)], solution(trait)
        estimate[border.columns, trait] += transform @ own.border
        estimate[large, trait] += own.large
        variance[border.columns, trait] = (transform @ own.border_covariance * transform).sum(1)
        variance[large, trait] = own.large_variance
    covariance = lru_cache(1)(lambda trait: solution(trait).border_covariance)
    tests = f_tests(model, Solved(estimate, border, covariance, large_statistic, slopes, most_steps), within)
    return FixedEffects(
        names=design.names,
        estimate=np.where(design.active, estimate, np.nan),
        se=np.sqrt(np.where(design.active, variance, np.nan)),
        tests=tests,
        aliased=design.aliased,
    )


def _rise_without(problem: RemlProblem, optimum: Optimum, columns: np.ndarray, trait: int) -> float:
    """Return the rise in y'Py when these effects are zero: the Wald statistic, with no large covariance to invert."""
    layout, engine = problem.prepared.layout, inner_engine(problem.engine)
    assert layout is not None and isinstance(engine, Equations)
    node, within = np.divmod(layout.fixed_equations(columns, trait), layout.ordering.tile)
    ridge, records = np.array(engine.ridge), problem.moments.residuals.copy()
    ridge[layout.ordering.place[node], within] = FIXED_AT_ZERO
    records[:, trait] += problem.model.fixed.matrix[:, columns] @ problem.moments.fixed[columns, trait]
    changed = with_inner_engine(problem.engine, replace(engine, ridge=ridge))  # type: ignore[arg-type]
    objective = replace(optimum.objective, engine=changed)
    without = evaluate_at(problem, objective, optimum.theta, engine.arrange(records)).details.fixed.quadratic
    return max(0.0, float(without) - float(optimum.details.fixed.quadratic))  # type: ignore[arg-type]
