"""Covariance functions of traits that are curves, selection gradients, and the response of the mean curve.

>>> from jaxgen import covfun
>>> genetic = [[436.0, 522.3, 424.2], [522.3, 808.0, 664.7], [424.2, 664.7, 558.0]]
>>> covfun.fit(genetic, ages=[2, 3, 4]).eigenvalues.round(1).tolist()
[1360.8, 24.5, 1.5]
"""

from jaxgen.covfun import kernels
from jaxgen.covfun.fitting.designs import (
    MatrixEstimate,
    full_sibs,
    half_sibs,
    parent_offspring,
    unequal_families,
    unrelated,
)
from jaxgen.covfun.fitting.matrix_fit import fit
from jaxgen.covfun.fitting.result import MatrixFit
from jaxgen.covfun.function.covariance_function import CovarianceFunction
from jaxgen.covfun.function.response import Response
from jaxgen.covfun.gradients.estimation import direct_gradient, indirect_gradient
from jaxgen.covfun.gradients.functions import GradientDensity, PointGradient
from jaxgen.numerics.bases import Basis, bspline, legendre

__all__ = [
    "Basis",
    "CovarianceFunction",
    "GradientDensity",
    "MatrixEstimate",
    "MatrixFit",
    "PointGradient",
    "Response",
    "bspline",
    "direct_gradient",
    "fit",
    "full_sibs",
    "half_sibs",
    "indirect_gradient",
    "kernels",
    "legendre",
    "parent_offspring",
    "unequal_families",
    "unrelated",
]
