"""Sparse precisions of scores, each with a factorisation that takes in the data's information and makes no fill.

Scores are (size, m, columns), for m components. `known` (size, m, m) is the data's information on each level. The
preconditioner M = L' diag(pivots) L stands for the precision plus that information.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgen.core.shapes import SMALL, pytree, size_class, static, whole
from jaxgen.numerics import small
from jaxgen.numerics.sparse.sweep import NOWHERE, add_at, take, window
from jaxgen.relatives.relationship import PedigreeRelationship

MOST_UNROLLED = 8
STEP_COST = 48  # of one more step of a sweep, in individuals
WIDTHS = 2 ** np.arange(3, 13)


class Pivots(NamedTuple):
    matrix: Array  # (size, m, m)
    inverse: Array

    @classmethod
    def of(cls, matrix: Array) -> "Pivots":
        white = small.inverse_cholesky(matrix)
        return cls(matrix, tile_times(white.mT, white))


def tile_times(tiles: Array, columns: Array) -> Array:
    return small.times(tiles, columns, unroll=MOST_UNROLLED)


@pytree
class Independent:
    """Scores of unit variance. Where `ridge` (size, m) is given it is their precision, and 0 makes one fixed."""

    size: int = static()
    ridge: Array | None = whole(default=None)

    logdet = 0.0  # of the covariance

    def precision_times(self, x: Array) -> Array:
        return x if self.ridge is None else self.ridge[..., None] * x

    def covariance_times(self, x: Array) -> Array:
        return x

    def colour(self, noise: Array) -> Array:
        """Turn white noise into a draw of the scores."""
        return noise

    def factorise(self, known: Array) -> Pivots:
        return Pivots.of(known + self.precision_times(jnp.eye(known.shape[-1])))

    def solve(self, pivots: Pivots, r: Array) -> Array:
        """Return M^-1 r."""
        return tile_times(pivots.inverse, r)

    def probe(self, pivots: Pivots, signs: Array) -> Array:
        """Turn white noise into columns of covariance M."""
        return tile_times(small.cholesky(pivots.matrix), signs)

    def quadratic(self, pivots: Pivots, x: Array) -> Array:
        """Return x'Mx, summed over the columns."""
        return (x * tile_times(pivots.matrix, x)).sum()

    def variances(self, pivots: Pivots) -> Array:
        """Return about the diagonal tiles of M^-1."""
        return pivots.inverse


@pytree
class Lineage:
    """A pedigree in steps of one width, with parents in earlier steps. Spare places hold unrelated founders.

    M eliminates the youngest first, and drops the link that an offspring makes between its parents. Its methods are
    those of `Independent`.
    """

    parents: Array  # (steps, 2, width); NOWHERE for an unknown one, which reads the last place: spare, and zero
    mendelian: Array  # (steps, width)

    @property
    def size(self) -> int:
        return self.mendelian.size

    @property
    def logdet(self) -> Array:
        return jnp.log(self.mendelian).sum()

    def precision_times(self, x: Array) -> Array:
        """A^-1 x, by Henderson's (1976) rules. A step at a time stays in the cache."""

        def step(total: Array, now: tuple[Array, ...]) -> tuple[Array, None]:
            first, parents, mendelian = now
            sampling = (window(x, first, len(mendelian)) - _of_parents(x, parents) / 2) * (1 / mendelian)[:, None, None]
            return _to_parents(_written(total, sampling, first), parents, -sampling / 2), None

        return lax.scan(step, jnp.zeros(x.shape), (self._firsts, self.parents, self.mendelian))[0]

    def covariance_times(self, x: Array) -> Array:
        """A x (Colleau 2002)."""
        return self._down(self._variance, self._up(self._variance, x.reshape(len(x), 1, -1))).reshape(x.shape)

    def colour(self, noise: Array) -> Array:
        scaled = noise.at[-1].set(0).reshape(len(noise), 1, -1) * lax.rsqrt(self._variance)
        return self._down(self._variance, scaled).reshape(noise.shape)

    def factorise(self, known: Array) -> Pivots:
        eye = jnp.eye(known.shape[-1])

        def pass_up(own: Array, parents: Array, mendelian: Array) -> Array:
            # A selfed parent is its own mate, so that link is kept.
            share = jnp.where(parents[0] == parents[1], 0.5, 0.25)[:, None, None]
            return share * tile_times(own, Pivots.of(eye + mendelian * own).inverse)

        return Pivots.of(
            self._sweep_up(known, pass_up, self.parents, self._in_steps(self._variance)) + eye / self._variance
        )

    def solve(self, pivots: Pivots, r: Array) -> Array:
        return self._down(pivots.inverse, self._up(pivots.inverse, r))

    def probe(self, pivots: Pivots, signs: Array) -> Array:
        own = tile_times(small.cholesky(pivots.matrix), signs.at[-1].set(0))
        return _to_parents(own, self._all_parents, -tile_times(pivots.inverse, own) / (2 * self._variance))

    def quadratic(self, pivots: Pivots, x: Array) -> Array:
        pull = _of_parents(x, self._all_parents) / (2 * self._variance)
        return (x * (tile_times(pivots.matrix, x) - 2 * pull) + pull * tile_times(pivots.inverse, pull)).sum()

    def variances(self, pivots: Pivots) -> Array:
        """The errors of two parents are taken as independent, as by Tier & Meyer (2004)."""

        def inherit(of_parents: Array, inverse: Array, parents: Array, mendelian: Array) -> Array:
            share = jnp.where(parents[0] == parents[1], 0.5, 0.25)[:, None, None] / mendelian**2
            return inverse + share * tile_times(tile_times(inverse, of_parents), inverse)

        inverse, mendelian = self._in_steps(pivots.inverse), self._in_steps(self._variance)
        return self._sweep_down(pivots.inverse, inherit, inverse, self.parents, mendelian)

    @property
    def _variance(self) -> Array:
        return self.mendelian.reshape(-1, 1, 1)

    @property
    def _firsts(self) -> Array:
        return self.mendelian.shape[1] * jnp.arange(len(self.mendelian), dtype=np.int32)

    @property
    def _all_parents(self) -> Array:
        return self.parents.swapaxes(0, 1).reshape(2, -1)

    def _in_steps(self, values: Array) -> Array:
        return values.reshape(*self.mendelian.shape, *values.shape[1:])

    def _up(self, inverse: Array, r: Array) -> Array:
        def pass_up(own: Array, inverse: Array, mendelian: Array) -> Array:
            return tile_times(inverse / (2 * mendelian), own)

        return self._sweep_up(r, pass_up, self._in_steps(inverse), self._in_steps(self._variance))

    def _down(self, inverse: Array, r: Array) -> Array:
        def inherit(of_parents: Array, own: Array, inverse: Array, mendelian: Array) -> Array:
            return tile_times(inverse, own + of_parents * (0.5 / mendelian))

        return self._sweep_down(r, inherit, *map(self._in_steps, (r, inverse, self._variance)))

    def _sweep_up(self, x: Array, rule: Callable[..., Array], *by_step: Array) -> Array:
        """From the youngest, add `rule(own rows, *by_step)` to the rows of both parents."""
        width = self.mendelian.shape[1]

        def step(carry: tuple[Array, Array, Array], now: tuple[Array, ...]) -> tuple[tuple[Array, Array, Array], None]:
            # Writing the last step's result before reading for this one lets XLA update x in place.
            x, (first, parents, *own) = _to_parents(*carry), now
            return (x, parents, rule(window(x, first, width), *own)), None

        nothing = jnp.full((2, width), NOWHERE, np.int32), jnp.zeros((width, *x.shape[1:]))
        return lax.scan(step, (x, *nothing), (self._firsts, self.parents, *by_step), reverse=True)[0][0]

    def _sweep_down(self, like: Array, rule: Callable[..., Array], *by_step: Array) -> Array:
        """From the oldest, fill each row with `rule(the sum of its parents' rows, *by_step)`."""
        width = self.mendelian.shape[1]

        def step(carry: tuple[Array, Array, Array], now: tuple[Array, ...]) -> tuple[tuple[Array, Array, Array], None]:
            x, (first, parents, *own) = _written(*carry), now
            return (x, rule(_of_parents(x, parents), *own), first), None

        nothing = jnp.zeros(like.shape), jnp.zeros((width, *like.shape[1:])), jnp.zeros((), np.int32)
        return _written(*lax.scan(step, nothing, (self._firsts, self.parents, *by_step))[0])


Prior = Independent | Lineage


def _of_parents(x: Array, parents: Array) -> Array:
    return take(x, parents[0]) + take(x, parents[1])


def _to_parents(x: Array, parents: Array, given: Array) -> Array:
    return add_at(add_at(x, parents[0], given), parents[1], given)


def _written(x: Array, rows: Array, first: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(x, rows, first, 0, allow_negative_indices=False)


def make_lineage(pedigree: PedigreeRelationship) -> tuple[Lineage, np.ndarray]:
    """Return the lineage and each individual's place in it. Offspring follow their dams' order, for the cache."""
    counts = np.array([len(layer) for layer in pedigree.layers])
    width = int(min(WIDTHS, key=lambda width: (-(-counts // width)).sum() * (width + STEP_COST)))
    firsts = width * np.r_[0, np.cumsum(-(-counts // width))]
    place = np.full(pedigree.size + 1, NOWHERE, np.int32)
    for first, layer in zip(firsts, pedigree.layers, strict=False):
        place[layer[np.argsort(place[pedigree.dam[layer]], kind="stable")]] = first + np.arange(len(layer))
    size = width * size_class(-(-(place[:-1].max() + 2) // width), weight=SMALL)
    parents, mendelian = np.full((2, size), NOWHERE, np.int32), np.ones(size)
    parents[:, place[:-1]], mendelian[place[:-1]] = (place[pedigree.sire], place[pedigree.dam]), pedigree.mendelian
    by_step: Any = np.ascontiguousarray(parents.reshape(2, -1, width).swapaxes(0, 1)), mendelian.reshape(-1, width)
    return Lineage(*by_step), place[:-1]
