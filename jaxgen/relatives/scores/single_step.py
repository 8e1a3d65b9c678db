"""Single-step relationships with marker effects, and no dense matrix (after Liu et al. 2014; Fernando et al. 2016).

Let s follow the pedigree, and let J = A_.2 A22^-1 carry the values of the genotyped to all their relatives. Then

    u = s + J (g - s_2),     g = sqrt(pedigree share) s_2 + sqrt(marker share) R a + sqrt(shift) mean

has the covariance H. A product with A22^-1 is a sparse solve among the ancestors of the genotyped.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgen.core.errors import InputError
from jaxgen.core.shapes import pytree, whole
from jaxgen.numerics.iterative.conjugate_gradients import Vectors, conjugate_gradients
from jaxgen.numerics.sparse.sweep import NOWHERE, add_at
from jaxgen.relatives import ancestry
from jaxgen.relatives.relationship import SingleStepRelationship
from jaxgen.relatives.scores.kinds import Scores, own_records, spread_over
from jaxgen.relatives.scores.priors import Independent, Lineage, Pivots, Prior, make_lineage
from jaxgen.relatives.scores.roots import Root

EXACTLY_KNOWN = 1e30  # information that fixes a value
TOLERANCE, MOST_ITERATIONS = 1e-7, 2000


@pytree
class GenotypedPrecision:
    """A22^-1 v is A^-1 x on the genotyped, where x extends v to their ancestors so that x'A^-1 x is least."""

    ancestors: Lineage
    genotyped: Array  # their places in it
    free: Array = whole()  # (size, 1, 1): 0 for the genotyped, else 1
    pivots: Pivots

    def times(self, v: Array) -> Array:
        """NaN if the solve does not converge."""
        ancestors, flat = self.ancestors, v.reshape(len(v), 1, -1)
        given = add_at(jnp.zeros((ancestors.size, *flat.shape[1:])), self.genotyped, flat)

        def times(x: Array) -> Array:
            return self.free * ancestors.precision_times(x)

        def solve(_: object, b: Array) -> Array:
            """It serves in reverse too, where the last place has gathered what unknown parents read."""
            found = conjugate_gradients(
                lambda x: (times(x[0]),),
                lambda r: (ancestors.solve(self.pivots, r[0]),),
                (b.at[-1].set(0),),
                TOLERANCE,
                MOST_ITERATIONS,
            )
            return jnp.where(found.converged, found.x[0], jnp.nan)

        extended = given + self.free * jax.lax.custom_linear_solve(times, -times(given), solve, solve)
        return _rows(ancestors.precision_times(extended), self.genotyped).reshape(v.shape)


@pytree
class SingleStepScores(Scores):
    lineage: Lineage
    root: Root
    genotyped: Array  # the place in the lineage of each of the root's rows; NOWHERE for a spare one
    precision: GenotypedPrecision
    deviations: Array  # (3,) the roots of the pedigree's share, the markers' share and the shift
    imputed: Array  # (size,) about the variance of each one's value that the genotyped explain

    @property
    def priors(self) -> tuple[Prior, ...]:
        return self.lineage, Independent(len(self.root.column_squares)), Independent(1)

    @property
    def size(self) -> int:
        return self.lineage.size

    def effects(self, scores: Vectors) -> Array:
        (own, markers, mean), (pedigree, genomic, shift) = scores, self.deviations
        change = (pedigree - 1) * _rows(own, self.genotyped) + genomic * self.root.times(markers) + shift * mean
        return own + self.lineage.covariance_times(self._placed(self.precision.times(change)))

    def transposed(self, w: Array) -> Vectors:
        sums = self.precision.times(_rows(self.lineage.covariance_times(w), self.genotyped))
        pedigree, genomic, shift = self.deviations
        own = add_at(w, self.genotyped, (pedigree - 1) * sums)
        return own, genomic * self.root.transposed(sums), shift * sums.sum(0, keepdims=True)

    def information(self, known: Array) -> Vectors:
        pedigree, genomic, shift = self.deviations**2
        total = jnp.tensordot(self.imputed, known, 1)
        own = known * (1 + (pedigree - 1) * self._is_genotyped)
        return own, spread_over(self.root, genomic * total), shift * total[None]

    def rough_variances(self, known: Array, pivots: Sequence[Pivots]) -> Vectors:
        """By the pedigree alone, and as if the genotyped also had a record of middling worth, or a perfect one."""
        extra = self._is_genotyped * np.eye(known.shape[-1])
        variances = jax.lax.map(
            lambda worth: self.lineage.variances(self.lineage.factorise(known + worth * extra)),
            np.array([0.0, 1.0, 100.0]),
        )
        return *variances, extra, *own_records(known, variances[1])

    @property
    def _is_genotyped(self) -> Array:
        return self._placed(jnp.ones((len(self.genotyped), 1, 1)))

    def _placed(self, values: Array) -> Array:
        return add_at(jnp.zeros((self.size, *values.shape[1:])), self.genotyped, values)


def _rows(x: Array, places: Array) -> Array:
    return x.at[places].get(mode="fill", fill_value=0, wrap_negative_indices=False)


def single_step_scores(
    relationship: SingleStepRelationship, root: Root, rows: np.ndarray
) -> tuple[SingleStepScores, np.ndarray]:
    """`rows` are those of the genotyped in the `root`. Return the scores, and each individual's place."""
    if relationship.subtracts:
        raise InputError(
            f"Tuning subtracts {-relationship.shift:.3g} from these genomic relationships, which the iterative engine "
            "cannot do. Use --no-tune, or the sparse engine."
        )
    pedigree, genotyped = relationship.pedigree, relationship.genotyped
    kept, smaller = pedigree.pruned(genotyped)
    (lineage, place), (ancestors, own_place) = make_lineage(pedigree), make_lineage(smaller)
    places = np.full((2, len(root.row_squares)), NOWHERE, np.int32)
    places[:, rows] = place[genotyped], own_place[ancestry.renumber(pedigree.size, kept)[genotyped]]
    free = np.ones((ancestors.size, 1, 1))
    free[places[1, rows]] = 0
    pivots, left = jax.device_get(_given_the_genotyped(lineage, ancestors, places))
    imputed = np.zeros(lineage.size)
    imputed[place] = np.maximum(pedigree.diagonal - left[place, 0, 0], 0)
    shares = relationship.slope * relationship.blend, relationship.slope * (1 - relationship.blend), relationship.shift
    inner: Any = ancestors, places[1], free, pivots._replace(inverse=pivots.inverse * free)
    fields: Any = lineage, root, places[0], GenotypedPrecision(*inner), np.sqrt(np.maximum(shares, 0)), imputed
    return SingleStepScores(*fields), place


@jax.jit
def _given_the_genotyped(lineage: Lineage, ancestors: Lineage, places: Array) -> tuple[Pivots, Array]:
    """Return the ancestors' pivots, and about the variance that is left to each individual."""

    def factorised(pedigree: Lineage, genotyped: Array) -> Pivots:
        return pedigree.factorise(add_at(jnp.zeros((pedigree.size, 1, 1)), genotyped, jnp.full((), EXACTLY_KNOWN)))

    return factorised(ancestors, places[1]), lineage.variances(factorised(lineage, places[0]))
