"""The pure functions behind `jaxgen.covfun`: arrays in, arrays out, for `jit`, `grad` and `vmap`. All need float64.

For the basis at traced ages, use `legendre(size, domain).traced(ages)`. Matrices of more than 66 rows are factored by
LAPACK; map over those with `lax.map`, since batched LAPACK can stall on a few cores.
"""

from jaxgen.covfun.maths.eigenanalysis import eigen, eigenvalue_test, grid_eigen
from jaxgen.covfun.maths.least_squares import (
    asymmetric_coefficients,
    asymmetric_design,
    bend,
    full_fit,
    gls,
    surface,
    symmetric_design,
)
from jaxgen.covfun.maths.likelihood import wishart_deviance, wishart_fit
from jaxgen.covfun.maths.sampling import mean_square_covariance, parent_offspring_estimate, sib_estimate
from jaxgen.covfun.maths.selection import (
    Rates,
    census_rates,
    early_prediction,
    gradient_density,
    regression_gradient,
    response,
)
from jaxgen.numerics.algebra import unvech, vech

__all__ = [
    "Rates",
    "asymmetric_coefficients",
    "asymmetric_design",
    "bend",
    "census_rates",
    "early_prediction",
    "eigen",
    "eigenvalue_test",
    "full_fit",
    "gls",
    "gradient_density",
    "grid_eigen",
    "mean_square_covariance",
    "parent_offspring_estimate",
    "regression_gradient",
    "response",
    "sib_estimate",
    "surface",
    "symmetric_design",
    "unvech",
    "vech",
    "wishart_deviance",
    "wishart_fit",
]
