"""Half-vectorisation and least squares. They are elementwise, and so safe under vmap, until a matrix is large."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxgen.core.dimensions import takes
from jaxgen.core.errors import InputError
from jaxgen.core.types import AnyArray
from jaxgen.numerics import small

# Above this order LAPACK is used, which should be mapped with `lax.map` and not with `vmap`.
LARGEST_SMALL_FACTOR = 66


def vech_indices(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows and columns of the lower triangle, column by column."""
    columns, rows = np.triu_indices(size)
    return rows, columns


def triangle_side(length: int) -> int:
    """The n for which n(n+1)/2 is `length`."""
    size = math.isqrt(2 * length)
    if size * (size + 1) // 2 != length:
        raise InputError(f"{length} values do not fill the triangle of a square matrix.")
    return size


@takes(matrix="* n n")
def vech(matrix: AnyArray) -> AnyArray:
    """Stack the lower triangle of (..., n, n) column by column: (11, 21, 31, 22, 32, 33)."""
    return matrix[..., *vech_indices(matrix.shape[-1])]


@takes(entries="* entries")
def unvech(entries: AnyArray) -> AnyArray:
    """The symmetric (..., n, n) matrix whose `vech` is `entries`."""
    size = triangle_side(entries.shape[-1])
    place = np.zeros((size, size), int)
    place[vech_indices(size)] = np.arange(entries.shape[-1])
    return entries[..., np.maximum(place, place.T)]


def whiten(covariance: Array, columns: Array) -> Array:
    """L^-1 `columns`, where L is the Cholesky factor of `covariance`."""
    if covariance.shape[-1] <= LARGEST_SMALL_FACTOR:
        return small.inverse_cholesky(covariance) @ columns
    return solve_triangular(jnp.linalg.cholesky(covariance), columns, lower=True)


def orthogonalise(design: Array, right: Array) -> tuple[Array, Array]:
    """Return R^-1 (p, p) and Q' `right` (p, c), for `design` = Q R of shape (m, p).

    A column of zeros is left out: it has zeros in both results. That lets designs of many widths share one compile.
    """
    m, p = design.shape
    used = jnp.any(design != 0, axis=0)
    if m > LARGEST_SMALL_FACTOR:
        q, r = jnp.linalg.qr(jnp.concatenate([design, jnp.diag(1.0 - used)]))
        return solve_triangular(r, jnp.eye(p)) * used, q[:m].T @ right

    # Modified Gram-Schmidt, as stable as Householder's method when `right` is swept along (Bjorck 1967).
    index = np.arange(p + right.shape[1])

    def sweep(work: Array, j: Array) -> tuple[Array, Array]:
        column = work[:, j] * used[j] * lax.rsqrt(jnp.where(used[j], (work[:m, j] ** 2).sum(), 1.0))
        along = jnp.where(index > j, (column[:m, None] * work[:m]).sum(0), 0.0)
        return jnp.where(index == j, column[:, None], work - column[:, None] * along), along[p:]

    work, projected = lax.scan(sweep, jnp.block([[design, right], [jnp.eye(p, len(index))]]), jnp.arange(p))
    return work[m:, :p], projected
