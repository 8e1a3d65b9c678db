from . import kernels as kernels
from .bases import Basis as Basis, bspline as bspline, legendre as legendre
from .fitting.designs import (
    MatrixEstimate as MatrixEstimate,
    full_sibs as full_sibs,
    half_sibs as half_sibs,
    parent_offspring as parent_offspring,
    unequal_families as unequal_families,
    unrelated as unrelated,
)
from .fitting.matrix_fit import fit as fit
from .fitting.result import MatrixFit as MatrixFit
from .function.covariance_function import CovarianceFunction as CovarianceFunction
from .function.selection_response import Response as Response
from .gradients.estimation import direct_gradient as direct_gradient, indirect_gradient as indirect_gradient
from .gradients.functions import GradientDensity as GradientDensity, PointGradient as PointGradient
