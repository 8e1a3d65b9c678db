"""The likelihood of many traits as a function of a flat vector, with no rotation left free."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import qr

from jaxgen.core.shapes import pytree, static, with_whole_numbers
from jaxgen.core.types import Leaf
from jaxgen.numerics import small
from jaxgen.reml.covariance.loadings import LoadingBlock, with_roots, with_variances
from jaxgen.reml.engines.low_rank.base import LowRankEngine
from jaxgen.reml.estimation.given import Given, as_loadings
from jaxgen.reml.estimation.likelihood import Likelihood
from jaxgen.reml.estimation.low_rank.curvature import Scaling
from jaxgen.reml.estimation.low_rank.problem import LowRankProblem
from jaxgen.reml.estimation.low_rank.refit import MOST_EVALUATIONS, TableRefitter
from jaxgen.reml.estimation.low_rank.search import evaluate_at


@pytree
class TableObjective:
    """The parameters are the `cells` of a table of roots. On a term's `pivots`, its loadings are lower triangular."""

    engine: LowRankEngine
    base: Leaf  # (k, columns): the given values, and zero elsewhere
    cells: Leaf  # (p,) in the flat table
    pivots: tuple[Leaf, ...]  # per block, (rank,) or with none if it is held
    units: Leaf
    scaling: Scaling
    blocks: tuple[LoadingBlock, ...] = static()

    def deviance(self, theta: Array, y: Array) -> Array:
        return self.engine.deviance(self._table(theta), y)

    criterion = deviance

    @property
    def terms(self) -> tuple[str, ...]:
        return tuple(block.name for block in self.blocks)

    def penalty_at(self, theta: Array) -> Array:
        return jnp.zeros(())

    def named(self, theta: Array) -> dict[str, Array]:
        return {block.name: jnp.asarray(block.matrix(self._table(theta) * self.units)) for block in self.blocks}

    def maximum(self, start: Array, y: Array, max_evaluations: int | None) -> Array:
        """Return the parameters at the maximum; NaN if the search did not converge."""
        refitter = TableRefitter(self.engine, self._roots(start), self.scaling)
        return self._parameters(refitter.search(y, 1e-10, max_evaluations or MOST_EVALUATIONS)[0])

    def readable(self, covariances: Given) -> Given:
        return {
            block.name: as_loadings(block.name, covariances[block.name], block.rank, block.specific is not None)
            for block in self.blocks
            if block.name in covariances
        }

    def point_at(self, start: Array, covariances: Given) -> Array:
        table = self._table(start) * self.units
        for block in self.blocks:
            if (own := covariances.get(block.name)) is not None:
                table = table.at[block.cells].set(own.common)
                table = table if block.specific is None else table.at[block.rows, block.specific].set(own.specific)
        return table / self.units

    def parameters_of(self, start: np.ndarray, covariances: Given) -> np.ndarray:
        table = np.asarray(self.point_at(jnp.asarray(start), self.readable(covariances)))
        return np.asarray(self._parameters(jnp.asarray(with_roots(table, self.engine.n_features))))

    def parameter_names(self) -> list[str]:
        names = np.empty(self.base.shape, object)
        for block in self.blocks:
            names[block.cells] = [
                [f"{block.name}.loadings[{row}, {column}]" for column in range(block.width)]
                for row in range(block.order)
            ]
            if block.specific is not None:
                names[block.rows, block.specific] = [f"{block.name}.specific[{row}]" for row in range(block.order)]
        return names.ravel()[np.asarray(self.cells)].tolist()

    def _parameters(self, roots: Array) -> Array:
        """Turn each term's loadings to be lower triangular on its pivots."""
        for block, pivots in zip(self.blocks, self.pivots, strict=True):
            if len(pivots):
                corner = (loadings := roots[block.cells])[pivots]
                roots = roots.at[block.cells].set(loadings @ (small.inverse_cholesky(corner @ corner.T) @ corner).T)
        return roots.ravel()[self.cells]

    def _roots(self, theta: Array) -> Array:
        return jnp.ravel(self.base).at[self.cells].set(theta).reshape(self.base.shape)

    def _table(self, theta: Array) -> Any:
        return with_variances(self._roots(theta), self.engine.n_features)


def table_likelihood(problem: LowRankProblem, table: np.ndarray) -> Likelihood:
    model, table, free, pivots = problem.model, table.copy(), problem.free.copy(), []
    for block in problem.blocks:
        turn, triangle, order = qr(table[block.cells].T, pivoting=True, mode="economic")
        pivots.append(order[: block.rank * (block.name not in problem.held)])
        if len(pivots[-1]):
            table[block.cells] = table[block.cells] @ turn * np.where(np.diag(triangle) < 0, -1, 1)
            free[block.cells[0][pivots[-1]], block.cells[1][pivots[-1]]] = np.tri(block.rank, dtype=bool)
    roots, scaling = with_roots(table, problem.features), evaluate_at(problem, table).curvature.scaling()
    objective = TableObjective(
        with_whole_numbers(problem.engine),
        roots * ~problem.free,
        np.flatnonzero(free),
        tuple(pivots),
        problem.units,
        scaling,
        problem.blocks,
    )
    return Likelihood(roots[free], model.y, model.rows, objective, model.fixed.matrix @ problem.fixed, model.traits)
