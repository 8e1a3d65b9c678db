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
_ROUNDING = 1e-30  # of the first squared residual


class Solution(NamedTuple):
    x: Vectors
    iterations: Array
    converged: Array  # whether every column did
    log_quadratic: Array  # (columns,) w' log(B) w, for B = M^-1/2 C M^-1/2 and w = M^-1/2 b
    log_quotient: Array  # (columns,) w' B^-1 log(B) w


class _Lanczos(NamedTuple):
    """The first entry of (T + s)^-1 for each shift s, built up as the Lanczos matrix T grows."""

    extra: Array  # what the shift added to the last pivot of T, over that pivot
    weight: Array
    total: Array

    def grown(self, alpha: Array, beta: Array, is_first: Array) -> "_Lanczos":
        extra, weight = _SHIFTS + beta * self.extra, jnp.where(is_first, 1.0, beta * self.weight)
        share = 1 / (1 + alpha * extra)
        return _Lanczos(share * extra, share**2 * weight, self.total + weight * alpha * share)


class _Step(NamedTuple):
    x: Vectors
    residual: Vectors
    direction: Vectors
    start: Array  # b'M^-1 b
    size: Array  # r'M^-1 r, before the last step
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

    def is_done(step: _Step) -> Array:
        return step.size * step.longest <= tolerance**2 * step.start

    def goes_on(step: _Step) -> Array:
        return (step.iterations == 0) | (
            (~is_done(step) & ~jnp.isnan(step.longest)).any() & (step.iterations < most_iterations)
        )

    def advance(step: _Step) -> _Step:
        z, is_first = precondition(step.residual), step.iterations == 0
        size = dots(step.residual, z)
        start = jnp.where(is_first, size, step.start)
        live = (is_first | ~is_done(step)) & ~(size <= _ROUNDING * start)
        beta = jnp.where(live & ~is_first, size / jnp.where(live, step.size, 1.0), 0.0)
        direction = tuple(one + beta * other for one, other in zip(z, step.direction, strict=True))
        product = times(direction)
        alpha = jnp.where(live, size / jnp.where(live, dots(direction, product), 1.0), 0.0)
        x = tuple(one + alpha * other for one, other in zip(step.x, direction, strict=True))
        residual = tuple(one - alpha * other for one, other in zip(step.residual, product, strict=True))
        # A step that is not positive means that rounding has broken the method; NaN ends the column as a failure.
        longest = jnp.where(live & ~(alpha > 0), jnp.nan, jnp.maximum(step.longest, alpha))
        lanczos = step.lanczos.grown(alpha, beta, is_first)
        return _Step(x, residual, direction, start, live * size, longest, lanczos, step.iterations + 1)

    ones, zeros = jnp.ones(b[0].shape[-1]), tuple(map(jnp.zeros_like, b))
    lanczos = _Lanczos(*jnp.zeros((3, len(_SHIFTS), len(ones))))
    last = lax.while_loop(goes_on, advance, _Step(zeros, b, zeros, ones, ones, ones, lanczos, jnp.zeros((), np.int32)))
    logarithm = _SPACING * (_SHIFTS * (1 / (1 + _SHIFTS) - last.lanczos.total)).sum(0)
    quotient = _SPACING * (last.lanczos.total - last.lanczos.total[0] / (1 + _SHIFTS)).sum(0)
    return Solution(last.x, last.iterations, is_done(last).all(), last.start * logarithm, last.start * quotient)
