"""The sparse equations in scores, for traits that are independent given them.

The residual's components are scores too, with a level for each record. What a record adds to C is then a sum over its
observed traits, which for all records is one matrix product. The small fixed effects border C as dense columns, k for
each. Their own equations are dense, and are the one part whose cost grows faster than the number of traits.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgen.core.shapes import pytree, static, whole
from jaxgen.numerics import dense, small
from jaxgen.numerics.sparse import factor as sparse
from jaxgen.numerics.sparse.plan import Plan
from jaxgen.numerics.sparse.sweep import add_at, take
from jaxgen.reml.engines.equations import MOST_UNROLLED, Prior
from jaxgen.reml.engines.low_rank.base import weighted_squares
from jaxgen.reml.engines.low_rank.large_factors import LargeFactors, TilePairs

NUMBERS_AT_ONCE = 1 << 21


class Posterior(NamedTuple):
    """Of the scores and fixed effects. Sums run over each trait's records, by their weights."""

    value: Array  # the deviance, without its constant
    fixed: Array  # (n, k): X b
    features: Array  # (n, features)
    feature_spread: Array  # (k, features, features): the sum of the features' covariance
    shared_spread: Array  # (k, features): of their covariance with X b
    fixed_spread: Array  # (k,): of the variance of X b
    factor: sparse.Factor
    selected: Array  # (slots, tile, tile): C^-1 on the pattern of the factor
    regression: Array  # (places, tile, c): C^-1 Z'R^-1 times the border
    border_covariance: Array  # (c, c)
    border: Array  # (c,)
    solution: Array  # (places, tile)


@pytree
class ScoreEquations:
    plan: Plan
    nodes: Array  # (n, nodes): the places of each record's scores
    pairs: TilePairs  # (n, nodes, nodes)
    transfer: Array  # (n, nodes * tile, features): a record's features from its scores
    prior: Prior
    ridge: Array = whole()  # (places, tile)
    weights: Array  # (n, k); 0 where missing
    border: Array  # (n, width, k)
    unused: Array = whole()  # (c,)
    large: LargeFactors | None
    tile: int = static()

    def factorise(self, loadings: Array, variances: Array, y: Array) -> Posterior:
        tiles, rhs, within = self._assembled(loadings, variances, y)
        factor, weighted = sparse.factorise(self.plan, tiles), (self.weights / variances)[:, None] * self.border
        z = sparse.whiten(self.plan, factor, rhs)
        gram, solved = (flat := z.reshape(-1, z.shape[-1])).T @ flat, sparse.finish_solve(self.plan, factor, z)
        corner = dense.cholesky(self._corner(within) - gram[:-1, :-1])
        covariance, regression = dense.inverse(corner), solved[..., :-1]
        border = covariance @ ((weighted * y[:, None]).sum(0).ravel() - gram[:-1, -1])
        solution = solved[..., -1] - regression @ border

        features, fixed = (part[..., 0] for part in self._fitted(solution[..., None], border[:, None]))
        logdets = (self.weights > 0).sum(0) @ jnp.log(variances) + factor.logdet + dense.logdet(corner)
        selected = sparse.selected_inverse(self.plan, factor)
        spreads: tuple[Array, Array, Array] = self._spreads(selected, regression, covariance, within * variances)
        value = logdets + self._quadratic(variances, y - fixed - features @ loadings.T, solution)
        return Posterior(value, fixed, features, *spreads, factor, selected, regression, covariance, border, solution)

    def envelope(self, loadings: Array, variances: Array, y: Array, found: Posterior) -> Array:
        """The expected deviance of the records given the scores and fixed effects, as in the EM algorithm."""
        squares = (self.weights * (y - found.fixed - found.features @ loadings.T) ** 2).sum(0) + found.fixed_spread
        squares += (loadings * (2 * found.shared_spread + (found.feature_spread * loadings[:, None]).sum(-1))).sum(1)
        return (self.weights > 0).sum(0) @ jnp.log(variances) + (squares / variances).sum()

    def own_envelope(self, loadings: Array, variances: Array, y: Array, found: Posterior) -> Array:
        """The trace of the whole equations times their inverse, border and all, and y'Py at its minimum."""
        tiles, rhs, within = self._assembled(loadings, variances, y)
        carried = found.regression @ found.border_covariance
        inverse = found.selected + sparse.outer(self.plan, carried, found.regression)
        trace = sparse.inner(self.plan, inverse, tiles) - 2 * (carried * rhs[..., :-1]).sum()
        trace += (found.border_covariance * self._corner(within)).sum()
        features, fixed = (part[..., 0] for part in self._fitted(found.solution[..., None], found.border[:, None]))
        return trace + self._quadratic(variances, y - fixed - features @ loadings.T, found.solution)

    def project(self, loadings: Array, variances: Array, found: Posterior, columns: Array) -> Array:
        """Return P times each of `columns` (c, n, k)."""
        weights = self.weights / variances
        weighted = weights * columns
        rhs = self._collect(small.times(self.transfer, jnp.moveaxis(weighted @ loadings, 0, -1), unroll=MOST_UNROLLED))
        if self.large is not None:
            rhs = self.large.collect(rhs, jnp.moveaxis(weighted, 0, -1))
        on_border = (self.border * weighted[:, :, None]).sum(1).reshape(len(columns), -1).T
        solution, border = self.solve(found, rhs, on_border)
        fixed = (self.border * border.T.reshape(len(columns), 1, *self.border.shape[1:])).sum(2)
        if self.large is not None:
            fixed += jnp.moveaxis(self.large.on_records(solution), -1, 0)
        return weights * (columns - fixed - jnp.moveaxis(self._features(solution), -1, 0) @ loadings.T)

    def solve(self, found: Posterior, rhs: Array, on_border: Array) -> tuple[Array, Array]:
        """Solve the whole equations for right-hand sides (places, tile, c) and (border, c)."""
        border = found.border_covariance @ (on_border - jnp.tensordot(found.regression, rhs, ((0, 1), (0, 1))))
        solved = sparse.finish_solve(self.plan, found.factor, sparse.whiten(self.plan, found.factor, rhs))
        return solved - found.regression @ border, border

    def _assembled(self, loadings: Array, variances: Array, y: Array) -> tuple[Array, Array, Array]:
        """Return C, its right-hand sides for the border and y, and X'R^-1 X within each trait (width, width, k)."""
        weights, (n, width, k) = self.weights / variances, self.border.shape
        rows, weighted = self.transfer @ loadings.T, weights[:, None] * self.border
        parts = (rows[:, :, None] * weighted[:, None]).reshape(n, -1, width * k)
        own = small.times(self.transfer, ((weights * y) @ loadings)[..., None], unroll=MOST_UNROLLED)
        rhs = self._collect(jnp.concatenate([parts, own], axis=-1))
        if self.large is not None:
            rhs = self.large.collect_border(rhs, weighted)
            rhs = rhs.at[..., -1:].set(self.large.collect(rhs[..., -1:], (weights * y)[..., None]))
        return self._tiles(loadings, weights, rows), rhs, (weighted[:, :, None] * self.border[:, None]).sum(0)

    def _corner(self, within: Array) -> Array:
        width, _, k = within.shape
        return (within[:, None] * jnp.eye(k)[:, None, :]).reshape(width * k, -1) + jnp.diag(self.unused)

    def _quadratic(self, variances: Array, errors: Array, solution: Array) -> Array:
        """As a sum of squares, y'Py keeps its digits when a specific variance is nearly zero."""
        of_scores = self.prior.quadratic(solution) + (self.ridge * solution**2).sum()
        return (self.weights / variances * errors**2).sum() + of_scores

    def _tiles(self, loadings: Array, weights: Array, rows: Array) -> Array:
        (n, nodes), tiles = self.nodes.shape, self.prior.tiles(self.plan, self.ridge)
        own = self.transfer @ weighted_squares(weights, loadings) @ self.transfer.mT
        tiles = self.pairs.add(tiles, own.reshape(n, nodes, self.tile, nodes, self.tile).transpose(0, 1, 3, 2, 4))
        return tiles if self.large is None else self.large.add(tiles, weights, rows)

    def _spreads(
        self, selected: Array, regression: Array, covariance: Array, within: Array
    ) -> tuple[Array, Array, Array]:
        (n, width, k), trait = self.border.shape, np.arange(self.border.shape[-1])
        features, shared, large = self.errors_by_record(selected, regression, covariance)
        fixed = (covariance.reshape(width, k, width, k)[:, trait, :, trait] * jnp.moveaxis(within, -1, 0)).sum((1, 2))
        fixed += 0.0 if self.large is None else (self.weights * large).sum(0)
        features = (self.weights.T @ features.reshape(n, -1)).reshape(k, *features.shape[1:])
        return features, (self.weights[:, None] * shared).sum(0).T, fixed

    def errors_by_record(
        self, selected: Array, regression: Array, covariance: Array
    ) -> tuple[Array, Array, Array | float]:
        """Return the features' covariance (n, f, f), that with X b (n, f, k), and large factors' part of Var(X b).

        The error of the scores is one part that C^-1 gives, less `regression` times the error of the border.
        """
        (n, width, k), trait = self.border.shape, np.arange(self.border.shape[-1])
        own = self.pairs.read(selected).transpose(0, 1, 3, 2, 4).reshape(n, self.transfer.shape[1], -1)
        slopes = self._features(regression)
        moved = slopes @ covariance
        features = self.transfer.mT @ own @ self.transfer + moved @ slopes.mT
        shared = -(moved.reshape(n, -1, width, k) * self.border[:, None]).sum(2)
        if (large := self.large) is not None:
            carried = regression @ covariance

            def through_border(record: tuple[Array, ...]) -> tuple[Array, Array]:
                one = replace(large, places=record[0], values=record[1])
                slope, change = one.on_records(regression), one.on_records(carried)
                direct = (change.reshape(k, width, k)[trait, :, trait] * record[3].T).sum(1)
                return record[2] @ slope.T, (change * slope).sum(1) - 2 * direct

            at_once = max(1, NUMBERS_AT_ONCE // (large.values.shape[1] * width * k * k))
            more = lax.map(through_border, (large.places, large.values, moved, self.border), batch_size=min(n, at_once))
            with_scores, alone = large.covariances(selected)
            return features, shared + more[0] + self.transfer.mT @ with_scores, more[1] + alone
        return features, shared, 0.0

    def _collect(self, parts: Array) -> Array:
        """From each record's (n, nodes * tile, c) to (places, tile, c)."""
        each = self.tile, parts.shape[-1]
        return add_at(jnp.zeros((self.plan.places, *each)), self.nodes, parts.reshape(*self.nodes.shape, *each))

    def _features(self, solutions: Array) -> Array:
        """From (places, tile, c) to (n, features, c)."""
        own = take(solutions, self.nodes).reshape(len(self.nodes), -1, solutions.shape[-1])
        return small.times(self.transfer.mT, own, unroll=MOST_UNROLLED)

    def _fitted(self, solutions: Array, border: Array) -> tuple[Array, Array]:
        fixed = (self.border[..., None] * border.reshape(*self.border.shape[1:], -1)).sum(1)
        return self._features(solutions), fixed if self.large is None else fixed + self.large.on_records(solutions)
