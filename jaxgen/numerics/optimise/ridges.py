"""Drives the optimiser along a curved ridge.

A straight step soon falls off a narrow ridge that bends, so steps stay short. Each step that the optimiser proposes
is therefore bent until the model predicts what the straight line promised: a second-order correction, akin to
geodesic acceleration. On three alleles it cuts the evaluations by half or more.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgen.numerics import small
from jaxgen.numerics.optimise import newton

CORRECTIONS = 2


class Tangent(NamedTuple):
    """Predictions (n,) of unit variance, and their Jacobian (n, P)."""

    prediction: Array
    jacobian: Array


def follow_ridge(
    terms: Callable[[Array], tuple[newton.Derivatives, Tangent]],
    predict: Callable[[Array], Array],
    start: Array,
    tolerance: Array,
    max_evaluations: Array,
) -> newton.Minimum:
    """As `newton.minimise`. `predict` gives the tangent's predictions alone."""
    free, eye = jnp.ones(len(start), bool), np.eye(len(start))

    def evaluate(state: tuple[newton.Search, Tangent]) -> tuple[newton.Search, Tangent]:
        before, kept = state
        found, tangent = terms(before.trial)
        search = newton.advance(before, found, free, tolerance, max_evaluations)
        best, accepted = search.best, (search.best.theta == before.trial).all()
        tangent = Tangent(*(jnp.where(accepted, new, old) for new, old in zip(tangent, kept, strict=True)))
        move = search.trial - best.theta
        promised = tangent.prediction + (tangent.jacobian * move).sum(-1)
        model = best.information + jnp.abs(best.curvature)
        floor = 1e-3 * (1 + small.diagonal(best.information).max() * jnp.abs(move).max() ** 2)
        # The floor leaves the flat directions alone: the correction is across the ridge, not along it.
        factor = small.eliminate(model + (floor + 1e-10 * small.diagonal(model)) * eye, floor=1e-12)[0]

        def correct(_: Array, trial: Array) -> Array:
            miss = (tangent.jacobian * (predict(trial) - promised)[:, None]).sum(0)
            return trial - (factor * (factor * miss).sum(-1)[:, None]).sum(0)

        corrected = jax.lax.fori_loop(0, CORRECTIONS, correct, search.trial)
        is_modest = jnp.abs(corrected - search.trial).max() < 4 * jnp.abs(move).max()
        return search._replace(trial=jnp.where(is_modest, corrected, search.trial)), tangent

    blank = Tangent(*(jnp.zeros(part.shape) for part in jax.eval_shape(terms, start)[1]))
    first = newton.begin(start), blank
    return jax.lax.while_loop(lambda state: state[0].best.status == newton.RUNNING, evaluate, first)[0].best
