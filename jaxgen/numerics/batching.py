"""How a call to a linear-algebra library meets `vmap`, which depends on the platform."""

import functools
from collections.abc import Callable
from typing import TypeVar

from jax import Array, lax
from jax.custom_batching import sequential_vmap

T = TypeVar("T")


def library_call(function: Callable[..., T]) -> Callable[..., T]:
    """A GPU takes a whole batch in one call. A CPU takes one matrix at a time, as batched LAPACK can deadlock."""

    @functools.wraps(function)
    def call(*arrays: Array) -> T:
        return lax.platform_dependent(*arrays, cpu=sequential_vmap(function), default=function)

    return call


def computed_once(array: Array, witness: Array) -> Array:
    """Return `array`, but have XLA store it, and not work it out again inside each operation that reads it.

    A CPU drops `optimization_barrier` before it fuses operations, so this is a loop that never runs. `witness` is any
    unbatched number that is not known when compiling.
    """
    never = (witness > 0) & (-witness > 0)
    return lax.while_loop(lambda now: now[0], lambda now: (~now[0], -now[1]), (never, array))[1]
