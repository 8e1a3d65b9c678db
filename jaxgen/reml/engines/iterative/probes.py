"""Two unbiased estimates of log|C| and of its gradient, each from one solve for every column of random signs.

Probes of the preconditioner have covariance M (Gardner et al. 2018; Wenger et al. 2022). With a = C^-1 z and
b = M^-1 z, d log|C| is d log|M| and the mean of a' dC b - b' dM b. Where M is near C, a dozen of them are enough.

Probes of the records are simulated studies y* (Matilainen et al. 2013; Loh et al. 2015). The determinants' gradient is
minus the mean gradient of y*'Py*. One probe errs by a standard error, whatever the model, even on the boundary.

Both are rules of linear algebra. Autodiff supplies dC and dM, so no model has a derivative of its own.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxgen.core.types import PyTree
from jaxgen.numerics.iterative.conjugate_gradients import Vectors
from jaxgen.relatives.scores.priors import tile_times
from jaxgen.reml.engines.iterative.system import Coefficients, Solved, System, spread


class Pairs(NamedTuple):
    """For each column, the solutions at which a stand-in has the wanted gradient. The first column is the records'."""

    errors: Array  # (n, k, columns) of a
    effects: Vectors  # per term, of b
    others: Array  # the errors of b
    scores: Vectors | None  # b itself, if M is taken off


def preconditioner_probes(system: System, key: Array, columns: Array) -> Vectors:
    """With T components, probe i is columns iT to iT + T - 1. A negative column is zero.

    Each column has signs in one component alone. The noise is then even in every column of the loadings, as the
    likelihood is, and so it fades as a variance goes to zero. With signs in all at once it would swamp the gradient.
    """
    probe, component = jnp.divmod(columns, sum(reach.shape[2] for reach in system.at.loadings))
    keys, signs, first = _keys(_keys(key, probe), component), [], 0
    for term, reach in zip(system.terms, system.at.loadings, strict=True):
        own = (columns >= 0) & (component == np.arange(first, first := first + reach.shape[2])[:, None])
        for number, prior in enumerate(term.scores.priors):
            signs.append(_signs(_keys(keys, number), prior.size)[:, None, :] * own)
    return tuple(
        prior.probe(pivots, own) for prior, pivots, own in zip(system.priors, system.at.pivots, signs, strict=True)
    )


def preconditioner_pairs(system: System, z: Vectors, a: Solved) -> Pairs:
    b, is_y = system.fitted(a.solution._replace(x=system.precondition(z))), np.arange(a.errors.shape[-1]) == 0
    effects, errors = jax.tree.map(
        lambda one, other: jnp.where(is_y, one, other), (a.effects, a.errors), (b.effects, b.errors)
    )
    return Pairs(a.errors, effects, errors, b.solution.x)


def record_probes(system: System, key: Array, columns: Array) -> tuple[Array, Vectors]:
    """Return white residuals (n, k, columns) and scores. Each component has its own signs, at whatever rank."""
    keys, (n, k) = _keys(key, columns), system.absorbed.rows.values.shape

    def signs(number: int, size: int, m: int) -> Array:
        return jax.vmap(lambda j: _signs(_keys(_keys(keys, number), j), size), 0, 1)(np.arange(m)) * (columns >= 0)

    blocks = enumerate(zip(system.priors, system.at.pivots, strict=True), 1)
    scores = tuple(prior.colour(signs(number, *pivots.matrix.shape[:2])) for number, (prior, pivots) in blocks)
    return signs(0, n, k), scores


def record_pairs(system: System, scores: Vectors, a: Solved) -> Pairs:
    """The solve was for the predictions less the simulated `scores`, whose right-hand side has covariance C."""
    return Pairs(a.errors, system.effects(tuple(map(jnp.add, a.solution.x, scores))), a.errors, None)


def gradients(system: System, here: Coefficients, pull_back: Callable[[Coefficients], PyTree], pairs: Pairs) -> Array:
    """Return each column's gradient in the flattened covariances, (columns, entries)."""

    def gradient(column: Array) -> Array:
        own = jax.tree.map(lambda array: lax.dynamic_slice_in_dim(array, column, 1, -1), pairs)

        def stand_in(at: Coefficients) -> Array:
            """The solutions stand still, since each is at a stationary point."""
            # The two halves of a' dC b have one mean. This half, doubled, stays quiet where C is ill-conditioned.
            change = tuple(map(jnp.subtract, at.loadings, here.loadings))
            moved = own.others - 2 * spread([term.levels for term in system.terms], change, own.effects)
            through_c = (own.errors * tile_times(at.precision, moved)).sum()
            if own.scores is None:
                return jnp.where(column == 0, through_c, -through_c)
            blocks = zip(system.priors, at.pivots, own.scores, strict=True)
            return (
                through_c - sum(prior.quadratic(pivots, b) for prior, pivots, b in blocks) + (column == 0) * at.logdet
            )

        return ravel_pytree(pull_back(jax.grad(stand_in)(here))[0])[0]

    return lax.map(gradient, np.arange(pairs.errors.shape[-1]))


def _keys(keys: Array, numbers: Array | int) -> Array:
    return jnp.vectorize(jax.random.fold_in)(keys, numbers)


def _signs(keys: Array, size: int) -> Array:
    words = jax.vmap(lambda key: jax.random.bits(key, (-(-size // 32),), np.uint32), 0, 1)(keys)
    bits = (words[:, None, :] >> np.arange(32, dtype=np.uint32)[:, None]) & 1
    return 1.0 - 2.0 * bits.reshape(-1, len(keys))[:size].astype(float)
