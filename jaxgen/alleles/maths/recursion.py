"""Allele frequencies under selection, without and with drift (DuMouchel and Anderson 1968, Genetics 58:435)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxgen.core.dimensions import Sizes, takes
from jaxgen.core.errors import InputError
from jaxgen.core.precision import require_float64

# A (k, k) matrix, or a function from the frequencies (k,) and the generation to one.
Fitness = ArrayLike | Callable[[Array, Array], Array]


def select(fitness: Array, frequencies: Array) -> Array:
    """One generation of selection. All k frequencies are carried, so that a very rare allele keeps its digits."""
    weighted = frequencies * sum(fitness[:, j] * frequencies[j] for j in range(len(frequencies)))
    return weighted * (1 / sum(weighted[j] for j in range(len(frequencies))))


def whole_generations(times: ArrayLike) -> int:
    """The length of the recursion that reaches every time."""
    if isinstance(times, jax.core.Tracer):
        raise InputError("With traced times, pass `generations`: a Python integer no smaller than the last time.")
    if np.min(np.asarray(times)) < 0:
        raise InputError("Times count generations from the start, and cannot be negative.")
    return max(1, int(np.ceil(np.max(np.asarray(times)))))


@takes(start="k", fitness="k k")
def frequency_path(fitness: Fitness, start: ArrayLike, times: ArrayLike, *, generations: int | None = None) -> Array:
    """Frequencies (T, k) at `times` (T,), from `start` (k,) at time 0, by p_i <- p_i (W p)_i / p'W p.

    `fitness` is W (k, k), or a function `(frequencies, generation) -> W`. Fractional times are interpolated
    linearly. `generations`, the static length of the recursion, is needed only where `times` is traced; a time
    beyond it gives NaN.
    """
    return _run(fitness, start, times, generations, lambda frequencies, _: frequencies)


@takes(start="k", fitness="k k", ne="")
def wright_fisher(
    key: Array, fitness: Fitness, start: ArrayLike, times: ArrayLike, ne: ArrayLike, *, generations: int | None = None
) -> Array:
    """As `frequency_path`, for one random population: after selection, each generation draws 2 `ne` gene copies."""
    copies = jnp.round(2.0 * jnp.asarray(ne))

    def drift(frequencies: Array, generation: Array) -> Array:
        return sample_counts(jax.random.fold_in(key, generation), frequencies, copies) / copies

    return _run(fitness, start, times, generations, drift)


@takes(frequencies="... k", sizes="...")
def sample_counts(key: Array, frequencies: ArrayLike, sizes: ArrayLike) -> Array:
    """Multinomial counts (..., k) of `sizes` (...) gene copies, as floats."""
    require_float64(frequencies)
    frequencies = jnp.asarray(frequencies)
    left = jnp.broadcast_to(jnp.asarray(sizes, float), frequencies.shape[:-1])
    by_allele = jnp.moveaxis(frequencies, -1, 0)
    rest = jnp.cumsum(by_allele[::-1], axis=0)[::-1]
    shares = jnp.clip(by_allele / jnp.where(rest > 0, rest, 1), 0, 1)[:-1]

    def draw(left: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        drawn = jax.random.binomial(inputs[0], left, inputs[1])
        return left - drawn, drawn

    # The last allele takes what is left; jax.random.multinomial would spend a draw on it.
    left, drawn = jax.lax.scan(draw, left, (jax.random.split(key, len(shares)), shares))
    return jnp.moveaxis(jnp.concatenate([drawn, left[None]]), 0, -1)


def _run(
    fitness: Fitness, start: ArrayLike, times: ArrayLike, generations: int | None, drift: Callable[..., Array]
) -> Array:
    require_float64(start, None if callable(fitness) else fitness)
    length = whole_generations(times) if generations is None else max(1, generations)
    start, times = jnp.asarray(start, float), jnp.asarray(times, float)

    def step(frequencies: Array, generation: Array) -> tuple[Array, Array]:
        matrix = jnp.asarray(fitness(frequencies, generation) if callable(fitness) else fitness)
        Sizes("the recursion", k=len(frequencies)).check("fitness", matrix, "k k")
        following = drift(select(matrix, frequencies), generation)
        return following, following

    path = jnp.concatenate([start[None], jax.lax.scan(step, start, jnp.arange(length))[1]])
    before = jnp.clip(jnp.floor(times), 0, length - 1).astype(int)
    part = jnp.where((times >= 0) & (times <= length), times - before, jnp.nan)[..., None]
    return (1 - part) * path[before] + part * path[before + 1]
