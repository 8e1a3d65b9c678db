"""The few special functions of the drift filter, in forms that vectorise and differentiate cheaply."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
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

    `gammaln` pays for a reflection formula, and its second derivative for a zeta function. Neither is needed here.
    """
    ends, w = z * (z + 5), z + 6
    r = reciprocal(w)
    r2 = r * r
    series = r * (1 / 12 - r2 * (1 / 360 - r2 * (1 / 1260 - r2 * (1 / 1680 - r2 / 1188))))
    return (w - 0.5) * _log(w) - w + series - _log(ends * (ends + 4) * (ends + 6))


@jax.custom_jvp
def _log(x: Array) -> Array:
    """The logarithm of a positive, normal number, in arithmetic that vectorises; XLA's calls libm for each one."""
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(np.sqrt(0.5)).view(np.int64)) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)  # within a factor sqrt(2) of 1
    z = (mantissa - 1) / (mantissa + 1)
    series = functools.reduce(lambda total, odd: total * (z * z) + 2 / odd, range(19, 0, -2), jnp.zeros_like(z))
    return exponent.astype(jnp.int32) * np.log(2) + z * series


_log.defjvps(lambda tangent, _, x: tangent * reciprocal(x))
