"""Eigenvalues and eigenfunctions of covariance functions, and tests on them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgen.core.dimensions import takes
from jaxgen.core.precision import require_float64
from jaxgen.covfun.maths.least_squares import symmetric_design
from jaxgen.numerics import small
from jaxgen.numerics.algebra import vech, vech_indices, whiten


class EigenvalueTest(NamedTuple):
    """Two statistics for one hypothesis, each on `df` degrees of freedom. `wald` is never the larger."""

    wald: Array
    chi2_1990: Array
    df: Array


@takes(coefficients="* k k", gram="k k")
def eigen(coefficients: Array, gram: Array) -> tuple[Array, Array]:
    """Return the eigenvalues (k,), falling, and the eigenfunctions' coefficients (k, k), in columns.

    `gram` is the integral of phi phi' over age, as from `Basis.gram()`. The eigenfunction phi(t)' a then has unit
    square integral on the real age axis. With a Legendre basis, the identity gives the 1990 paper's axis, [-1, 1].
    """
    require_float64(coefficients, gram)
    inverse_root = small.inverse_cholesky(gram)
    root = gram @ inverse_root.T
    values, vectors = small.eigh(root.T @ coefficients @ root)
    return values, inverse_root.T @ vectors


@takes(values="N N", weights="N", between="* N")
def grid_eigen(values: Array, weights: Array, between: Array | None = None) -> tuple[Array, Array]:
    """Eigenanalysis of any covariance function, from its `values` (N, N) on a grid with quadrature `weights` (N,).

    Returns the eigenvalues (N,), falling, and the eigenfunctions in columns: on the grid, or at S other ages if
    `between` (S, N) holds their covariances with the grid. That extension divides by the eigenvalue, so it is NaN
    where the eigenvalue is near zero. After Kirkpatrick, Hill & Thompson (1994).
    """
    require_float64(values, weights, between)
    root = jnp.sqrt(weights)
    eigenvalues, vectors = small.eigh(root[:, None] * values * root)
    if between is None:
        return eigenvalues, vectors / root[:, None]
    clear = jnp.abs(eigenvalues) > 1e-10 * jnp.abs(eigenvalues).max()
    return eigenvalues, jnp.where(clear, (between * root) @ vectors / jnp.where(clear, eigenvalues, 1.0), jnp.nan)


@takes(coefficients="k k", covariance="k*(k+1)//2 k*(k+1)//2", gram="k k", count="", null="k |")
def eigenvalue_test(
    coefficients: Array, covariance: Array, gram: Array, count: Array | int, null: Array | float = 0.0
) -> EigenvalueTest:
    """Test that the `count` smallest eigenvalues equal `null`: one value, or one for each of the k, falling.

    `covariance` is that of vech(coefficients). The 1990 paper (Appendix C) sets those eigenvalues to the null and
    measures how far the fit has moved. That is not the nearest point of the null, so its statistic runs high.
    """
    require_float64(coefficients, covariance, gram)
    k = coefficients.shape[-1]
    values, vectors = eigen(coefficients, gram)
    tested = np.arange(k) >= k - count
    excess = vech(jnp.diag(jnp.where(tested, values - null, 0.0)))
    rotation = symmetric_design(vectors.T @ gram)
    rotated = rotation @ covariance @ rotation.T
    block = jnp.asarray(tested)[vech_indices(k)[1]]
    marginal = jnp.where(block[:, None] & block, rotated, np.eye(len(excess)))
    wald, whole = ((whiten(matrix, excess) ** 2).sum() for matrix in (marginal, rotated))
    return EigenvalueTest(wald, whole, block.sum())
