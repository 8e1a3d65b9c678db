"""Least squares on some columns of the fixed design, as exact as a test needs it."""

import numpy as np

from jaxgen.core.errors import InputError
from jaxgen.reml.specification.crossed.least_squares import LeastSquares


class Span(LeastSquares):
    """The space of the columns of `x` (n, p). A projection that does not converge is an error."""

    def _rough(self, sums: np.ndarray) -> np.ndarray:
        found = super()._rough(sums)
        if not self.converged:
            raise InputError(
                "The large fixed factors are linked by too few records for their effects to be told apart. Fit the "
                "factor with the second most levels as a random term, iid(...)."
            )
        return found
