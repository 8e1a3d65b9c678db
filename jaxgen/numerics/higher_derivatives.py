"""The derivatives of a gradient that JAX can only take forward, in both modes and to any order.

The higher derivatives of a number are symmetric. So to reverse one is only to swap two of its directions, and to go
forward again. JAX has no rule that can say so and be differentiated in its turn, hence a primitive.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxgen.numerics.tangents import Leaves, Places, moving, replaced


@dataclass(frozen=True)
class Derivative:
    """The gradient in the leaves at `places`, differentiated along one direction for each entry of `along`.

    Its operands are all the leaves, and then the directions. Each of `batches` is a `vmap`, outermost first: its size,
    and which leaves it maps. It maps every direction and every result.
    """

    gradient: Callable[[Places, Leaves], tuple[Array, list[Array]]]  # It gives the value first.
    count: int  # of the leaves
    places: Places
    along: tuple[Places, ...]
    batches: tuple[tuple[int, tuple[bool, ...]], ...] = ()

    def bind(self, leaves: Leaves, directions: Sequence[Leaves]) -> list[Array]:
        return _derivative.bind(*leaves, *(one for direction in directions for one in direction), form=self)

    def split(self, operands: Sequence[Any]) -> tuple[list[Any], list[list[Any]]]:
        rest = iter(operands)
        leaves = [next(rest) for _ in range(self.count)]
        return leaves, [[next(rest) for _ in places] for places in self.along]

    def compute(self, operands: Leaves) -> list[Array]:
        def nested(leaves: Leaves, directions: Sequence[Leaves]) -> list[Array]:
            if not directions:
                return self.gradient(self.places, leaves)[1]
            places = self.along[len(directions) - 1]
            here = [leaves[at] for at in places]
            change = [one.astype(jnp.result_type(leaf)) for one, leaf in zip(directions[-1], here, strict=True)]
            return jax.jvp(lambda to: nested(replaced(leaves, places, to), directions[:-1]), (here,), (change,))[1]

        mapped = nested
        for size, is_mapped in reversed(self.batches):
            mapped = jax.vmap(mapped, ([0 if one else None for one in is_mapped], 0), axis_size=size)
        return mapped(*self.split(operands))

    def shape(self, place: int, leaf: Any) -> tuple[int, ...]:
        """Return the shape of a direction or a result at this leaf."""
        own = sum(is_mapped[place] for _, is_mapped in self.batches)
        return (*(size for size, _ in self.batches), *jnp.shape(leaf)[own:])

    def as_direction(self, place: int, tangent: Array) -> Array:
        shared = [axis for axis, (_, is_mapped) in enumerate(self.batches) if not is_mapped[place]]
        return jnp.broadcast_to(jnp.expand_dims(tangent, shared), self.shape(place, tangent))


def _compute(*operands: Array, form: Derivative) -> list[Array]:
    return form.compute(operands)


def _shapes(*operands: Any, form: Derivative) -> list[Any]:
    return [operands[at].update(shape=form.shape(at, operands[at]), weak_type=False) for at in form.places]


def _jvp(operands: Leaves, tangents: Leaves, *, form: Derivative) -> tuple[list[Array], list[Array]]:
    (leaves, directions), (of_leaves, of_directions) = form.split(operands), form.split(tangents)
    parts = []
    if along := moving(of_leaves):
        direction = [form.as_direction(at, of_leaves[at]) for at in along]
        parts.append(replace(form, along=(*form.along, along)).bind(leaves, [*directions, direction]))
    for number, change in enumerate(of_directions):
        if moving(change):
            whole = [ad.instantiate_zeros(one) for one in change]
            parts.append(form.bind(leaves, [*directions[:number], whole, *directions[number + 1 :]]))
    return form.bind(leaves, directions), [sum(each[1:], each[0]) for each in zip(*parts, strict=True)]


def _transpose(cotangents: Leaves, *operands: Any, form: Derivative) -> list[Array | None]:
    leaves, directions = form.split(operands)
    (number,) = (at for at, direction in enumerate(directions) if any(map(ad.is_undefined_primal, direction)))
    along, whole = list(form.along), [ad.instantiate_zeros(one) for one in cotangents]
    places, along[number] = along[number], form.places
    swapped = replace(form, places=places, along=tuple(along))
    found = iter(swapped.bind(leaves, [*directions[:number], whole, *directions[number + 1 :]]))
    results = [next(found) if at == number else None for at, direction in enumerate(directions) for _ in direction]
    pairs = zip([None] * len(leaves) + results, operands, strict=True)
    return [result if ad.is_undefined_primal(operand) else None for result, operand in pairs]


def _batch(axis_data: Any, operands: Leaves, axes: Sequence[int | None], *, form: Derivative) -> tuple[Leaves, Any]:
    if all(axis is None for axis in axes):
        return _derivative.bind(*operands, form=form), [None] * len(form.places)
    first = [one if axis is None else jnp.moveaxis(one, axis, 0) for one, axis in zip(operands, axes, strict=True)]
    (leaves, directions), (of_leaves, of_directions), size = form.split(first), form.split(axes), axis_data.size
    directions = [
        [jnp.broadcast_to(one, (size, *one.shape)) if axis is None else one for one, axis in zip(*pair, strict=True)]
        for pair in zip(directions, of_directions, strict=True)
    ]
    batch = size, tuple(axis is not None for axis in of_leaves)
    return replace(form, batches=(batch, *form.batches)).bind(leaves, directions), [0] * len(form.places)


_derivative = Primitive("symmetric_derivative")
_derivative.multiple_results = True
_derivative.def_impl(_compute)
_derivative.def_abstract_eval(_shapes)
mlir.register_lowering(_derivative, mlir.lower_fun(_compute, multiple_results=True))
ad.primitive_jvps[_derivative] = _jvp
ad.primitive_transposes[_derivative] = _transpose
batching.fancy_primitive_batchers[_derivative] = _batch
