"""Double precision, without touching JAX's global settings."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp

from jaxgen.core.errors import InputError
from jaxgen.core.types import PyTree

P = ParamSpec("P")
T = TypeVar("T")


def in_float64(function: Callable[P, T]) -> Callable[P, T]:
    """Run a public call in double precision, whatever the caller's setting."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped


def require_float64(*arrays: PyTree) -> None:
    """Refuse single precision in a pure kernel, where it would give plausible but wrong numbers."""
    kinds = [jnp.result_type(float), *(jnp.result_type(leaf) for leaf in jax.tree.leaves(arrays))]
    if any(jnp.issubdtype(kind, jnp.floating) and kind != jnp.float64 for kind in kinds):
        raise InputError(
            "jaxgen's kernels need float64. Call jax.config.update('jax_enable_x64', True) at the start of the "
            "program, or work inside `with jax.enable_x64(True):`, and pass float64 arrays."
        )
