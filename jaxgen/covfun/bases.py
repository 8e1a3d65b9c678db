"""The bases of a covariance function, which random regression shares."""

from jaxgen.numerics.bases import Basis, bspline, legendre

__all__ = ["Basis", "bspline", "legendre"]
