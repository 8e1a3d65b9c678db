"""The fixed effects that are eliminated exactly from the iterative equations: the largest factor, and the border."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgen.core.shapes import pytree, whole
from jaxgen.numerics import small
from jaxgen.numerics.sparse.sweep import add_at, take
from jaxgen.relatives.scores.priors import Pivots, tile_times


class Fixed(NamedTuple):
    """Effects, or sums of records, with a last axis over columns."""

    factor: Array  # (levels, k, columns)
    border: Array  # (width * k, columns)


class Elimination(NamedTuple):
    """X'R^-1 X, factorised with the factor first."""

    inverse: Array  # (levels, k, k)
    slopes: Array  # (levels, k, width * k): of the border's columns on the factor's
    white: Array  # the inverse Cholesky factor of what is left of the border
    logdet: Array

    def solve(self, sums: Fixed) -> Fixed:
        """Return (X'R^-1 X)^-1 `sums`."""
        border = self.white.T @ (self.white @ (sums.border - _inner(self.slopes, sums.factor)))
        return Fixed(tile_times(self.inverse, sums.factor) - jnp.tensordot(self.slopes, border, 1), border)


@pytree
class FixedRows:
    """The design X of some records."""

    levels: Array | None  # (n,); None if no factor is large
    values: Array  # (n, k): the factor's design, zero where a trait lacks the level
    border: Array  # (n, width, k)

    def collect(self, w: Array, onto: Fixed) -> Fixed:
        """Add X'w, for w (n, k, columns)."""
        if self.border.shape[1] <= small.UNROLLED_PRODUCT:
            border = jnp.stack([(column[..., None] * w).sum(0) for column in self.border.swapaxes(0, 1)])
        else:
            border = jnp.einsum("nwk,nkc->wkc", self.border, w)
        return Fixed(
            self.by_level(self.values[..., None] * w, onto.factor), onto.border + border.reshape(onto.border.shape)
        )

    def spread(self, effects: Fixed) -> Array:
        """Return X b, (n, k, columns)."""
        _, width, k = self.border.shape
        border = effects.border.reshape(width, k, -1)
        if width <= small.UNROLLED_PRODUCT:
            total = sum((self.border[:, at, :, None] * border[at] for at in range(width)), jnp.zeros(()))
        else:
            total = jnp.einsum("nwk,wkc->nkc", self.border, border)
        return total if self.levels is None else total + self.values[..., None] * take(effects.factor, self.levels)

    def by_level(self, rows: Array, onto: Array) -> Array:
        return onto if self.levels is None else add_at(onto, self.levels, rows)


@pytree
class Absorbed:
    rows: FixedRows
    unused_levels: Array = whole()  # (levels, k), 1 for an equation that nothing touches
    unused: Array = whole()  # (width * k,) the same, of the border

    def nothing(self, columns: int) -> Fixed:
        return Fixed(jnp.zeros((*self.unused_levels.shape, columns)), jnp.zeros((len(self.unused), columns)))

    def eliminate(self, precision: Array) -> Elimination:
        """`precision` (n, k, k) is each record's R^-1."""
        rows, (n, k) = self.rows, self.rows.values.shape
        weighted = (precision[:, :, None, :] * rows.border[:, None]).reshape(n, k, -1)
        crossed = rows.collect(weighted, self.nothing(len(self.unused)))
        own = rows.values[:, :, None] * precision * rows.values[:, None, :]
        pivots = Pivots.of(rows.by_level(own, self.unused_levels[:, :, None] * jnp.eye(k)))
        slopes = tile_times(pivots.inverse, crossed.factor)
        white = small.inverse_cholesky(crossed.border - _inner(crossed.factor, slopes) + jnp.diag(self.unused))
        logdet = small.logdet(pivots.matrix).sum() + small.logdet_from_inverse_factor(white)
        return Elimination(pivots.inverse, slopes, white, logdet)


def _inner(a: Array, b: Array) -> Array:
    return jnp.tensordot(a, b, ((0, 1), (0, 1)))
