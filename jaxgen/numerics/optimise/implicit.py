"""The derivative of an optimum with respect to the data, by the implicit function theorem."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgen.core.types import PyTree
from jaxgen.numerics import small

RIDGE = 1e-9  # A parameter that the criterion does not see has no curvature, and stays where it is.


def sensitivity(criterion: Callable[[Array, PyTree], Array], theta: Array, data: PyTree) -> PyTree:
    """Return d theta / d data at a minimum `theta` (p,). Each leaf of `data` gains a first axis of length p.

    The gradient g stays zero there, so that is -H^-1 dg/d data. It is NaN if the Hessian H is indefinite.
    """

    def change(unit: Array) -> tuple[Array, PyTree]:
        return jax.jvp(lambda at: jax.grad(criterion, (0, 1))(at, data), (theta,), (unit,))[1]

    # One direction at a time, so that memory stays that of one evaluation.
    hessian, mixed = lax.map(change, jnp.eye(len(theta)))
    root = small.inverse_cholesky((hessian + hessian.T) / 2 + RIDGE * jnp.eye(len(theta)))
    return jax.tree.map(lambda leaf: -jnp.tensordot(root.T, jnp.tensordot(root, leaf, 1), 1), mixed)


def optimum_tangent(criterion: Callable[[Array, PyTree], Array], theta: Array, data: PyTree, change: PyTree) -> Array:
    """Return how the minimum moves with a `change` in the data: the rule for `jax.custom_jvp`, in either mode."""
    pairs = zip(jax.tree.leaves(sensitivity(criterion, theta, data)), jax.tree.leaves(change), strict=True)
    return sum((jnp.tensordot(slopes, leaf, leaf.ndim) for slopes, leaf in pairs), jnp.zeros_like(theta))
