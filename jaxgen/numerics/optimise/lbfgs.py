"""L-BFGS steps (Liu & Nocedal 1989), for when the optimiser's own model of the curvature has led it nowhere."""

from collections.abc import Callable

import numpy as np


def descend(
    value_and_gradient: Callable[[np.ndarray], tuple[float, np.ndarray]], theta: np.ndarray, evaluations: int
) -> np.ndarray:
    """Return the best point found from gradients alone. SciPy's search runs on the host, so nothing more compiles."""
    from scipy.optimize import minimize

    values = []

    def finite(at: np.ndarray) -> tuple[float, np.ndarray]:
        """SciPy stops at a NaN, but steps back from a value above the first."""
        value, gradient = value_and_gradient(at)
        values.append(value)
        return (value, gradient) if np.isfinite(value + gradient.sum()) else (values[0] + 1, np.zeros_like(at))

    return minimize(finite, theta, jac=True, method="L-BFGS-B", tol=0, options={"maxfun": evaluations}).x
