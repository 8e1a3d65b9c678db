"""The delta method by autodiff: push independent directions of sampling error through a function."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgen.core.compiling import quick_jit
from jaxgen.reml.covariance.partition import Named, Roles


def square_directions(factor: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Return the directions (q, q, p) of factor @ factor', from those of the factor (q, m, p)."""
    half = np.einsum("imp,jm->ijp", spread, factor)
    return half + half.swapaxes(0, 1)


def propagate(function: Callable[[Named], Any], named: Named, directions: Mapping[str, Any]) -> tuple[Any, Any]:
    """Return the function's value and its standard error, as pytrees of one shape."""
    values, changes = jax.vmap(lambda one: jax.jvp(function, (named,), (one,)), -1, (None, -1))(directions)
    return values, jax.tree.map(lambda change: jnp.sqrt((change**2).sum(-1)), changes)


@quick_jit
def reported_quantities(roles: Roles, named: Named, directions: Mapping[str, Any]) -> tuple[Any, Any]:
    return propagate(roles.quantities, named, directions)
