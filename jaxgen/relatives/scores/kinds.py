"""Each kind of relationship as K = F Q^-1 F', for blocks of scores with sparse precisions Q and a linear map F.

Effects are (size, m, columns). Scores are a tuple of such arrays, one for each of `priors`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgen.core.shapes import pytree
from jaxgen.numerics.iterative.conjugate_gradients import Vectors
from jaxgen.relatives.scores.priors import Independent, Pivots, Prior, tile_times
from jaxgen.relatives.scores.roots import Root


class Scores(ABC):
    @property
    @abstractmethod
    def priors(self) -> tuple[Prior, ...]: ...

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of places for effects."""

    @abstractmethod
    def effects(self, scores: Vectors) -> Array:
        """F s."""

    @abstractmethod
    def transposed(self, w: Array) -> Vectors:
        """F'w."""

    @abstractmethod
    def information(self, known: Array) -> Vectors:
        """Return about the diagonal tiles of F' diag(known) F, for information (size, m, m) on the effects."""

    @abstractmethod
    def rough_variances(self, known: Array, pivots: Sequence[Pivots]) -> Vectors:
        """Return one or more stacks of tiles (size, m, m). The effects' error variances are about linear in them."""

    def times(self, v: Array) -> Array:
        """Return K v, for v (size, columns)."""
        pairs = zip(self.priors, self.transposed(v[:, None]), strict=True)
        return self.effects(tuple(prior.covariance_times(sums) for prior, sums in pairs))[:, 0]

    def draw(self, key: Array, columns: int) -> Array:
        """Draw (size, columns) from N(0, K)."""
        pairs = zip(self.priors, jax.random.split(key, len(self.priors)), strict=True)
        scores = (prior.colour(jax.random.normal(own, (prior.size, 1, columns))) for prior, own in pairs)
        return self.effects(tuple(scores))[:, 0]


@pytree
class LevelScores(Scores):
    """The scores are the effects themselves: of independent levels, or of a pedigree."""

    prior: Prior

    @property
    def priors(self) -> tuple[Prior, ...]:
        return (self.prior,)

    @property
    def size(self) -> int:
        return self.prior.size

    def effects(self, scores: Vectors) -> Array:
        return scores[0]

    def transposed(self, w: Array) -> Vectors:
        return (w,)

    def information(self, known: Array) -> Vectors:
        return (known,)

    def rough_variances(self, known: Array, pivots: Sequence[Pivots]) -> Vectors:
        variances = self.prior.variances(pivots[0])
        return variances, *own_records(known, variances)


@pytree
class RootScores(Scores):
    """The scores are independent: the effects of markers, or of a matrix's eigenvectors."""

    root: Root

    @property
    def priors(self) -> tuple[Prior, ...]:
        return (Independent(len(self.root.column_squares)),)

    @property
    def size(self) -> int:
        return len(self.root.row_squares)

    def effects(self, scores: Vectors) -> Array:
        return self.root.times(scores[0])

    def transposed(self, w: Array) -> Vectors:
        return (self.root.transposed(w),)

    def information(self, known: Array) -> Vectors:
        return (spread_over(self.root, jnp.tensordot(self.root.row_squares, known, 1)),)

    def rough_variances(self, known: Array, pivots: Sequence[Pivots]) -> Vectors:
        """What the markers leave of an average individual's variance, and that after its own records."""
        columns, rows = self.root.column_squares, self.root.row_squares[:, None, None]
        average = jnp.tensordot(columns / columns.sum(), pivots[0].inverse, 1)
        alone = Pivots.of(rows * known + np.eye(known.shape[-1])).inverse
        return rows * average, rows * alone, rows**2 * average


def own_records(known: Array, variances: Array) -> Vectors:
    """Terms in the weight of a level's own records, on which the error of their fixed effects reaches it."""
    weight = tile_times(variances, known)
    terms = weight, tile_times(weight, variances), tile_times(weight, weight)
    return tuple((term + term.mT) / 2 for term in terms)


def spread_over(root: Root, information: Array) -> Array:
    """Share the information (m, m) on all of a root's scores among them."""
    return (root.column_squares / root.column_squares.sum())[:, None, None] * information
