"""The derivative of an optimum with respect to the data, by the implicit function theorem."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgen.core.types import PyTree
from jaxgen.numerics import small

RIDGE = 1e-9  # A parameter that the criterion does not see has no curvature, and stays where it is.


def optimum_tangent(criterion: Callable[[Array, PyTree], Array], theta: Array, data: PyTree, change: PyTree) -> Array:
    """Return how a minimum `theta` (p,) moves with a `change` in the data: a rule for `custom_jvp`, in either mode.

    The gradient g stays zero there, so that is -H^-1 dg. It is NaN if the Hessian H is indefinite.
    """
    gradient = jax.grad(criterion)
    # One direction at a time, so that memory stays that of one evaluation.
    hessian = lax.map(lambda unit: jax.jvp(lambda at: gradient(at, data), (theta,), (unit,))[1], jnp.eye(len(theta)))
    root = small.inverse_cholesky((hessian + hessian.T) / 2 + RIDGE * jnp.eye(len(theta)))
    return -root.T @ (root @ jax.jvp(lambda moved: gradient(theta, moved), (data,), (change,))[1])
