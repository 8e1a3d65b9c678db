"""Preconditioned conjugate gradients on many right-hand sides at once, with the Lanczos quadrature of a logarithm.

Vectors are tuples of arrays whose last axis runs over the right-hand sides.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Vectors = tuple[Array, ...]

# log x is the integral over s > 0 of 1 / (1 + s) - 1 / (x + s). In log s the trapezoid rule gives it to 1e-11.
_SPACING = 0.75
_SHIFTS = np.exp(np.arange(-42, 42, _SPACING))[:, None]


class Solution(NamedTuple):
    x: Vectors
    iterations: Array
    converged: Array  # whether every column did
    log_quadratic: Array  # (columns,) w' log(B) w, for B = M^-1/2 C M^-1/2 and w = M^-1/2 b
    log_quotient: Array  # (columns,) w' B^-1 log(B) w


class _Lanczos(NamedTuple):
    """The first entry of (T + s)^-1 for each shift s, built up as the Lanczos matrix T grows."""

    extra: Array  # what the shift adds to the next pivot of T
    weight: Array
    total: Array

    def grown(self, alpha: Array, beta: Array) -> "_Lanczos":
        share = 1 / (1 + alpha * self.extra)
        return _Lanczos(
            _SHIFTS + beta * share * self.extra, self.weight * beta * share**2, self.total + self.weight * alpha * share
        )


class _Step(NamedTuple):
    x: Vectors
    residual: Vectors
    direction: Vectors
    size: Array  # r'M^-1 r
    longest: Array  # the longest step, which is of the order of the inverse of the least eigenvalue
    lanczos: _Lanczos
    iterations: Array


def dots(a: Vectors, b: Vectors) -> Array:
    """Return the inner product of each column, (columns,)."""
    parts = [(one * other).reshape(-1, one.shape[-1]).sum(0) for one, other in zip(a, b, strict=True)]
    return sum(parts[1:], parts[0])


def conjugate_gradients(
    times: Callable[[Vectors], Vectors],
    precondition: Callable[[Vectors], Vectors],
    b: Vectors,
    tolerance: float | Array,
    most_iterations: int | Array,
) -> Solution:
    """Solve C x = b, given products with C and with M^-1 (Hestenes & Stiefel 1952).

    A column stops by itself once its relative error in the norm of C is about `tolerance`, so it does not depend on
    the others. log|C| - log|M| is the mean of `log_quadratic` for b of covariance M (Gardner et al. 2018), and of
    `log_quotient` for b of covariance C.
    """
    z = precondition(b)
    start = dots(b, z)

    def moving(step: _Step) -> Array:
        return step.size * step.longest > tolerance**2 * start

    def advance(step: _Step) -> _Step:
        live, product = moving(step), times(step.direction)
        alpha = jnp.where(live, step.size / jnp.where(live, dots(step.direction, product), 1.0), 0.0)
        x = tuple(one + alpha * other for one, other in zip(step.x, step.direction, strict=True))
        residual = tuple(one - alpha * other for one, other in zip(step.residual, product, strict=True))
        z = precondition(residual)
        size = jnp.where(live, dots(residual, z), step.size)
        beta = jnp.where(live, size / jnp.where(live, step.size, 1.0), 0.0)
        direction = tuple(one + beta * other for one, other in zip(z, step.direction, strict=True))
        # A step that is not positive means that rounding has broken the method; NaN ends the column as a failure.
        longest = jnp.where(live & ~(alpha > 0), jnp.nan, jnp.maximum(step.longest, alpha))
        return _Step(x, residual, direction, size, longest, step.lanczos.grown(alpha, beta), step.iterations + 1)

    ones = jnp.ones((len(_SHIFTS), len(start)))
    lanczos = _Lanczos(_SHIFTS * ones, ones, 0 * ones)
    first = _Step(tuple(map(jnp.zeros_like, b)), b, z, start, ones[0], lanczos, jnp.zeros((), np.int32))
    last = lax.while_loop(lambda step: moving(step).any() & (step.iterations < most_iterations), advance, first)
    logarithm = _SPACING * (_SHIFTS * (1 / (1 + _SHIFTS) - last.lanczos.total)).sum(0)
    quotient = _SPACING * (last.lanczos.total - last.lanczos.total[0] / (1 + _SHIFTS)).sum(0)
    converged = (last.size * last.longest <= tolerance**2 * start).all()
    return Solution(last.x, last.iterations, converged, start * logarithm, start * quotient)
