"""Fixed effects in the formula's own coding, with errors and Wald tests, from an engine's solution."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from jaxgen.reml.engines.equations import Equations
from jaxgen.reml.estimation.problem import RemlProblem
from jaxgen.reml.estimation.search import Optimum, evaluate_at
from jaxgen.reml.results.component import FixedEffects, WaldTest

FIXED_AT_ZERO = 1e30  # a precision that removes an effect from the equations


def fixed_effects(problem: RemlProblem, optimum: Optimum) -> FixedEffects:
    model, border, layout, solution = (
        problem.model,
        problem.prepared.border,
        problem.prepared.layout,
        optimum.details.fixed,
    )
    design, k = model.fixed, len(model.traits)
    estimate, variance, tests = problem.moments.fixed.copy(), np.zeros(design.active.shape), []
    for trait, name in enumerate(model.traits):
        transform = border.transform[trait]
        estimate[border.columns, trait] += transform @ solution.border[trait::k]
        covariance = transform @ solution.border_covariance[trait::k, trait::k] @ transform.T
        variance[border.columns, trait] = np.diag(covariance)
        if layout is not None and solution.sparse is not None and solution.sparse_variance is not None:
            equations = layout.fixed_equations(layout.sparse_columns, trait)
            estimate[layout.sparse_columns, trait] += solution.sparse[equations]
            variance[layout.sparse_columns, trait] = solution.sparse_variance[equations]
        for term, all_columns in design.terms.items():
            columns = all_columns[design.active[all_columns, trait]]
            if len(columns) == 0:
                continue
            if columns[0] in border.columns:
                at = np.searchsorted(border.columns, columns)
                scale = np.sqrt(variance[columns, trait])
                z = estimate[columns, trait] / scale
                statistic = z @ np.linalg.solve(covariance[np.ix_(at, at)] / scale / scale[:, None], z)
            else:
                statistic = _rise_without(problem, optimum, columns, trait)
            tests.append(WaldTest(name, term, float(statistic), len(columns), float(chdtrc(len(columns), statistic))))
    return FixedEffects(
        names=design.names,
        estimate=np.where(design.active, estimate, np.nan),
        se=np.sqrt(np.where(design.active, variance, np.nan)),
        tests=tuple(tests),
        aliased=design.aliased,
    )


def _rise_without(problem: RemlProblem, optimum: Optimum, columns: np.ndarray, trait: int) -> float:
    """Return the rise in y'Py when these effects are zero: the Wald statistic, with no large covariance to invert."""
    layout, engine = problem.prepared.layout, problem.engine
    assert layout is not None and isinstance(engine, Equations)
    node, within = np.divmod(layout.fixed_equations(columns, trait), layout.ordering.tile)
    ridge, records = np.array(engine.ridge), problem.moments.residuals.copy()
    ridge[layout.ordering.place[node], within] = FIXED_AT_ZERO
    records[:, trait] += problem.model.fixed.matrix[:, columns] @ problem.moments.fixed[columns, trait]
    objective = replace(optimum.objective, engine=replace(engine, ridge=ridge))  # type: ignore[arg-type]
    without = evaluate_at(problem, objective, optimum.theta, engine.arrange(records)).details.fixed.quadratic
    return max(0.0, float(without) - float(optimum.details.fixed.quadratic))  # type: ignore[arg-type]
