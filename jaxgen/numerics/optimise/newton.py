"""The one optimiser: damped Newton steps on an information matrix, with a curvature correction.

It is a state machine that asks for one evaluation at a time. `minimise` drives it in a `lax.while_loop`, for `jit` and
`vmap`; a long fit drives the same `advance` from Python, to show progress and keep its last estimates.
There are no bounds. A non-negative quantity is written as a square, and its zero is then an ordinary minimum.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgen.numerics import small

RUNNING, CONVERGED, OUT_OF_EVALUATIONS, STALLED, NOT_FINITE, UNSOLVED, TOO_NOISY = range(7)
STATUS_TEXT = {
    RUNNING: "it was interrupted",
    CONVERGED: "it converged",
    OUT_OF_EVALUATIONS: "it reached the limit on evaluations",
    STALLED: "no step improved the likelihood any further",
    NOT_FINITE: "the likelihood is not finite at the starting values",
    UNSOLVED: "an iterative solve reached its limit on iterations",
    TOO_NOISY: "its Monte Carlo error was too large",
}

# A point whose Newton decrement is below this is a minimum if rounding error stops further progress.
ROUNDING_TOLERANCE = 1e-4
# Over longer steps, a change in gradient says more about third derivatives than about missing curvature.
SECANT_STEP, SECANT_DROP = 0.25, 100.0
MAX_REJECTIONS = 14


class Derivatives(NamedTuple):
    """A function's local model. `information + curvature` stands for the Hessian; a secant update learns the rest."""

    value: Array
    gradient: Array  # (p,)
    information: Array  # (p, p), positive semidefinite
    curvature: Array  # (p, p), any further part of the Hessian that is known


class Minimum(NamedTuple):
    """The best point found, with its terms and a status code."""

    theta: Array
    value: Array
    gradient: Array
    information: Array
    curvature: Array
    iterations: Array
    evaluations: Array
    status: Array

    @property
    def converged(self) -> Array:
        return self.status == CONVERGED


class Search(NamedTuple):
    """The optimiser between evaluations. The next one is wanted at `trial`."""

    best: Minimum
    trial: Array
    secant: Array
    damping: Array
    radius: Array
    rejections: Array  # in a row
    decrement: Array  # g' H^-1 g at the best point


def exact_derivatives(function: Callable[[Array], Array]) -> Callable[[Array], Derivatives]:
    """Return the terms of a scalar function, with its exact Hessian as the curvature."""

    def terms(theta: Array) -> Derivatives:
        def gradient(at: Array) -> tuple[Array, tuple[Array, Array]]:
            value, slope = jax.value_and_grad(function)(at)
            return slope, (value, slope)

        hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(theta)
        return Derivatives(value, slope, jnp.zeros_like(hessian), hessian)

    return terms


def begin(start: Array, max_step: float = 1.0) -> Search:
    """Return a search whose first evaluation is at `start`. It is made of NumPy arrays, so nothing is compiled."""
    p = start.shape[0]
    square, count = np.zeros((p, p)), np.int32(0)
    best = Minimum(start, np.float64(np.inf), np.zeros(p), square, square, count, count, count)  # type: ignore[arg-type]
    return Search(best, start, square, np.float64(0.01), np.float64(max_step), count, np.float64(np.inf))  # type: ignore[arg-type]


def minimise(
    terms: Callable[[Array], Derivatives],
    start: Array,
    *,
    free: Array | None = None,
    tolerance: float | Array = 1e-9,
    max_evaluations: int | Array = 200,
    max_step: float = 1.0,
    noise: float = 0.0,
) -> Minimum:
    """Minimise from `start` (p,), moving only the parameters marked in `free`.

    It stops when the Newton decrement g' H^-1 g, twice the fall still expected, is below `tolerance`.
    No parameter moves by more than `max_step` at once, so parameters should be of order 1. See `advance` for `noise`.
    """
    start = jnp.asarray(start, dtype=float)
    mask = jnp.ones(start.shape, bool) if free is None else jnp.asarray(free)

    def evaluate(search: Search) -> Search:
        return advance(search, terms(search.trial), mask, tolerance, max_evaluations, max_step, noise)

    return lax.while_loop(lambda search: search.best.status == RUNNING, evaluate, begin(start, max_step)).best


def advance(
    search: Search,
    found: Derivatives,
    free: Array,
    tolerance: float | Array,
    max_evaluations: int | Array,
    max_step: float | Array = 1.0,
    noise: float | Array = 0.0,
) -> Search:
    """Take in the terms at `search.trial`; accept or reject that point, and choose the next.

    A simulated value and gradient do not quite agree. A step is then judged by the fall that the gradients imply,
    as far as that is within `noise` of the fall in value.
    """
    old, first = search.best, search.best.evaluations == 0
    step = search.trial - old.theta
    length, drop = _longest(step), old.value - found.value
    implied = -((old.gradient + found.gradient) * step).sum() / 2
    drop = jnp.where(noise > 0, jnp.clip(implied, drop - noise, drop + noise), drop)
    finite = jnp.isfinite(found.value + found.gradient.sum() + found.information.sum() + found.curvature.sum())
    accepted = finite & (drop >= -1e-14 * jnp.abs(found.value))
    local = ~first & finite & (length < SECANT_STEP * max_step) & (jnp.abs(drop) < SECANT_DROP)
    secant = search.secant + jnp.where(local, _secant_update(old, found, search.secant, step, free), 0.0)

    kept = Derivatives(old.value, old.gradient, old.information, old.curvature)
    terms = Derivatives(*(jnp.where(accepted, new, previous) for new, previous in zip(found, kept, strict=True)))
    theta = jnp.where(accepted, search.trial, old.theta)
    rejections = jnp.where(accepted, 0, search.rejections + 1)
    radius = jnp.where(accepted, jnp.clip(3 * length, search.radius, max_step), 0.35 * length)
    damping = jnp.clip(search.damping * jnp.where(accepted, 0.2, 8.0), 1e-6, 1e8)

    move, decrement, secant, escape, concavity = _newton_step(terms, secant, free, damping / max_step)
    reach = _longest(move)
    move = move * jnp.minimum(1.0, radius / jnp.maximum(reach, 1e-300))
    # The gradient also vanishes at a saddle, such as a variance of zero that ought to grow.
    nudge = jnp.minimum(radius, 0.1 * max_step)
    at_saddle = (decrement < 0.01) & (-concavity * nudge**2 > jnp.maximum(ROUNDING_TOLERANCE, 4 * decrement))
    move = jnp.where(at_saddle, escape * nudge, move)
    # Heavy damping shrinks the decrement too, so only a lightly damped one is believed.
    decrement = jnp.where(damping <= 1, decrement, search.decrement)
    damping = jnp.where(accepted & (reach > radius), jnp.maximum(damping, jnp.minimum(25 * damping, 1.0)), damping)

    evaluations = old.evaluations + 1
    settled = (decrement < tolerance) | ((rejections >= 3) & (decrement < ROUNDING_TOLERANCE))
    status = jnp.where(evaluations >= max_evaluations, OUT_OF_EVALUATIONS, RUNNING)
    status = jnp.where(rejections >= MAX_REJECTIONS, STALLED, status)
    status = jnp.where(settled & ~at_saddle, CONVERGED, status)
    status = jnp.where(first & ~finite, NOT_FINITE, status).astype(jnp.int32)
    best = Minimum(theta, *terms, old.iterations + (accepted & ~first), evaluations, status)
    return Search(best, theta + move, secant, damping, radius, rejections, decrement)


def _longest(vector: Array) -> Array:
    return jnp.abs(vector).max(initial=0.0)


def _secant_update(old: Minimum, new: Derivatives, secant: Array, step: Array, free: Array) -> Array:
    """Return the symmetric rank-one change that makes the model explain the last change in gradient."""
    model = (old.information + old.curvature + new.information + new.curvature) / 2 + secant
    miss = jnp.where(free, new.gradient - old.gradient - (model * step).sum(-1), 0.0)
    along = (miss * step).sum()
    usable = along**2 > 1e-4 * (miss**2).sum() * (step**2).sum()
    return jnp.where(usable, miss[:, None] * miss / jnp.where(usable, along, 1.0), 0.0)


def _newton_step(
    terms: Derivatives, secant: Array, free: Array, damping: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """Return the step, its decrement, the secant still trusted, and a direction of negative curvature with its size."""
    eye, both = np.eye(len(free)), free[:, None] & free
    gradient = jnp.where(free, terms.gradient, 0.0)
    known = jnp.where(both, terms.information + terms.curvature, 0.0)
    own = jnp.abs(small.diagonal(terms.curvature))
    sizes = jnp.where(free, small.diagonal(terms.information) + own, 1.0)
    ridge = damping * _longest(gradient) + 1e-10 * sizes + 1e-14 * _longest(sizes) + 1e-200
    scale = lax.rsqrt(sizes + ridge)

    # From the most ambitious model to the safest; the first that is positive definite is used.
    models = jnp.stack(
        [known + jnp.where(both, secant, 0.0), known, jnp.where(both, terms.information, 0.0) + own * eye]
    )
    models = (models + jnp.where(free, ridge, 1.0) * eye) * scale * scale[:, None]
    factors, pivots = small.eliminate(models, floor=1e-12)
    factors, definite = factors * scale, (pivots > 0).all(-1)
    w = jnp.where(definite[0], factors[0], jnp.where(definite[1], factors[1], factors[2]))
    whitened = (w * gradient).sum(-1)

    # The row of the first negative pivot is a direction in which the known Hessian is negative.
    row = jnp.where((np.arange(len(free)) == jnp.argmax(pivots[1] <= 0))[:, None], factors[1], 0.0).sum(0)
    escape = jnp.where((row * gradient).sum() > 0, -row, row) / _longest(row)
    concavity = jnp.where(definite[1], 0.0, (known * escape * escape[:, None]).sum())
    return (
        -(w * whitened[:, None]).sum(0),
        (whitened**2).sum(),
        jnp.where(definite[0], secant, 0.0),
        escape,
        concavity,
    )
