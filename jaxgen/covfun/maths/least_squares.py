"""Covariance functions as regressions of a matrix's entries on products of basis functions.

After Kirkpatrick, Lofsvold & Bulmer (1990) and Kirkpatrick, Hill & Thompson (1994). `phi` is (n, k): a basis of k
functions at n rising ages.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgen.core.dimensions import Sizes, takes
from jaxgen.core.precision import require_float64
from jaxgen.core.types import AnyArray, Leaf
from jaxgen.numerics import small
from jaxgen.numerics.algebra import orthogonalise, triangle_side, vech_indices, whiten


class Regression(NamedTuple):
    """Coefficients (p,), their sampling covariance (p, p), and the weighted sum of squared residuals."""

    coefficients: Array
    covariance: Array
    chi2: Array


class Bent(NamedTuple):
    """A bent matrix, the share `gamma` by which it was bent, and the roots of P^-1 G before bending, falling."""

    matrix: Array
    gamma: Array
    roots: Array


@takes(phi="n n", matrix="* n n")
def full_fit(matrix: Array, phi: Array) -> Array:
    """C = phi^-1 `matrix` phi^-T for a square `phi`: the symmetric surface through every entry."""
    require_float64(matrix, phi)
    inverse_r, q_transposed = orthogonalise(phi, jnp.eye(len(phi)))
    inverse = inverse_r @ q_transposed
    return inverse @ matrix @ inverse.T


@takes(phi="n k")
def symmetric_design(phi: AnyArray) -> AnyArray:
    """X with vech(phi C phi') = X vech(C): shape (n(n+1)/2, k(k+1)/2)."""
    require_float64(phi)
    (i, j), (p, q) = vech_indices(phi.shape[0]), vech_indices(phi.shape[1])
    return phi[i][:, p] * phi[j][:, q] + (p != q) * phi[i][:, q] * phi[j][:, p]


@takes(phi="n k")
def asymmetric_design(phi: AnyArray) -> AnyArray:
    """X for the surface phi(later)' C phi(earlier), in which C[p, q] is 0 unless p + q < k.

    Rows are in `vech` order. Columns run C_00, C_10, ..., C_01, C_11, ...; `asymmetric_coefficients` lays them out.
    """
    require_float64(phi)
    (i, j), (p, q) = vech_indices(phi.shape[0]), asymmetric_indices(phi.shape[1])
    return phi[i][:, p] * phi[j][:, q]


def asymmetric_indices(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows and columns of the free entries of an asymmetric C."""
    rows, columns = vech_indices(size)
    return rows - columns, columns


@takes(entries="* entries")
def asymmetric_coefficients(entries: AnyArray) -> AnyArray:
    """The (..., k, k) matrix C from the coefficients of `asymmetric_design`. Its rows belong to the later age."""
    size = triangle_side(entries.shape[-1])
    place = np.full((size, size), -1)
    place[asymmetric_indices(size)] = np.arange(entries.shape[-1])
    return entries[..., place] * (place >= 0)


@takes(design="m p", values="m", covariance="m m")
def gls(design: Array, values: Array, covariance: Array | None = None) -> Regression:
    """Generalised least squares of `values` (m,) on `design` (m, p), by whitening and QR.

    Without the `covariance` (m, m) of the values, all have weight 1. A column of zeros gets the coefficient 0; the
    others must be independent. To extrapolate to the diagonal, leave its entries out of all three arguments.
    """
    require_float64(design, values, covariance)
    both = jnp.column_stack([design, values])
    both = both if covariance is None else whiten(covariance, both)
    inverse_r, projected = orthogonalise(both[:, :-1], both[:, -1:])
    coefficients = inverse_r @ projected[:, 0]
    residuals = both[:, -1] - both[:, :-1] @ coefficients
    return Regression(coefficients, inverse_r @ inverse_r.T, residuals @ residuals)


@takes(coefficients="* k k", rows="* k", columns="T k | k")
def surface(coefficients: AnyArray, rows: AnyArray, columns: AnyArray, later: Leaf | None = None) -> AnyArray:
    """G(s, t), shaped (..., S, T), from C (..., k, k) and the basis at s (S, k) and at t (T, k).

    For asymmetric coefficients give `later` (S, T), which is true where s >= t.
    """
    require_float64(coefficients, rows, columns)
    values = rows @ coefficients @ columns.T
    if later is not None:
        shapes = Sizes("surface")
        shapes.check("the surface", values, "...")
        shapes.check("later", later, "...")
    return values if later is None else later * values + ~later * (rows @ coefficients.mT @ columns.T)


@takes(genetic="k k", phenotypic="k k", floor="", gamma="")
def bend(genetic: Array, phenotypic: Array, *, floor: Array | float = 0.0, gamma: Array | float | None = None) -> Bent:
    """Shrink the roots of P^-1 G toward their mean, with P fixed, after Hayes & Hill (1981).

    By default `gamma` is the least that lifts every root to `floor`. It is NaN if their mean is not above the floor.
    """
    require_float64(genetic, phenotypic)
    roots = small.eigh(whiten(phenotypic, whiten(phenotypic, genetic).T))[0]
    lowest, mean = roots[-1], roots.mean()
    if gamma is None:
        needed = (floor - lowest) / jnp.where(mean > lowest, mean - lowest, 1.0)
        gamma = jnp.where(lowest >= floor, 0.0, jnp.where(mean > floor, needed, jnp.nan))
    return Bent((1 - gamma) * genetic + gamma * mean * phenotypic, jnp.asarray(gamma), roots)
