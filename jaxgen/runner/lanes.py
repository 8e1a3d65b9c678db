"""A loop whose length differs among the items of a `vmap`, run so that no item waits for the slowest.

Under `vmap` a plain loop goes on until every item has finished. Here a few lanes work through the batch, and a lane
that finishes takes the next item. Each item sees the steps that it would alone.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxgen.core.types import PyTree
from jaxgen.runner.lanes_last import map_last

Work = Callable[[PyTree, PyTree], PyTree]  # shared, item -> result


class Loop(NamedTuple):
    """The state is a pair: the result so far, and the rest. `shared` is the same for every item."""

    begin: Callable[[PyTree], tuple[PyTree, PyTree]]  # shared -> state
    step: Callable[[PyTree, PyTree, PyTree], tuple[tuple[PyTree, PyTree], Array]]  # shared, item, state -> state, done


def run_loop(loop: Loop, shared: PyTree, item: PyTree, lanes: int | None) -> PyTree:
    """Return the result once `step` is done. Under `vmap`, so many `lanes` share the items.

    None leaves it to `vmap`, for a GPU, which has room for all the items at once.
    """

    def alone(shared: PyTree, item: PyTree) -> PyTree:
        first: PyTree = loop.begin(shared), np.False_
        return lax.while_loop(lambda now: ~now[1], lambda now: loop.step(shared, item, now[0]), first)[0][0]

    return _with_rule(alone, partial(_in_lanes, loop), lanes)(shared, item)


def run_in_slices(function: Work, shared: PyTree, item: PyTree, lanes: int | None) -> PyTree:
    """Return `function(shared, item)`. Under `vmap` it takes so many items at a time, which keeps them in the cache."""

    def sliced(shared: PyTree, items: PyTree, count: int, lanes: int) -> PyTree:
        return lax.map(partial(function, shared), items, batch_size=lanes)

    return _with_rule(function, sliced, lanes)(shared, item)


def _with_rule(alone: Work, together: Callable[[PyTree, PyTree, int, int], PyTree], lanes: int | None) -> Work:
    """`together` takes the place of a `vmap` over the item alone."""
    ruled = custom_vmap(alone)

    @ruled.def_vmap
    def _(count: int, is_batched: list[PyTree], shared: PyTree, items: PyTree) -> tuple[PyTree, PyTree]:
        axes = tuple(jax.tree.map(lambda batched: 0 if batched else None, one) for one in is_batched)
        if lanes is None or any(jax.tree.leaves(is_batched[0])) or not all(jax.tree.leaves(is_batched[1])):
            results = jax.vmap(alone, axes, axis_size=count)(shared, items)
        else:
            results = together(shared, items, count, min(lanes, count))
        return results, jax.tree.map(lambda _: True, results)

    return ruled


def _in_lanes(loop: Loop, shared: PyTree, items: PyTree, count: int, lanes: int) -> PyTree:
    """A lane with no item left runs the last one again, and its result is dropped."""
    fresh, items = jax.tree.map(jnp.asarray, (loop.begin(shared), items))

    def taken(places: Array) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf.at[places].get(mode="clip"), 0, -1), items)

    def advance(carry: tuple[Array, PyTree, PyTree, PyTree]) -> tuple[Array, PyTree, PyTree, PyTree]:
        places, own, states, results = carry
        states, done = map_last(loop.step, shared, own, states)
        ends = jnp.where(done, places, count)
        results = jax.tree.map(
            lambda whole, part: whole.at[ends].set(jnp.moveaxis(part, -1, 0), mode="drop"), results, states[0]
        )
        states = jax.tree.map(lambda new, old: jnp.where(done, new[..., None], old), fresh, states)
        places = jnp.where(done, places.max() + jnp.cumsum(done, dtype=np.int32), places)
        return places, taken(places), states, results  # In the carry, they are turned once and not at each use.

    places = jnp.arange(lanes, dtype=np.int32)
    states = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf[..., None], (*leaf.shape, lanes)), fresh)
    results = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), fresh[0])
    return lax.while_loop(lambda carry: carry[0].min() < count, advance, (places, taken(places), states, results))[-1]
