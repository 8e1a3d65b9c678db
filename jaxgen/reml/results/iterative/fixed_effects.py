"""The fixed effects of a fit by the iterative engine."""

from dataclasses import replace

import jax
import numpy as np

from jaxgen.relatives.scores.kinds import LevelScores
from jaxgen.relatives.scores.priors import Independent
from jaxgen.reml.engines.iterative.engine import Iterative
from jaxgen.reml.estimation.problem import RemlProblem, covariances_at
from jaxgen.reml.estimation.search import Optimum
from jaxgen.reml.results.component import FixedEffects
from jaxgen.reml.results.fixed_effects import FIXED_AT_ZERO, TraitSolution, tabulate
from jaxgen.reml.results.iterative.solves import ABSORBED, BORDER, CROSSED, Solver
from jaxgen.reml.results.iterative.variances import error_variances
from jaxgen.reml.results.wald.weights import MOST_STEPS
from jaxgen.reml.results.within_traits import WithinTraits

BUDGET_FLOPS = 2e11  # for the solves behind the standard errors of large factors
WEIGHTS_FLOPS = 6e10  # over the cost of a solve, the steps toward the degrees of freedom of a test


def fixed_effects(problem: RemlProblem, optimum: Optimum, within: WithinTraits) -> tuple[FixedEffects, list[str]]:
    """Also return a note, if some standard errors are approximate."""
    model, prepared, engine, k = problem.model, problem.prepared, problem.engine, len(problem.model.traits)
    assert isinstance(engine, Iterative) and prepared.places is not None
    # Each process makes these few solves by itself, on its first device.
    engine = replace(jax.tree.map(lambda leaf: leaf.addressable_data(0), engine), mesh=None)
    solver, tolerance = (
        Solver(engine, covariances_at(problem, optimum.point), prepared.places.column_flops),
        float(engine.tolerance),
    )
    effects, quadratic = solver.solve(prepared.engine.arrange(problem.moments.residuals), tolerance / 10)
    parts = {ABSORBED: prepared.places.absorbed, CROSSED: prepared.places.crossed}
    parts = {part: columns for part, columns in parts.items() if len(columns)}
    wanted = {part: (np.arange(len(columns)), model.fixed.active[columns]) for part, columns in parts.items()}
    root, found = error_variances(solver, wanted, BUDGET_FLOPS)
    large, variance, notes = *np.zeros((2, *model.fixed.active.shape)), []
    for part, columns in parts.items():
        own = found[part]
        large[columns] = effects[solver.rows(part)].reshape(-1, k)[: len(columns)]
        variance[columns] = np.maximum(np.diagonal(own.rest, axis1=1, axis2=2), 0) + (own.along_border**2).sum(-1)
        if not own.is_exact:
            relative = np.diagonal(own.misses, axis1=1, axis2=2) / (2 * variance[columns[own.sample]] + 1e-300)
            terms = [term for term, some in model.fixed.terms.items() if np.isin(some[0], columns)]
            notes.append(
                f"The standard errors of the levels of {' and '.join(terms)} are approximate. For {len(own.sample)} "
                f"levels that were solved, they typically missed by {np.sqrt(own.weights @ relative**2).max():.1%}."
            )
    outside, border, covariance = (
        np.sort(np.r_[prepared.places.absorbed, prepared.places.crossed]),
        effects[solver.rows(BORDER)],
        root @ root.T,
    )

    def solution(trait: int) -> TraitSolution:
        own = slice(trait, None, k)
        return TraitSolution(border[own], covariance[own, own], large[outside, trait], variance[outside, trait])

    def statistic(term: str, trait: int) -> float:
        """The rise in y'Py when the term's effects on the trait are zero."""
        columns, records = model.fixed.terms[term], problem.moments.residuals.copy()
        columns = columns[model.fixed.active[columns, trait]]
        records[:, trait] += (model.fixed.matrix[:, columns] @ problem.moments.fixed[columns, trait]) * np.isfinite(
            model.y[:, trait]
        )
        part = next(part for part, own in parts.items() if np.isin(columns[0], own))
        without = solver.with_engine(_without(engine, part, np.searchsorted(parts[part], columns), trait))
        return max(0.0, without.solve(prepared.engine.arrange(records), tolerance)[1] - quadratic)

    steps = int(np.clip(WEIGHTS_FLOPS / solver.column_flops, 2, MOST_STEPS))
    return tabulate(model, problem.moments.fixed, prepared.border, solution, statistic, within, None, steps), notes


def unsolved_effects(problem: RemlProblem) -> FixedEffects:
    design = problem.model.fixed
    nothing = np.full(design.active.shape, np.nan)
    return FixedEffects(names=design.names, estimate=nothing, se=nothing, tests=(), aliased=design.aliased)


def _without(engine: Iterative, part: int, levels: np.ndarray, trait: int) -> Iterative:
    def fixed_at_zero(ridge: jax.Array | None) -> jax.Array:
        raised = np.array(ridge)
        raised[levels, trait] = FIXED_AT_ZERO
        return jax.device_put(raised)

    if part == ABSORBED:
        return replace(
            engine, absorbed=replace(engine.absorbed, unused_levels=fixed_at_zero(engine.absorbed.unused_levels))
        )
    assert engine.crossed is not None
    term, design = engine.crossed
    (prior,) = term.scores.priors
    assert isinstance(prior, Independent)
    scores = LevelScores(replace(prior, ridge=fixed_at_zero(prior.ridge)))
    return replace(engine, crossed=(replace(term, scores=scores), design))
