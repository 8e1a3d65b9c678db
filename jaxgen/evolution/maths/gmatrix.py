"""What a G matrix allows in one generation of selection (Lande 1979; Hansen and Houle 2008).

Each function takes G (K, K) and a selection gradient (..., K). All but `response` use only its direction.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgen.core.dimensions import takes
from jaxgen.core.precision import require_float64
from jaxgen.numerics import small

RIDGE = 1e-12


def _direction(gradient: Array) -> Array:
    return gradient / jnp.linalg.norm(jnp.asarray(gradient, float), axis=-1, keepdims=True)


@takes(G="* K K", gradient="* K")
def response(G: Array, gradient: Array) -> Array:
    """Return G beta (..., K): the multivariate breeder's equation. For a selection differential s, beta = P^-1 s."""
    require_float64(G, gradient)
    return jnp.asarray(gradient, float) @ G


@takes(G="* K K", gradient="* K")
def evolvability(G: Array, gradient: Array) -> Array:
    """Return b'Gb, for b of length 1: the response in the direction of selection."""
    direction = _direction(gradient)
    return (response(G, direction) * direction).sum(-1)


@takes(G="* K K", gradient="* K")
def respondability(G: Array, gradient: Array) -> Array:
    """Return |Gb|: the length of the response, in whatever direction."""
    return jnp.linalg.norm(response(G, _direction(gradient)), axis=-1)


@takes(G="K K", gradient="* K")
def conditional_evolvability(G: Array, gradient: Array) -> Array:
    """Return 1 / b'G^-1 b: the response when stabilising selection holds every other direction still.

    For a singular G it is the limit: zero, unless b lies in the range of G.
    """
    require_float64(G, gradient)
    variances = small.diagonal(jnp.asarray(G, float))
    ridge = RIDGE * jnp.where(variances > 0, variances, RIDGE * variances.max()) + 1e-200
    whiten = small.inverse_cholesky(G + ridge * np.eye(len(G)))
    whitened = _direction(gradient) @ whiten.T
    resistance = (whitened**2).sum(-1)
    # Where the ridge supplies most of b'G^-1 b, part of b lies along a direction without variance.
    blocked = (((whitened @ whiten) * jnp.sqrt(ridge)) ** 2).sum(-1) > resistance / 2
    return jnp.where(blocked, 0.0, 1 / resistance)


@takes(G="K K", gradient="* K")
def autonomy(G: Array, gradient: Array) -> Array:
    """Return the share of evolvability that is independent of the other directions; NaN where there is none."""
    return jnp.minimum(conditional_evolvability(G, gradient) / evolvability(G, gradient), 1.0)


@takes(G="* K K", gradient="* K")
def response_angle(G: Array, gradient: Array) -> Array:
    """Return the angle between selection and response, in degrees; NaN where there is no response."""
    direction = _direction(gradient)
    change = _direction(response(G, direction))
    # Unlike the arc cosine, this keeps its digits at small angles.
    apart, together = jnp.linalg.norm(change - direction, axis=-1), jnp.linalg.norm(change + direction, axis=-1)
    return jnp.degrees(2 * jnp.arctan2(apart, together))
