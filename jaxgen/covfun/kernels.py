"""The pure functions behind `jaxgen.covfun`: arrays in, arrays out, for `jit`, `grad` and `vmap`. All need float64.

For the basis at traced ages, use `legendre(size, domain).traced(ages)`. Matrices of more than 66 rows are factored by
LAPACK; map over those with `lax.map`, since batched LAPACK can stall on a few cores.
"""

from jaxgen.covfun.maths.eigenanalysis import (
    eigen as eigen,
    eigenvalue_test as eigenvalue_test,
    grid_eigen as grid_eigen,
)
from jaxgen.covfun.maths.least_squares import (
    asymmetric_coefficients as asymmetric_coefficients,
    asymmetric_design as asymmetric_design,
    bend as bend,
    full_fit as full_fit,
    gls as gls,
    surface as surface,
    symmetric_design as symmetric_design,
)
from jaxgen.covfun.maths.likelihood import wishart_deviance as wishart_deviance, wishart_fit as wishart_fit
from jaxgen.covfun.maths.sampling import (
    mean_square_covariance as mean_square_covariance,
    parent_offspring_estimate as parent_offspring_estimate,
    sib_estimate as sib_estimate,
)
from jaxgen.covfun.maths.selection import (
    Rates as Rates,
    census_rates as census_rates,
    early_prediction as early_prediction,
    gradient_density as gradient_density,
    regression_gradient as regression_gradient,
    response as response,
)
from jaxgen.numerics.algebra import unvech as unvech, vech as vech

__all__ = [name for name in dir() if not name.startswith("_")]
