"""A genetic covariance matrix and its sampling covariance, for each balanced breeding design.

After Kirkpatrick, Lofsvold & Bulmer (1990), Appendix B. Records are taken to be normal. Matrices are (n, n), and a
sampling covariance is that of their `vech`: (m, m), with m = n(n+1)/2.
"""

import jax.numpy as jnp
from jax import Array

from jaxgen.core.checks import check_choice
from jaxgen.core.dimensions import takes
from jaxgen.core.precision import require_float64
from jaxgen.numerics.algebra import vech, vech_indices

DIVISORS = ("f+2", "f", "unbiased")


@takes(mean_square="n n", df="")
def mean_square_covariance(mean_square: Array, df: Array | float, *, divisor: str = "f+2") -> Array:
    """Estimate Cov(vech M) for a Wishart mean square M on `df` degrees of freedom.

    The entry for ij and kl is (M_ik M_jl + M_il M_jk) / divisor. "f" is exact when M is the true matrix. "f+2" is the
    paper's, and is unbiased for the variance of a diagonal entry alone. "unbiased" holds for all, and needs df >= 2.
    """
    require_float64(mean_square)
    check_choice("The divisor", divisor, DIVISORS)
    products = _pair_products(mean_square, mean_square)
    if divisor == "unbiased":
        entries = vech(mean_square)
        return (df * products - 2 * jnp.outer(entries, entries)) / ((df + 2) * (df - 1))
    return products / (df + 2 if divisor == "f+2" else df)


@takes(mean_squares="levels n n", df="levels", weights="* levels")
def sib_estimate(mean_squares: Array, df: Array, weights: Array, *, divisor: str = "f+2") -> tuple[Array, Array]:
    """Return G = sum of weights[i] mean_squares[i], and its sampling covariance, for independent mean squares.

    `mean_squares` is (levels, n, n), from sires down. With d dams per sire and r offspring per family, `weights` is

        half sibs                        (1, -1) 4 / r
        full sibs, sire estimate         (1, -1, 0) 4 / (r d)
        full sibs, dam estimate          (0, 1, -1) 4 / r
        full sibs, mean of the two       (1, d - 1, -d) 2 / (r d)

    The paper averages the sampling covariances of the sire and dam estimates, but the two share a mean square.
    """
    require_float64(mean_squares, df, weights)
    parts = [mean_square_covariance(square, f, divisor=divisor) for square, f in zip(mean_squares, df, strict=True)]
    return jnp.tensordot(weights, mean_squares, 1), jnp.tensordot(weights**2, jnp.stack(parts), 1)


@takes(cross="n n", offspring="n n", parents="n n", df="")
def parent_offspring_estimate(cross: Array, offspring: Array, parents: Array, df: Array | float) -> tuple[Array, Array]:
    """Return G and its sampling covariance from `df` + 1 families. Both correct the paper's Eqs B8 and B10.

    `cross[i, j]` is the covariance of the offspring mean at age i with the parent, or midparent, at age j.
    `offspring` and `parents` are the covariance matrices of the offspring means and of the parents' values.
    """
    require_float64(cross, offspring, parents)
    genetic = cross + cross.T
    mixed = _pair_products(offspring, parents) + _pair_products(parents, offspring)
    return genetic, (mixed + _pair_products(genetic, genetic) / 2) / df


def _pair_products(a: Array, b: Array) -> Array:
    i, j = vech_indices(a.shape[-1])
    return a[i][:, i] * b[j][:, j] + a[i][:, j] * b[j][:, i]
