"""The few special functions of the drift filter, in forms that vectorise and differentiate cheaply."""

import jax
import jax.numpy as jnp
from jax import Array


@jax.custom_jvp
def reciprocal(x: Array) -> Array:
    """1 / x, whose derivatives reuse the one division."""
    return 1 / x


reciprocal.defjvps(lambda tangent, value, _: -tangent * value * value)


def log_beta_ratio(a: Array, b: Array, x: Array, y: Array) -> Array:
    """log B(a + x, b + y) - log B(a, b)."""
    # A loop keeps XLA from copying all six series into every derivative, which trebles the compile time.
    terms = jax.lax.map(log_gamma, jnp.stack([a + x, b + y, a + b, a, b, a + b + x + y]))
    return (terms[0] - terms[3]) + (terms[1] - terms[4]) + (terms[2] - terms[5])


def log_gamma(z: Array) -> Array:
    """log Gamma(z) plus a constant, for z > 0, to 1e-11: Stirling's series at z + 6.

    `gammaln` pays for a reflection formula, and its second derivative for a zeta function. Neither is needed here,
    and with it a genome scan takes over twice as long (`bench/speed_stand_ins.py`).
    """
    ends, w = z * (z + 5), z + 6
    r = reciprocal(w)
    r2 = r * r
    series = r * (1 / 12 - r2 * (1 / 360 - r2 * (1 / 1260 - r2 * (1 / 1680 - r2 / 1188))))
    return (w - 0.5) * jnp.log(w) - w + series - jnp.log(ends * (ends + 4) * (ends + 6))
