"""The spectral form for many traits: complete records, and one random term, which may have specific variances.

In the relationship's eigenvectors each block d G + E is a diagonal plus a few components. The Woodbury identity then
turns an evaluation into matrix products over blocks and traits.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgen.core.shapes import pytree, static
from jaxgen.core.types import AnyArray, Leaf
from jaxgen.numerics import small
from jaxgen.reml.engines.low_rank.base import (
    LowRankEngine,
    Solved,
    outside_of_leverage,
    pair_products,
    weighted_squares,
)
from jaxgen.reml.engines.spectral import Spectral


class Blocks(NamedTuple):
    weights: Array  # (blocks, k), or (1, k) where only the residual has specific variances
    covariance: Array  # (blocks, features, features): of the features, given the records


@pytree
class LowRankSpectral(LowRankEngine):
    """`axes` is the spectral engine of one trait. The first `rank` features are the random term's."""

    axes: Spectral
    deviations: Leaf  # (k,)
    constant: Leaf
    rank: int = static()
    n_features: int = static()

    def arrange(self, records: AnyArray) -> AnyArray:
        return self.axes.arrange(records / self.deviations).T

    def without_records(self) -> "LowRankSpectral":
        return replace(self, axes=self.axes.without_records())

    def factorise(self, table: Array, y: Array) -> Solved:
        (loadings, _), live, roots = self.split(table), self.axes.live, jnp.sqrt(self._scales() + 1e-200)
        weights, both = self._weights(table), roots[:, :, None] * roots[:, None, :]
        white = small.inverse_cholesky(weighted_squares(weights, loadings) * both + np.eye(self.n_features))
        scores = small.times(white.mT, small.times(white, ((weights * y) @ loadings * roots)[..., None]))[..., 0]
        features = scores * roots * live[:, None]
        errors = (y - features @ loadings.T) * live[:, None]
        each = small.logdet_from_inverse_factor(white) + (scores**2).sum(1) - jnp.log(weights).sum(1)
        value = self.constant + each @ live + (weights * errors**2).sum()
        return Solved(value, weights * errors, features, Blocks(weights, small.times(white.mT, white) * both))

    def envelope(self, table: Array, y: Array, state: Solved) -> Array:
        (loadings, _), live, weights = self.split(table), self.axes.live, self._weights(table)
        spread = (weighted_squares(weights, loadings) * state.rest.covariance).sum((1, 2))
        squares = (weights * (y - state.features @ loadings.T) ** 2).sum(1)
        return (squares + spread - jnp.log(weights).sum(1)) @ live

    def own_envelope(self, table: Array, y: Array, state: Solved) -> Array:
        """The scales reach V as L S L'. Through their roots, as in `factorise`, a zero would lose its digits."""
        loadings, (weights, covariance) = self.split(table)[0], state.rest
        known = weighted_squares(weights, loadings)
        on_scales = small.diagonal(known - known @ covariance @ known) - (state.py @ loadings) ** 2
        on_variances = weights * (1 - weights * (covariance.reshape(len(y), -1) @ pair_products(loadings).T))
        through = (on_scales * self._scales()).sum(1) + ((on_variances - state.py**2) * self._variances(table)).sum(1)
        return self.constant + through @ self.axes.live

    def project(self, table: Array, state: Solved, columns: Array) -> Array:
        (loadings, _), (weights, covariance) = self.split(table), state.rest
        features = small.times(covariance, ((weights * columns) @ loadings)[..., None])[..., 0]
        return weights * self.axes.live[:, None] * (columns - features @ loadings.T)

    def related(self, py: Array) -> None:
        return None

    def covariance_times(self, table: Array, py: Array, related: None) -> Array:
        loadings = self.split(table)[0]
        return (py @ loadings * self._scales()) @ loadings.T + py * self._variances(table)

    def own_information(self, table: Array, state: Solved, gradient: Array) -> tuple[Array, Array, Array]:
        (loadings, specific), live, (weights, covariance) = self.split(table), self.axes.live, state.rest
        leverage = weights * (covariance.reshape(len(live), -1) @ pair_products(loadings).T)
        precision = weights * jnp.clip(1 - leverage, 1e-8) * live[:, None]
        scales = jnp.stack([self.axes.eigenvalues, jnp.ones(len(live))], 1)[:, -specific.shape[1] :]
        on_loadings = 2 * weighted_squares((weights * outside_of_leverage(leverage)).T, state.features)
        return on_loadings, weighted_squares(precision.T**2, scales), live @ leverage / live.sum()

    def simulate(self, key: Array, table: Array) -> Array:
        (loadings, _), (first, second), live = self.split(table), jax.random.split(key), self.axes.live
        features = jnp.sqrt(self._scales()) * jax.random.normal(first, (len(live), self.n_features))
        own = jnp.sqrt(self._variances(table)) * jax.random.normal(second, (len(live), len(table)), jnp.float32)
        return (features @ loadings.T + own) * live[:, None]

    def _scales(self) -> Array:
        """Return each feature's variance in each block."""
        return jnp.where(np.arange(self.n_features) < self.rank, self.axes.eigenvalues[:, None], 1.0)

    def _variances(self, table: Array) -> Array:
        specific = self.split(table)[1].T
        return specific if len(specific) == 1 else self.axes.eigenvalues[:, None] * specific[0] + specific[1]

    def _weights(self, table: Array) -> Array:
        return 1 / self._variances(table)
