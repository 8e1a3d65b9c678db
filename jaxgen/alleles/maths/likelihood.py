"""The multinomial likelihood of counts along a deterministic path, and its Fisher information."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxgen.alleles.maths.recursion import Fitness, frequency_path
from jaxgen.core.dimensions import Sizes, takes
from jaxgen.core.precision import require_float64
from jaxgen.numerics.algebra import unvech


@takes(start="k", fitness="k k", times="T |", counts="* k")
def loglik(
    fitness: Fitness, start: ArrayLike, times: ArrayLike, counts: ArrayLike, *, generations: int | None = None
) -> Array:
    """Sum of count * log frequency, without multinomial coefficients, for `counts` (..., T, k) at `times` (T,).

    Leading axes are replicates that share `start` (k,); `vmap` gives each its own. A zero count adds 0, with a finite
    gradient, even at frequency 0. A positive count there gives minus infinity. The rest is as in `frequency_path`.
    """
    require_float64(counts)
    path = frequency_path(fitness, start, times, generations=generations)
    if path.ndim > 1:
        Sizes("loglik", T=len(path)).check("counts", counts, "* T k")
    return multinomial_loglik(jnp.asarray(counts), path)


def multinomial_loglik(counts: Array, frequencies: Array) -> Array:
    return jnp.sum(counts * jnp.log(jnp.where(counts > 0, frequencies, 1.0)))


@takes(parameters="P")
def information(frequencies: Callable[[Array], Array], parameters: ArrayLike, sizes: ArrayLike) -> Array:
    """Fisher information (P, P) about `parameters` (P,), by autodiff.

    `frequencies(parameters)` gives the (..., k) frequencies of samples of `sizes` (...) gene copies.
    """
    require_float64(parameters)
    shapes = Sizes("information")
    shapes.check("frequencies(parameters)", jax.eval_shape(frequencies, jnp.asarray(parameters)), "... k")
    shapes.check("sizes", sizes, "...")
    _, _, root = log_slopes(frequencies, jnp.asarray(parameters), jnp.asarray(sizes))
    return root.T @ root


def log_slopes(frequencies: Callable[[Array], Array], parameters: Array, sizes: Array) -> tuple[Array, Array, Array]:
    """Return the frequencies, the Jacobian (cells, P) of their logarithms, and R (cells, P) with information R'R."""
    jacobian, found = jax.jacfwd(lambda at: (frequencies(at),) * 2, has_aux=True)(parameters)
    present = found > np.finfo(float).tiny
    slopes = jacobian * jnp.where(present, 1 / jnp.where(present, found, 1.0), 0.0)[..., None]
    root = slopes * jnp.sqrt(sizes[..., None] * found)[..., None]
    return found, slopes.reshape(-1, len(parameters)), root.reshape(-1, len(parameters))


@takes(free="entries |")
def fitness_matrix(free: ArrayLike) -> Array:
    """W (k, k) from its upper triangle, row by row, less the last entry, which makes the triangle average 1."""
    require_float64(free)
    free = jnp.asarray(free)
    return unvech(jnp.append(free, len(free) + 1 - free.sum()))


def genotype_index(k: int) -> np.ndarray:
    """Each genotype's place (k, k) in the upper triangle."""
    return unvech(np.arange(k * (k + 1) // 2))
