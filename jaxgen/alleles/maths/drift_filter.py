"""The drift-aware likelihood of one two-allele locus: a Kalman-style filter that holds a beta distribution."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxgen.core.dimensions import takes
from jaxgen.core.errors import InputError
from jaxgen.core.precision import require_float64
from jaxgen.numerics.optimise.newton import Derivatives, minimise
from jaxgen.numerics.special import log_beta_ratio, reciprocal

SEARCH_LIMIT = 0.6  # on log(1 + s)
GRID_POINTS = 11


class DriftFit(NamedTuple):
    s: Array
    se: Array  # NaN at an edge, or where the likelihood has no curvature
    likelihood_ratio: Array
    at_edge: Array
    converged: Array


class _FilterState(NamedTuple):
    mean: Array
    variance: Array
    started: Array
    loglik: Array


@takes(counts="...", depths="...", pool_sizes="...")
def effective_counts(counts: ArrayLike, depths: ArrayLike, pool_sizes: ArrayLike) -> tuple[Array, Array]:
    """Counts and depths worth as much as reads drawn from pools of `pool_sizes` diploids; infinity changes nothing."""
    require_float64(counts, depths)
    reads = jnp.asarray(depths, float)
    worth = 1 / (1 + jnp.maximum(reads - 1, 0) / (2 * jnp.asarray(pool_sizes, float)))
    return worth * counts, reads * worth


@takes(s="", ne="", h="")
def drift_loglik(
    s: ArrayLike,
    ne: ArrayLike,
    counts: ArrayLike,
    depths: ArrayLike,
    *,
    replicates: Sequence[int],
    generations: Sequence[int],
    h: ArrayLike = 0.5,
) -> Array:
    """Log-likelihood of focal `counts` among `depths` (samples,), with fitnesses 1, 1 + hs, 1 + s and drift at `ne`.

    `replicates` and whole `generations` describe the samples, in any order, and are static. Depth 0 is a missing
    sample. Each replicate starts from Jeffreys' prior at its first sample with reads, which adds nothing to the
    likelihood. Binomial coefficients are left out. A count below 0 or above its depth gives NaN.
    """
    require_float64(s, ne, counts, depths)
    counts, depths = jnp.asarray(counts, float), jnp.asarray(depths, float)
    if not counts.shape == depths.shape == (len(replicates),) == (len(generations),):
        raise InputError("Counts, depths, replicates and generations need one entry for each sample.")
    homozygote, heterozygote, drift = 1.0 + s, 1.0 + h * s, 0.5 / ne

    def advance(moments: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        m, v = moments
        q = 1 - m
        focal = m * (homozygote * m + heterozygote * q)
        inverse = reciprocal(focal + q * (heterozygote * m + q))
        slope = (homozygote * m * (heterozygote * m + 2 * q) + heterozygote * q * q) * inverse * inverse
        m = focal * inverse
        m = jnp.where(m < 1e-9, 1e-9, jnp.where(m > 1 - 1e-9, 1 - 1e-9, m))  # jnp.clip's derivative divides
        return (m, slope * slope * v * (1 - drift) + m * (1 - m) * drift), None

    def wait(state: _FilterState, _sample: Array, _first: Array) -> _FilterState:
        (m, v), _ = jax.lax.scan(advance, (state.mean, state.variance), length=stride)
        return state._replace(mean=m, variance=v)

    def observe(state: _FilterState, sample: Array, first: Array) -> _FilterState:
        x, n, m = counts[sample], depths[sample], state.mean
        started = state.started & ~first
        size = jnp.where(started, jnp.maximum(m * (1 - m) / state.variance - 1, 0.001), 1.0)
        m = jnp.where(started, m, 0.5)
        a, b = m * size, (1 - m) * size
        gain = jnp.where(started & (n > 0), log_beta_ratio(a, b, x, n - x), 0.0)
        m = (a + x) / (size + n)
        return _FilterState(m, m * (1 - m) / (size + n + 1), started | (n > 0), state.loglik + gain)

    def step(state: _FilterState, event: tuple[ArrayLike, ArrayLike]) -> tuple[_FilterState, None]:
        return jax.lax.cond(jnp.greater_equal(event[0], 0), observe, wait, state, *event), None

    stride, events = _schedule(replicates, generations)
    blank = _FilterState(jnp.array(0.5), jnp.array(0.125), jnp.array(False), jnp.array(0.0))
    possible = jnp.where(((counts < 0) | (counts > depths)).any(), jnp.nan, 1.0)
    return possible * jax.lax.scan(step, blank, events)[0].loglik


@takes(ne="", h="")
def drift_fit(
    ne: ArrayLike,
    counts: ArrayLike,
    depths: ArrayLike,
    *,
    replicates: Sequence[int],
    generations: Sequence[int],
    h: ArrayLike = 0.5,
) -> DriftFit:
    """Maximise `drift_loglik` over log(1 + s) in [-0.6, 0.6]. It is differentiable in both modes.

    The search is held constant. Newton steps from its end carry the derivatives of the maximum itself.
    """
    require_float64(ne, counts, depths, h)
    design: dict[str, Any] = {"replicates": replicates, "generations": generations}
    held = jax.lax.stop_gradient([jnp.asarray(one, float) for one in (ne, counts, depths, h)])
    found = search_selection(*held[:3], h=held[3], **design)

    def loglik(u: Array) -> Array:
        return drift_loglik(jnp.expm1(u), ne, counts, depths, h=h, **design)

    def step(u: Array, _: None) -> tuple[Array, tuple[Array, Array, Array]]:
        value, slope, curvature = _parabola(loglik, u)
        is_near = ~found.at_edge & (jnp.abs(slope) < -0.1 * curvature)
        return u - jnp.where(is_near, slope, 0.0) / jnp.where(is_near, curvature, 1.0), (u, value, -curvature)

    u, value, information = (each[-1] for each in jax.lax.scan(step, jnp.log1p(found.s), length=3)[1])
    has_error = ~found.at_edge & (information > 0)
    return found._replace(
        s=jnp.expm1(u),
        se=jnp.where(has_error, jnp.exp(u) * jax.lax.rsqrt(jnp.where(has_error, information, 1.0)), jnp.nan),
        likelihood_ratio=jnp.maximum(2 * (value - loglik(jnp.zeros(()))), 0.0),
    )


def _parabola(function: Callable[[Array], Array], at: Array) -> tuple[Array, Array, Array]:
    """Return the value, the slope and the curvature."""
    one = jnp.ones(())
    (value, slope), (_, curvature) = jax.jvp(lambda near: jax.jvp(function, (near,), (one,)), (at,), (one,))
    return value, slope, curvature


def search_selection(
    ne: ArrayLike,
    counts: ArrayLike,
    depths: ArrayLike,
    *,
    replicates: Sequence[int],
    generations: Sequence[int],
    h: ArrayLike = 0.5,
) -> DriftFit:
    """`drift_fit` to the digits that a scan needs: a coarse grid finds the hill, and Newton steps its top."""

    def loglik(u: Array) -> Array:
        return drift_loglik(jnp.expm1(u), ne, counts, depths, replicates=replicates, generations=generations, h=h)

    def terms(angle: Array) -> Derivatives:
        # With u = 0.6 sin(angle), an edge is an ordinary maximum.
        value, slope, curvature = _parabola(lambda at: -loglik(SEARCH_LIMIT * jnp.sin(at)), angle[0])
        return Derivatives(value, slope[None], jnp.zeros((1, 1)), curvature[None, None])

    grid = jnp.asarray(_grid(np.ptp(generations)))
    values = jax.lax.map(loglik, grid)
    first = jnp.arcsin(_vertex(grid, values) / SEARCH_LIMIT)
    found = minimise(terms, first[None], tolerance=1e-4, max_evaluations=40, max_step=0.5)
    # The last evaluation pays for one more Newton step, which squares the remaining error.
    slope, curvature = found.gradient[0], found.curvature[0, 0]
    step = jnp.where((curvature > 0) & (jnp.abs(slope) < 0.1 * curvature), -slope / curvature, 0.0)
    u = jnp.where(jnp.isfinite(found.value), SEARCH_LIMIT * jnp.sin(found.theta[0] + step), jnp.nan)
    at_edge = jnp.abs(u) > SEARCH_LIMIT - 1e-3
    information = (curvature + slope * jnp.tan(found.theta[0])) / (SEARCH_LIMIT * jnp.cos(found.theta[0])) ** 2
    return DriftFit(
        s=jnp.expm1(u),
        se=jnp.where(at_edge | (information <= 0), jnp.nan, jnp.exp(u) * jax.lax.rsqrt(jnp.abs(information))),
        likelihood_ratio=jnp.maximum(-2 * (found.value + slope * step / 2 + values[GRID_POINTS // 2]), 0.0),
        at_edge=at_edge,
        converged=found.converged,
    )


def _grid(span: float) -> np.ndarray:
    """Values of log(1 + s), closest near 0, where hills are as narrow as 1 / span."""
    unit = 2 / max(span, 1)
    half = unit * np.sinh(np.linspace(0, np.arcsinh(0.95 * SEARCH_LIMIT / unit), GRID_POINTS // 2 + 1))
    return np.r_[-half[:0:-1], half]


def _vertex(grid: Array, values: Array) -> Array:
    """The top of the parabola through the best grid point and its neighbours; at an end, that point."""
    best = jnp.argmax(values)
    middle = jnp.clip(best, 1, len(grid) - 2)
    left, right = grid[middle] - grid[middle - 1], grid[middle + 1] - grid[middle]
    rise, fall = values[middle] - values[middle - 1], values[middle] - values[middle + 1]
    weight = rise * right + fall * left
    shift = (rise * right**2 - fall * left**2) / (2 * weight)
    return grid[best] + jnp.where((best == middle) & (weight > 0), shift, 0.0)


def _schedule(replicates: Sequence[int], generations: Sequence[int]) -> tuple[int, tuple[np.ndarray, np.ndarray]]:
    """List the events of all replicates in turn: a sample's index, or -1 for a wait of `stride` generations."""
    groups, times = np.asarray(replicates), np.asarray(generations)
    if np.any(times != np.round(times)):
        raise InputError("The drift filter needs whole generations.")
    order = np.lexsort((times, groups))
    first = np.r_[True, groups[order][1:] != groups[order][:-1]]
    gaps = np.where(first, 0, np.diff(times[order], prepend=0)).astype(int)
    stride = max(1, int(np.gcd.reduce(gaps)))
    places = np.cumsum(gaps // stride + 1) - 1
    samples, firsts = np.full(places[-1] + 1, -1), np.zeros(places[-1] + 1, bool)
    samples[places], firsts[places] = order, first
    return stride, (samples, firsts)
