"""A number that loops compute, made differentiable in every argument, in both modes and to any order.

JAX can take a loop of unknown length forward, but not in reverse. So the first derivatives come from an *envelope*: a
cheap function that has them while the loops' results are held constant. Higher ones go forward through that gradient.
They are symmetric, so reversing one is only to swap two of its arguments, which the primitive below does.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxgen.core.types import PyTree

Places = tuple[int, ...]  # of some leaves of the arguments
Leaves = Sequence[Array]


def with_envelope(solve: Callable[..., Any], envelope: Callable[..., Array], *args: PyTree) -> Array:
    """Return `solve(*args).value`, whose derivatives are those of `envelope(moved, args, solved)` in `moved`.

    `moved` is `args` with the leaves that are being differentiated replaced. All its other leaves are the same objects.
    """
    leaves, tree = jax.tree.flatten(args)
    return _value(_Function(solve, envelope, tree), *leaves)


def moving(tangents: Sequence[Any]) -> Places:
    """Return the places of the tangents that a rule with `symbolic_zeros` has to carry."""
    return tuple(at for at, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero | ad.Zero))


def replaced(leaves: Leaves, places: Places, others: Leaves) -> list[Array]:
    changes = dict(zip(places, others, strict=True))
    return [changes.get(at, leaf) for at, leaf in enumerate(leaves)]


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
    along = moving(tangents)
    both, direction = tuple(sorted({*places, *along})), [tangents[at] for at in along]
    value, gradient = _gradient(function, both, *leaves)
    by_place = dict(zip(both, gradient, strict=True))
    change = _Derivative(function, places, (along,)).bind(leaves, [direction])
    return (value, [by_place[at] for at in places]), (_inner([by_place[at] for at in along], direction), change)


def _inner(first: Leaves, second: Leaves) -> Array:
    return sum(((a * b).sum() for a, b in zip(first, second, strict=True)), jnp.zeros(()))


@dataclass(frozen=True)
class _Derivative:
    """The gradient in the leaves at `places`, differentiated along one direction for each entry of `along`.

    Its operands are all the leaves, and then the directions. Each of `batches` is a `vmap`, outermost first: its size,
    and which leaves it maps. It maps every direction and every result.
    """

    function: _Function
    places: Places
    along: tuple[Places, ...]
    batches: tuple[tuple[int, tuple[bool, ...]], ...] = ()

    def bind(self, leaves: Leaves, directions: Sequence[Leaves]) -> list[Array]:
        return _derivative.bind(*leaves, *(one for direction in directions for one in direction), form=self)

    def split(self, operands: Sequence[Any]) -> tuple[list[Any], list[list[Any]]]:
        rest = iter(operands)
        leaves = [next(rest) for _ in range(self.function.tree.num_leaves)]
        return leaves, [[next(rest) for _ in places] for places in self.along]

    def compute(self, operands: Leaves) -> list[Array]:
        def nested(leaves: Leaves, directions: Sequence[Leaves]) -> list[Array]:
            if not directions:
                return self.function.gradient(self.places, leaves)[1]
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


def _compute(*operands: Array, form: _Derivative) -> list[Array]:
    return form.compute(operands)


def _shapes(*operands: Any, form: _Derivative) -> list[Any]:
    return [operands[at].update(shape=form.shape(at, operands[at]), weak_type=False) for at in form.places]


def _jvp(operands: Leaves, tangents: Leaves, *, form: _Derivative) -> tuple[list[Array], list[Array]]:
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


def _transpose(cotangents: Leaves, *operands: Any, form: _Derivative) -> list[Array | None]:
    leaves, directions = form.split(operands)
    (number,) = (at for at, direction in enumerate(directions) if any(map(ad.is_undefined_primal, direction)))
    along, whole = list(form.along), [ad.instantiate_zeros(one) for one in cotangents]
    places, along[number] = along[number], form.places
    swapped = replace(form, places=places, along=tuple(along))
    found = iter(swapped.bind(leaves, [*directions[:number], whole, *directions[number + 1 :]]))
    results = [next(found) if at == number else None for at, direction in enumerate(directions) for _ in direction]
    pairs = zip([None] * len(leaves) + results, operands, strict=True)
    return [result if ad.is_undefined_primal(operand) else None for result, operand in pairs]


def _batch(axis_data: Any, operands: Leaves, axes: Sequence[int | None], *, form: _Derivative) -> tuple[Leaves, Any]:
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
