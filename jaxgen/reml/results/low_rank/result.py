"""The result of a REML fit of many traits."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxgen.core.precision import in_float64
from jaxgen.core.types import PyTree
from jaxgen.reml.estimation.likelihood import Likelihood
from jaxgen.reml.estimation.low_rank.likelihood import table_likelihood
from jaxgen.reml.estimation.low_rank.problem import LowRankProblem, prepare_problem
from jaxgen.reml.estimation.low_rank.search import evaluate_at
from jaxgen.reml.results.component import Component, Estimate, Heritability
from jaxgen.reml.results.low_rank.component import components_of, derived
from jaxgen.reml.results.low_rank.estimates import LoadingEstimates, check_whole_matrices
from jaxgen.reml.results.low_rank.predictions import predicted
from jaxgen.reml.results.low_rank.residuals import table_residuals
from jaxgen.reml.results.predictions import prediction_table
from jaxgen.reml.results.residuals import residual_table
from jaxgen.reml.results.result import Fit
from jaxgen.reml.specification.build import build_model
from jaxgen.results.base import Json, Result


@dataclass(frozen=True, eq=False, kw_only=True)
class _Phenotypic(Estimate):
    whole: LoadingEstimates = field(repr=False)

    estimate: Any = derived(lambda self: self.whole.phenotypic(self.whole.table))
    se: Any = derived(lambda self: self.whole.phenotypic_se())


class LowRankFit(Fit):
    """A `Fit` that stores loadings in place of matrices. All its attributes are there, and are made on first use."""

    estimates: LoadingEstimates

    components: dict[str, Component] = derived(lambda self: components_of(self.estimates))
    heritability: dict[str, Heritability] = derived(lambda self: self._shares.heritability())
    phenotypic: Estimate = derived(lambda self: _Phenotypic(whole=self.estimates))

    def __post_init__(self) -> None:
        Result.__post_init__(self)  # No release saved one of these without its roles.

    def to_dict(self) -> Json:
        return super().to_dict() | {"format": "jaxgen.reml/1"}

    @in_float64
    def delta(self, function: Callable[[Mapping[str, jax.Array]], PyTree]) -> Estimate:
        """As `Fit.delta`. It takes one reverse pass for each number that the function returns."""
        whole = self.estimates
        check_whole_matrices(max(term.block.order for term in whole.terms), 3 * len(whole.terms))

        def of_table(table: jax.Array) -> PyTree:
            return function({term.block.name: jnp.asarray(term.block.matrix(table)) for term in whole.terms})

        values = jax.device_get(jax.jit(of_table)(whole.table))
        leaves, structure = jax.tree.flatten(values)
        ends = np.cumsum([np.size(leaf) for leaf in leaves])

        @jax.jit
        def gradient(table: jax.Array, place: jax.Array) -> jax.Array:
            return jax.grad(lambda at: jnp.concatenate([*map(jnp.ravel, jax.tree.leaves(of_table(at)))])[place])(table)

        errors = np.concatenate(
            [
                whole.error.of_sums(np.stack([gradient(whole.table, place) for place in places], -1))
                for places in np.array_split(np.arange(ends[-1]), -(-ends[-1] // 256))
            ]
        )
        pairs = zip(np.split(errors, ends[:-1]), leaves, strict=True)
        se = [np.where(own > 1e-9 * np.abs(leaf.ravel()), own, np.nan).reshape(leaf.shape)[()] for own, leaf in pairs]
        return Estimate(jax.tree.map(lambda number: number[()], values), jax.tree.unflatten(structure, se))

    @in_float64
    def predict(self, term: str | None = None, *, scores: bool = False, engine: str = "auto") -> pd.DataFrame:
        if engine != "auto":
            return super().predict(term, scores=scores, engine=engine)
        name, (problem, table) = self._term(term), self._restored(prune=False, predicting=True)
        index, part = list(self.components).index(name), self.components[name]
        if problem.prepared.layout is None and problem.model.random[index].groups is not None:
            return super().predict(term, scores=scores)  # Only the equations give the errors of genetic groups.
        at = evaluate_at(problem, table).curvature
        own, weights, labels, prior = at.problem.model.random[index], None, part.labels, part.variances.estimate
        if scores:
            count = min(part.rank, at.problem.blocks[index].width)
            weights, prior = part.eigenvectors.T[:count], part.eigenvalues[:count]
            labels = tuple(f"PC{number + 1}" for number in range(count))
        kinship = np.ones(len(own.ids)) if own.relationship is None else own.relationship.diagonal
        estimate, error = predicted(at, index, weights, self.fixed.estimate)
        return prediction_table(own.ids, labels, estimate, error, np.outer(kinship, prior))

    @in_float64
    def residuals(self) -> pd.DataFrame:
        at = evaluate_at(*self._restored()).curvature
        return residual_table(self, at.problem.model, *table_residuals(at))

    @in_float64
    def likelihood(self, *, engine: str = "auto") -> Likelihood:
        return super().likelihood(engine=engine) if engine == "dense" else table_likelihood(*self._restored(engine))

    def _restored(
        self, engine: str = "auto", *, prune: bool = True, **options: Any
    ) -> tuple[LowRankProblem, np.ndarray]:
        """Return the problem, and the estimates as a table of it. `options` are those of `build_low_rank`."""
        table, terms = self.estimates.table, self.estimates.terms
        held = {term.block.name: table * term.block.mask(table.shape) for term in terms if term.held}
        problem = prepare_problem(build_model(self.inputs, prune=prune), engine, held, **options)
        return problem, table / problem.units
