"""The spectral form for refits, with the blocks pooled at a few eigenvalues.

The likelihood sees the records only through sums of f(d_i) y_i y_i' over the blocks. Tied eigenvalues pool exactly, as
a balanced design's mean squares do. Otherwise every such f is analytic in log d within pi of the real line, whatever
the covariances, so interpolation at a few dozen Chebyshev nodes gives it to rounding error (Trefethen 2013, ch. 8).
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from jaxgen.core.shapes import padded, pytree
from jaxgen.numerics import small
from jaxgen.numerics.algebra import unvech
from jaxgen.reml.covariance.parameters import Covariances
from jaxgen.reml.engines.base import FixedSolution
from jaxgen.reml.engines.spectral import Spectral, State, Sums

TIED = 1e-12  # of the largest eigenvalue
DIGITS = 11
LEAST_GAIN = 3  # blocks for each node


@pytree
class Pooled(Spectral):
    """`eigenvalues` are the nodes, and `live` counts the blocks that each stands for. y is (nodes, k, k)."""

    weights: Array  # (blocks, nodes)

    def pool(self, y: Array) -> Array:
        """From the spectral engine's records (k, blocks) to their weighted sums of squares and products."""
        sums = jnp.concatenate([(y[trait] * y[trait:]) @ self.weights for trait in range(len(y))])
        return sums.T[:, unvech(np.arange(len(sums)))]

    def factorise(self, covariances: Covariances, y: Array) -> State:
        total, vectors, shares, variances = self._canonical(covariances)
        w = small.inverse_cholesky(total)
        basis, precision = small.times(vectors.T, w), 1 / variances.T
        squares = small.times_transpose(small.times(basis, y), basis) * precision[:, :, None] * precision[:, None]
        counted, nodes = precision * self.live[:, None], self.eigenvalues
        parts = (
            precision[:, :, None, None] * squares[:, None],
            counted[:, :, None] * precision[:, None],
            squares,
            counted,
        )
        powers = jnp.stack([jnp.ones(len(nodes)), nodes, nodes**2])
        sums = Sums(*(jnp.moveaxis(jnp.tensordot(powers, part, 1), 0, -1) for part in parts))
        nothing = jnp.zeros((len(w), 0))  # of each block
        return self._state(w, basis, shares, nothing, nothing, sums, (self.live[:, None] * jnp.log(variances.T)).sum())

    def envelope(self, covariances: Covariances, y: Array, state: State) -> Array:
        """In the covariances alone, which is all that a search needs."""
        return self._trace(covariances, state)

    def fixed_effects(self, covariances: Covariances, y: Array, state: State) -> FixedSolution:
        """A refit has none."""
        return FixedSolution(jnp.zeros(0), jnp.zeros((0, 0)))


def make_pooled(engine: Spectral) -> Pooled | None:
    """Return None where there are too few blocks to gain by it."""
    live = np.asarray(engine.live) > 0
    nodes, weights = _interpolation(np.asarray(engine.eigenvalues)[live])
    count = -(-len(nodes) // 8) * 8
    if LEAST_GAIN * count > len(live):
        return None
    whole = np.zeros((len(live), count))
    whole[live, : len(nodes)] = weights
    arrays: Any = np.zeros((0, count)), padded(nodes, count, 1.0), whole.sum(0), np.zeros((0, count)), engine.constant
    return Pooled(*arrays, whole)  # type: ignore[call-arg, arg-type]


def _interpolation(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes, and weights (values, nodes) that give f at the `values` from f at the nodes."""
    tied, order = TIED * values.max(), np.argsort(values)
    group = np.empty(len(values), int)
    group[order] = np.cumsum(np.diff(values[order], prepend=values.min()) > tied)
    positive = values > tied
    logs = np.log(values[positive]) if positive.any() else np.zeros(1)
    middle, reach = (logs.max() + logs.min()) / 2, np.ptp(logs) / 2
    needed = int(DIGITS * np.log(10) / np.arcsinh(np.pi / max(reach, 1e-9))) + 3
    if group.max() <= needed:
        return np.bincount(group, values) / np.bincount(group), np.eye(group.max() + 1)[group]
    points, weights = chebyshev.chebpts1(needed), np.zeros((len(values), needed + 1))
    at_values, at_points = (chebyshev.chebvander(x, needed - 1) for x in ((logs - middle) / reach, points))
    weights[positive, 1:], weights[~positive, 0] = np.linalg.solve(at_points.T, at_values.T).T, 1
    return np.r_[values.min(), np.exp(middle + reach * points)], weights
