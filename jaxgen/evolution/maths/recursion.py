"""The response of trait means to stabilising selection in several environments (Via and Lande 1985).

There are m environments with n traits each. The K = m n characters are stacked by environment.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgen.core.checks import check_choice
from jaxgen.core.dimensions import takes
from jaxgen.core.errors import InputError
from jaxgen.core.precision import require_float64
from jaxgen.numerics import small


class Environments(NamedTuple):
    """Where the population starts, and the Gaussian fitness function that it meets in each environment."""

    start: Array  # (m, n) trait means in generation 0
    optimum: Array  # (m, n)
    width: Array  # (m, n, n) Omega, on the variance scale; positive definite
    share: Array  # (m,) of the population; sums to 1


_ENVIRONMENTS = {"optimum": "m n", "width": "m n n", "share": "* m |"}


def _apply(matrix: Array, vector: Array) -> Array:
    return small.times(matrix, vector[..., None])[..., 0]


def _surface(P: Array, environments: Environments) -> tuple[Array, Array]:
    """Return (P + Omega)^-1 (m, n, n), and the log mean fitness (m,) of a population at the optimum."""
    require_float64(P, environments)
    root = small.inverse_cholesky(jnp.asarray(P + environments.width, float))
    # The numerator is |Omega|. McCulloch, Boudreau and Via (1995, equation 2) misprint it as |P|.
    peak = (small.logdet(jnp.asarray(environments.width, float)) - small.logdet_from_inverse_factor(root)) / 2
    return small.times(root.mT, root), peak


def _select(means: Array, precision: Array, peak: Array, optimum: Array) -> tuple[Array, Array]:
    gap = optimum - means.reshape(*means.shape[:-1], *optimum.shape)
    gradient = _apply(precision, gap)
    return gradient, peak - (gap * gradient).sum(-1) / 2


def _weights(log_fitness: Array, share: Array, selection: str) -> Array:
    check_choice("selection", selection, ("hard", "soft"))
    if selection == "soft":
        return share
    if share.shape[-1] == 1:
        return jnp.ones(1)
    # A softmax of log share + log fitness, written so that a share of 0 has a finite gradient.
    best = lax.stop_gradient(jnp.where(share > 0, log_fitness, -jnp.inf).max(-1, keepdims=True))
    relative = log_fitness - best
    parents = share * jnp.exp(jnp.where(relative > 700, 700.0, relative))
    return parents / parents.sum(-1, keepdims=True)


@takes(environments=_ENVIRONMENTS, P="m n n", means="* m*n")
def log_mean_fitness(means: Array, P: Array, environments: Environments) -> Array:
    """Return log W (..., m) in each environment, for `means` (..., K) and phenotypic covariances `P` (m, n, n)."""
    return _select(jnp.asarray(means), *_surface(P, environments), environments.optimum)[1]


@takes(environments=_ENVIRONMENTS, P="m n n", means="* m*n")
def selection_gradient(means: Array, P: Array, environments: Environments, *, selection: str = "hard") -> Array:
    """Return the gradient (..., K) that G turns into one generation's response.

    It is (P_i + Omega_i)^-1 (optimum_i - mean_i) in environment i, times the share of parents that come from there.
    Under soft selection that share is fixed; under hard selection it is in proportion to mean fitness as well.
    """
    means = jnp.asarray(means)
    gradient, log_fitness = _select(means, *_surface(P, environments), environments.optimum)
    return (gradient * _weights(log_fitness, environments.share, selection)[..., None]).reshape(means.shape)


@takes(environments=_ENVIRONMENTS | {"start": "m n | m*n"}, P="m n n", G="m*n m*n", drift="generations m*n")
def mean_path(
    G: Array,
    P: Array,
    environments: Environments,
    generations: int,
    *,
    selection: str = "hard",
    drift: Array | None = None,
) -> Array:
    """Return the means (generations + 1, K), from mean(t + 1) = mean(t) + G selection_gradient(mean(t)).

    Args:
        G: (K, K) additive genetic covariance. It is never inverted, so it may be singular.
        P: (m, n, n) phenotypic covariance within each environment.
        generations: a plain number, not a traced one.
        selection: "hard" or "soft".
        drift: (generations, K) steps to add to the response of each generation.
    """
    require_float64(G, drift)
    if drift is not None and len(drift) != generations:
        raise InputError(
            f"In mean_path, `drift` must have a row for each of {generations} generations, not {len(drift)}."
        )
    precision, peak = _surface(P, environments)
    start = jnp.asarray(environments.start, float).reshape(-1)

    def generation(means: Array, step: Array | None) -> tuple[Array, Array]:
        gradient, log_fitness = _select(means, precision, peak, environments.optimum)
        weighted = gradient * _weights(log_fitness, environments.share, selection)[..., None]
        means = means + _apply(G, weighted.reshape(-1)) + (0.0 if step is None else step)
        return means, means

    return jnp.concatenate([start[None], jax.lax.scan(generation, start, drift, length=generations)[1]])
