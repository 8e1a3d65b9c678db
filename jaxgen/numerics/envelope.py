"""A number that loops compute, made differentiable in every argument, in both modes and to any order.

JAX can take a loop of unknown length forward, but not in reverse. So the first derivatives come from an *envelope*: a
cheap function that has them while the loops' results are held constant. `higher_derivatives` does the rest.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxgen.core.types import PyTree
from jaxgen.numerics.tangents import Leaves, Places, moving, replaced


def with_envelope(solve: Callable[..., Any], envelope: Callable[..., Array], *args: PyTree) -> Array:
    """Return `solve(*args).value`, whose derivatives are those of `envelope(moved, args, solved)` in `moved`.

    `moved` is `args` with the leaves that are being differentiated replaced. All its other leaves are the same objects.
    """
    leaves, tree = jax.tree.flatten(args)
    return _value(_Function(solve, envelope, tree), *leaves)


@dataclass(frozen=True)
class _Function:
    solve: Callable[..., Any]
    envelope: Callable[..., Array]
    tree: Any

    def gradient(self, places: Places, leaves: Leaves) -> tuple[Array, list[Array]]:
        args = self.tree.unflatten(leaves)
        solved = self.solve(*args)

        def envelope(moved: Leaves) -> Array:
            return self.envelope(self.tree.unflatten(replaced(leaves, places, moved)), args, solved)

        return solved.value, jax.grad(envelope)([leaves[at] for at in places])


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _value(function: _Function, *leaves: Array) -> Array:
    return function.solve(*function.tree.unflatten(leaves)).value


@partial(_value.defjvp, symbolic_zeros=True)
def _value_jvp(function: _Function, leaves: Leaves, tangents: Leaves) -> tuple[Array, Array]:
    places = moving(tangents)
    value, gradient = _gradient(function, places, *leaves)
    return value, _inner(gradient, [tangents[at] for at in places])


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _gradient(function: _Function, places: Places, *leaves: Array) -> tuple[Array, list[Array]]:
    return function.gradient(places, leaves)


@partial(_gradient.defjvp, symbolic_zeros=True)
def _gradient_jvp(function: _Function, places: Places, leaves: Leaves, tangents: Leaves) -> tuple[PyTree, PyTree]:
    from jaxgen.numerics.higher_derivatives import Derivative  # A primitive is slow to import, and a fit needs none.

    along = moving(tangents)
    both, direction = tuple(sorted({*places, *along})), [tangents[at] for at in along]
    value, gradient = _gradient(function, both, *leaves)
    by_place = dict(zip(both, gradient, strict=True))
    change = Derivative(function.gradient, len(leaves), places, (along,)).bind(leaves, [direction])
    return (value, [by_place[at] for at in places]), (_inner([by_place[at] for at in along], direction), change)


def _inner(first: Leaves, second: Leaves) -> Array:
    return sum(((a * b).sum() for a, b in zip(first, second, strict=True)), jnp.zeros(()))
