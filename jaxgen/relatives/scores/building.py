"""The scores of a relationship, and products with it for the host."""

from collections.abc import Callable

import jax
import numpy as np

from jaxgen.core.compiling import host_jit
from jaxgen.core.errors import InputError
from jaxgen.core.precision import in_float64
from jaxgen.core.shapes import size_class
from jaxgen.relatives.relationship import (
    MarkerRelationship,
    MatrixRelationship,
    PedigreeRelationship,
    Relationship,
)
from jaxgen.relatives.scores.kinds import LevelScores, RootScores, Scores
from jaxgen.relatives.scores.priors import Independent, make_lineage
from jaxgen.relatives.scores.roots import Root, dense_root, packed_root
from jaxgen.relatives.scores.single_step import single_step_scores

COLUMNS_AT_ONCE = 8


@in_float64
def scores_of(relationship: Relationship | None, size: int) -> tuple[Scores, np.ndarray]:
    """Return the scores, and the place of each of the `size` levels among their effects."""
    if relationship is None:
        return LevelScores(Independent(size_class(size, weight=64))), np.arange(size)
    if isinstance(relationship, PedigreeRelationship):
        lineage, place = make_lineage(relationship)
        return LevelScores(lineage), place
    if isinstance(relationship, MatrixRelationship):
        root, rows = _root(relationship)
        return RootScores(root), rows
    return single_step_scores(relationship, *_root(relationship.markers))


def _root(relationship: MatrixRelationship) -> tuple[Root, np.ndarray]:
    if isinstance(relationship, MarkerRelationship):
        return packed_root(relationship.genotypes), relationship.rows
    return dense_root(relationship.matrix), np.arange(relationship.size)


_times = host_jit(Scores.times)


@in_float64
def product_with(relationship: Relationship) -> Callable[[np.ndarray], np.ndarray]:
    """Return v -> K v for v (N, ...), a few columns at a time so that one compiled program serves."""
    scores, place = scores_of(relationship, relationship.size)
    scores = jax.device_put(scores)

    @in_float64
    def times(v: np.ndarray) -> np.ndarray:
        flat = np.reshape(v, (len(place), -1))
        product = np.empty(flat.shape)
        for first in range(0, flat.shape[1], COLUMNS_AT_ONCE):
            part, columns = flat[:, first : first + COLUMNS_AT_ONCE], np.zeros((scores.size, COLUMNS_AT_ONCE))
            columns[place, : part.shape[1]] = part
            product[:, first : first + COLUMNS_AT_ONCE] = np.asarray(_times(scores, columns))[place, : part.shape[1]]
        if not np.isfinite(product).all():
            raise InputError("The solve among the ancestors of the genotyped did not converge. Use the sparse engine.")
        return product.reshape(np.shape(v))

    return times
