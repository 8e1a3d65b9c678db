"""Fixed factors with many levels, inside the equations of many traits.

Given the scores the traits are independent. So a level's effect on one trait is linked to the scores of its records,
and to no other trait: a record adds one row of tiles for each run of traits, and not a square of them.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgen.core.shapes import pytree, static
from jaxgen.numerics import small
from jaxgen.numerics.sparse.sweep import add_at, take


@pytree
class TilePairs:
    """The slots of pairs of places. Only a pair on or below the diagonal has one, so the others are flipped."""

    slots: Array
    flipped: Array
    halves: Array  # 2; but 0 where a node is absent, and 1 where the pair also stands the other way round

    def add(self, tiles: Array, values: Array) -> Array:
        return add_at(tiles, self.slots, self._turned(values) * (0.5 * self.halves.astype(float))[..., None, None])

    def read(self, tiles: Array) -> Array:
        return self._turned(take(tiles, self.slots)) * (self.halves > 0)[..., None, None]

    def _turned(self, values: Array) -> Array:
        return jnp.where(self.flipped[..., None, None], values.mT, values)


@pytree
class LargeFactors:
    """A record has f entries of the fixed design. The traits of each are cut into pieces of one tile."""

    places: Array  # (n, f, pieces)
    values: Array  # (n, f, k)
    with_scores: TilePairs  # (n, f, pieces, nodes)
    among: TilePairs  # (n, f, f, pieces)
    tile: int = static()

    def add(self, tiles: Array, weights: Array, rows: Array) -> Array:
        """Add to C, for `weights` (n, k) and the loadings `rows` (n, nodes * tile, k) of each record's scores."""
        weighted, values = self._pieces(self.values * weights[:, None]), self._pieces(self.values)
        loadings = self._pieces(rows).reshape(len(rows), -1, self.tile, *values.shape[2:]).transpose(0, 3, 1, 4, 2)
        tiles = self.with_scores.add(tiles, weighted[:, :, :, None, :, None] * loadings[:, None])
        return self.among.add(tiles, (weighted[:, :, None] * values[:, None])[..., None] * np.eye(self.tile))

    def collect(self, into: Array, columns: Array) -> Array:
        """Add X' times `columns` (n, k, c) to right-hand sides (places, tile, c)."""
        parts = self._pieces((self.values[..., None] * columns[:, None]).swapaxes(2, 3))
        return add_at(into, self.places, jnp.moveaxis(parts, 2, -1))

    def collect_border(self, into: Array, border: Array) -> Array:
        """The same for the weighted `border` (n, width, k), whose column v * k + t is zero outside trait t."""
        (_, width, k), trait = border.shape, np.arange(border.shape[-1])
        places, columns = self.places[:, :, None, trait // self.tile], np.arange(width)[:, None] * k + trait
        return into.at[places, trait % self.tile, columns].add(self.values[:, :, None] * border[:, None])

    def on_records(self, solutions: Array) -> Array:
        """Return X times solutions (places, tile, c), as (..., k, c). It also serves the arrays of one record."""
        own = take(solutions, self.places).reshape(*self.places.shape[:-1], -1, solutions.shape[-1])
        return (self.values[..., None] * own[..., : self.values.shape[-1], :]).sum(-3)

    def covariances(self, selected: Array) -> tuple[Array, Array]:
        """From C^-1, return the covariance of X b with the scores (n, nodes * tile, k), and its own variance (n, k)."""
        values, k = self._pieces(self.values), self.values.shape[-1]
        cross = (self.with_scores.read(selected) * values[:, :, :, None, :, None]).sum(1).transpose(0, 2, 4, 1, 3)
        own = (small.diagonal(self.among.read(selected)) * values[:, :, None] * values[:, None]).sum((1, 2))
        n, stride = len(values), values.shape[2] * self.tile
        return cross.reshape(n, -1, stride)[..., :k], own.reshape(n, stride)[:, :k]

    def _pieces(self, values: Array) -> Array:
        """From (..., k) to (..., pieces, tile)."""
        whole = jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % self.tile)])
        return whole.reshape(*values.shape[:-1], -1, self.tile)
