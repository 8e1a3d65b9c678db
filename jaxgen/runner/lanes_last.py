"""`vmap` with the batch on the last axis of every intermediate array, which is where a CPU can vectorise it.

`jax.vmap` keeps the batch first, so the innermost loop of each operation on 2 x 2 matrices is 2 long, and each index of
a sparse pass moves one number. This runs a function's jaxpr with one more axis at the end of whatever is batched. Any
operation without a rule here goes through `jax.vmap`, so a rule can change only the speed.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Literal

from jaxgen.core.types import PyTree
from jaxgen.numerics.batching import computed_once
from jaxgen.numerics.small import UNROLLED_PRODUCT

MOST_WRITTEN_OUT = 2**13  # multiplications in one lane's matrix product; a larger one goes to the library
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}
_ELEMENTWISE = frozenset(
    [
        "abs",
        "add",
        "add_any",
        "and",
        "convert_element_type",
        "copy",
        "div",
        "eq",
        "exp",
        "ge",
        "gt",
        "integer_pow",
        "is_finite",
        "le",
        "log",
        "log1p",
        "lt",
        "max",
        "min",
        "mul",
        "ne",
        "neg",
        "not",
        "or",
        "pow",
        "rsqrt",
        "select_n",
        "sign",
        "sqrt",
        "square",
        "stop_gradient",
        "sub",
    ]
)
_ALONG_AXES = frozenset(
    [
        "argmax",
        "concatenate",
        "cumsum",
        "reduce_and",
        "reduce_max",
        "reduce_min",
        "reduce_or",
        "reduce_sum",
        "rev",
        "split",
        "squeeze",
        "stack",
    ]
)


class Lanes(NamedTuple):
    """An array with one more axis than the jaxpr has for it."""

    array: Array


def map_last(function: Callable[..., PyTree], shared: PyTree, *batched: PyTree) -> PyTree:
    """Return `function(shared, *batched)` for each lane, which is the last axis of `batched` and of the results."""
    leaves = jax.tree.leaves(batched)
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), batched)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(shared, *one)
    run = _Run(leaves[0].shape[-1])
    results = run.jaxpr(closed, [*jax.tree.leaves(shared), *map(Lanes, leaves)])
    return jax.tree.unflatten(jax.tree.structure(shapes), map(run.spread, results))


class _Run:
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes

    def spread(self, value: Any, shape: tuple[int, ...] | None = None) -> Array:
        array = value.array if isinstance(value, Lanes) else jnp.asarray(value)[..., None]
        return jnp.broadcast_to(array, (*(array.shape[:-1] if shape is None else shape), self.lanes))

    def jaxpr(self, closed: ClosedJaxpr, inputs: Sequence[Any]) -> list[Any]:
        known = dict(zip([*closed.jaxpr.constvars, *closed.jaxpr.invars], [*closed.consts, *inputs], strict=True))

        def read(names: Sequence[Any]) -> list[Any]:
            return [name.val if isinstance(name, Literal) else known[name] for name in names]

        for equation in closed.jaxpr.eqns:
            known.update(zip(equation.outvars, self.equation(equation, read(equation.invars)), strict=True))
        return read(closed.jaxpr.outvars)

    def equation(self, equation: Any, inputs: list[Any]) -> list[Any]:
        name, axes = equation.primitive.name, [-1 if isinstance(one, Lanes) else None for one in inputs]

        def bind(*arrays: Array, **changes: Any) -> list[Array]:
            found = equation.primitive.bind(*arrays, **equation.primitive.get_bind_params(equation.params | changes))
            return found if equation.primitive.multiple_results else [found]

        if -1 not in axes:
            return bind(*inputs)
        if name in _CALLS:
            return self.jaxpr(equation.params[_CALLS[name]], inputs)
        if name == "while" and (found := self.loop(inputs, **equation.params)) is not None:
            return found
        typed = [
            one if isinstance(one, Lanes) else jnp.asarray(one, v.aval.dtype)
            for one, v in zip(inputs, equation.invars, strict=True)
        ]
        found = self.rule(name, bind, typed, equation.outvars[0].aval.shape, equation.params)
        if found is None:
            found = jax.vmap(bind, axes, -1)(*(one.array if isinstance(one, Lanes) else one for one in inputs))
        return list(map(Lanes, found))

    def rule(
        self, name: str, bind: Callable[..., list[Array]], inputs: list[Any], shape: tuple[int, ...], options: Any
    ) -> list[Array] | None:
        """`shape` is that of one lane's result."""
        if name in _ELEMENTWISE:
            return bind(*(self.spread(one, shape) for one in inputs))
        if name in _ALONG_AXES:
            return bind(*map(self.spread, inputs))
        if name == "dot_general":
            return self.product(inputs, options["dimension_numbers"], shape)
        first, lanes, rest = self.spread(inputs[0]), self.lanes, inputs[1:]
        last, is_shared = first.ndim - 1, [not isinstance(one, Lanes) for one in rest]
        match name:
            case "broadcast_in_dim":
                return [lax.broadcast_in_dim(first, (*shape, lanes), (*options["broadcast_dimensions"], len(shape)))]
            case "reshape" if options["dimensions"] is None:
                return [first.reshape(*shape, lanes)]
            case "transpose":
                return [first.transpose(*options["permutation"], last)]
            case "slice":
                ends = (*options["start_indices"], 0), (*options["limit_indices"], lanes)
                return [lax.slice(first, *ends, options["strides"] and (*options["strides"], 1))]
            case "pad" if all(is_shared):
                return [lax.pad(first, rest[0], (*options["padding_config"], (0, 0, 0)))]
            case "dynamic_slice" if all(is_shared):
                return bind(first, *rest, jnp.zeros_like(rest[0]), slice_sizes=(*shape, lanes))
            case "dynamic_update_slice" if all(is_shared[1:]):
                return bind(first, self.spread(rest[0]), *rest[1:], jnp.zeros_like(rest[1]))
            case "gather" if is_shared[0]:
                numbers = options["dimension_numbers"]
                numbers = numbers._replace(offset_dims=(*numbers.offset_dims, len(shape)))
                return bind(first, rest[0], dimension_numbers=numbers, slice_sizes=(*options["slice_sizes"], lanes))
            case "scatter-add" if is_shared[0]:
                numbers, updates = options["dimension_numbers"], self.spread(rest[1])
                numbers = numbers._replace(update_window_dims=(*numbers.update_window_dims, updates.ndim - 1))
                return bind(first, rest[0], updates, dimension_numbers=numbers)
        return None

    def product(self, inputs: list[Any], dimensions: Any, shape: tuple[int, ...]) -> list[Array] | None:
        """A small matrix product is a sum of elementwise ones. With a shared matrix, all the lanes are one product."""
        arrays = [one.array if isinstance(one, Lanes) else one[..., None] for one in inputs]
        (summed, paired), is_batched = dimensions, [isinstance(one, Lanes) for one in inputs]
        count = math.prod(arrays[0].shape[axis] for axis in summed[0])
        if not count * math.prod(shape):
            return None
        for side, (array, over, along) in enumerate(zip(arrays, summed, paired, strict=True)):
            arrays[side] = array.transpose(
                *over, *along, *(at for at in range(array.ndim) if at not in (*over, *along))
            )
        if count > UNROLLED_PRODUCT and not paired[0] and not all(is_batched):
            shared, own = arrays if is_batched[1] else arrays[::-1]
            shared = shared.reshape(count, -1)
            # Flattened as it is made, the operand would not be vectorised.
            found = (shared.T @ computed_once(own, shared[0, 0]).reshape(count, -1)).reshape(
                len(shared.T), -1, self.lanes
            )
            return [(found if is_batched[1] else found.swapaxes(0, 1)).reshape(*shape, self.lanes)]
        if count * math.prod(shape) > MOST_WRITTEN_OUT:
            return None
        left, right = (one.reshape(count, math.prod(shape[: len(paired[0])]), -1, one.shape[-1]) for one in arrays)
        products = left[:, :, :, None] * right[:, :, None]
        total = sum(products[1:], products[0]) if count <= UNROLLED_PRODUCT else products.sum(0)
        return [total.reshape(*shape, self.lanes)]

    def loop(
        self, inputs: list[Any], *, cond_jaxpr: Any, body_jaxpr: Any, cond_nconsts: int, body_nconsts: int
    ) -> list[Any] | None:
        """Return None if the lanes may take different numbers of steps."""
        for_test, for_body = inputs[:cond_nconsts], inputs[cond_nconsts : cond_nconsts + body_nconsts]
        carry = inputs[cond_nconsts + body_nconsts :]
        batched = [isinstance(one, Lanes) for one in carry]
        while batched != (
            wider := [a or b for a, b in zip(batched, _reached(body_jaxpr, for_body, batched), strict=True)]
        ):
            batched = wider
        if _reached(cond_jaxpr, for_test, batched)[0]:
            return None

        def marked(arrays: Sequence[Array]) -> list[Any]:
            return [Lanes(array) if own else array for array, own in zip(arrays, batched, strict=True)]

        def bare(values: Sequence[Any]) -> list[Array]:
            return [self.spread(value) if own else value for value, own in zip(values, batched, strict=True)]

        return marked(
            lax.while_loop(
                lambda now: self.jaxpr(cond_jaxpr, [*for_test, *marked(now)])[0],
                lambda now: bare(self.jaxpr(body_jaxpr, [*for_body, *marked(now)])),
                bare(carry),
            )
        )


def _reached(closed: ClosedJaxpr, fixed: Sequence[Any], batched: Sequence[bool]) -> list[bool]:
    """Mark the results that may depend on a batched input."""
    marks = [*(isinstance(one, Lanes) for one in fixed), *batched]
    reached = {name for name, mark in zip(closed.jaxpr.invars, marks, strict=True) if mark}

    def is_reached(name: Any) -> bool:
        return not isinstance(name, Literal) and name in reached

    for equation in closed.jaxpr.eqns:
        if any(map(is_reached, equation.invars)):
            reached.update(equation.outvars)
    return list(map(is_reached, closed.jaxpr.outvars))
