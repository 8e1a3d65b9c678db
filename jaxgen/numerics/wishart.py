"""Wishart and normal draws from covariance matrices that may be singular."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgen.core.dimensions import takes
from jaxgen.core.errors import InputError
from jaxgen.core.precision import require_float64
from jaxgen.numerics import small

REACH = 5.5  # No deviate of `normal_deviates` lies further out.
TERMS = 24
NULL_PIVOT = 1e-11  # A pivot below this share of its variance is rounding error.


class Bartlett(NamedTuple):
    """The degrees of freedom of a k x k Wishart draw, as data: changing them compiles nothing.

    A chi-square deviate is the quantile of a normal one. The logarithm of that quantile is smooth, and a polynomial
    gives it to five digits or better. The rejection loop of `jax.random.chisquare` is slow under `vmap`, and makes a
    nested bootstrap take over twice as long (`bench/speed_stand_ins.py`).
    """

    series: Array | np.ndarray  # (TERMS, k): log of each diagonal entry of U / sqrt(df), against a normal deviate
    weights: Array | np.ndarray  # (k,): 1 / sqrt(df) for the first df columns, and 0 for the rest


def normal_deviates(key: Array, shape: tuple[int, ...]) -> Array:
    """Draw standard normals from 2^23 equally likely values, which is far finer than any Monte Carlo error.

    The key seeds SplitMix64 (Steele, Lea and Flood 2014). With `jax.random.normal`, a nested bootstrap of
    trajectories takes at least 1.3 times as long (`bench/speed_stand_ins.py`).
    """
    halves = jax.random.key_data(key).astype(jnp.uint64)
    counters = np.arange(1, math.prod(shape) + 1, dtype=np.uint64).reshape(shape)
    words = (halves[0] << 32 | halves[-1]) + counters * np.uint64(0x9E3779B97F4A7C15)
    words = (words ^ words >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ words >> 27) * np.uint64(0x94D049BB133111EB)
    uniform = (2 * (words >> 41).astype(jnp.int32) + 1 - 2**23).astype(jnp.float32) / 2**23
    return lax.erf_inv(uniform).astype(float) * math.sqrt(2)


@functools.lru_cache(maxsize=1024)
def bartlett(df: float, size: int) -> Bartlett:
    """Return the table for `df` degrees of freedom: any number above `size` - 1, or a smaller whole number."""
    from scipy import special

    if not (df > size - 1 or (df >= 1 and df == int(df))):
        raise InputError(
            f"A {size} x {size} Wishart draw needs whole degrees of freedom, or over {size - 1}: not {df}."
        )
    left = df - np.arange(size)
    half = np.where(left > 0, left, 1.0) / 2
    nodes = np.polynomial.chebyshev.chebpts1(TERMS)
    tail = special.ndtr(-np.abs(REACH * nodes))[:, None]
    quantile = 2 * np.where(nodes[:, None] < 0, special.gammaincinv(half, tail), special.gammainccinv(half, tail))
    logs = np.log(np.maximum(quantile / df, np.finfo(float).tiny)) / 2
    return Bartlett(np.linalg.solve(np.vander(nodes, increasing=True), logs), (left > 0) / np.sqrt(df))


def bartlett_factor(normals: Array, table: Bartlett) -> Array:
    """Return lower-triangular U (..., k, k), with df U U' ~ Wishart(df, I), from (..., k (k + 1) / 2) normal deviates.

    Column j has a chi(df - j) deviate on the diagonal and normal ones below (Bartlett 1933). With fewer degrees of
    freedom than rows, the columns from df on are zero.
    """
    k = table.weights.shape[-1]
    x = jnp.clip(normals[..., :k] / REACH, -1.0, 1.0)
    diagonal = jnp.where(table.weights > 0, jnp.exp(_polynomial(table.series, x)), 0.0)
    rows = [
        jnp.concatenate(
            [
                normals[..., k + i * (i - 1) // 2 : k + i * (i + 1) // 2] * table.weights[:i],
                diagonal[..., i : i + 1],
                jnp.zeros_like(diagonal[..., i + 1 :]),
            ],
            axis=-1,
        )
        for i in range(k)
    ]
    return jnp.stack(rows, axis=-2)


def _polynomial(coefficients: Array | np.ndarray, x: Array) -> Array:
    """Estrin's scheme. Its steps do not wait for each other, as Horner's do."""
    terms = list(coefficients)
    while len(terms) > 1:
        terms = [terms[i] + terms[i + 1] * x if i + 1 < len(terms) else terms[i] for i in range(0, len(terms), 2)]
        x = x * x
    return terms[0]


def semidefinite_factor(a: Array) -> Array:
    """Return lower-triangular L with L L' = a, for a semidefinite (..., k, k). A null pivot gives a zero column."""
    a, k = jnp.asarray(a, float), a.shape[-1]
    index, floors = np.arange(k), NULL_PIVOT * small.diagonal(a)

    def pivot_on(j: int | Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, factor = carry
        null = rest[..., j, j, None] <= floors[..., j, None]
        scale = jnp.where(null, 0.0, lax.rsqrt(jnp.where(null, 1.0, rest[..., j, j, None])))
        column = jnp.where(index >= j, rest[..., :, j] * scale, 0.0)
        return rest - column[..., :, None] * column[..., None, :], jnp.where(index == j, column[..., :, None], factor)

    carry = a, jnp.zeros_like(a)
    if k > small.UNROLLED_FACTOR:
        return lax.fori_loop(0, k, pivot_on, carry)[1]
    for j in range(k):
        carry = pivot_on(j, carry)
    return carry[1]


@takes(expectation="* k k")
def wishart(key: Array, expectation: Array, df: float) -> Array:
    """Draw a mean square M (..., k, k), with df M ~ Wishart(df, `expectation`), by the Bartlett construction.

    `df` is a plain number, not a traced one. It may be below k, and `expectation` may be singular.
    """
    require_float64(expectation)
    expectation = jnp.asarray(expectation, float)
    k = expectation.shape[-1]
    normals = normal_deviates(key, (*expectation.shape[:-2], k * (k + 1) // 2))
    root = small.times(semidefinite_factor(expectation), bartlett_factor(normals, bartlett(df, k)))
    return small.times_transpose(root, root)
