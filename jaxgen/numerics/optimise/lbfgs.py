"""L-BFGS steps (Liu & Nocedal 1989), for when the optimiser's own model of the curvature has led it nowhere."""

from collections.abc import Callable

import jax
import numpy as np

SUFFICIENT_FALL, SHORTEST_STEP = 1e-4, 1e-10


def descend(
    value_and_gradient: Callable[[np.ndarray], tuple[float, np.ndarray]], theta: np.ndarray, evaluations: int
) -> np.ndarray:
    """Return the best point found from gradients alone. It runs on the host, around a compiled function."""
    import optax

    method = optax.scale_by_lbfgs()
    update, state = jax.jit(method.update), method.init(theta)
    value, gradient = value_and_gradient(theta)
    step = None
    for _ in range(evaluations - 1):
        if step is None:
            direction, state = update(gradient, state, theta)
            step = -np.asarray(direction)
            step = step / max(1.0, np.abs(step).max())
        if not (step @ gradient < 0 and np.abs(step).max() > SHORTEST_STEP):
            break
        new_value, new_gradient = value_and_gradient(theta + step)
        if new_value <= value + SUFFICIENT_FALL * (step @ gradient):
            theta, value, gradient, step = theta + step, new_value, new_gradient, None
        else:
            step = step / 4
    return theta
