"""Factor a tiled symmetric matrix by its plan, solve with it, and invert it on its own pattern.

Each pass is one loop over steps of one shape, so compile time does not grow with the matrix. Every loop writes the
last step's results first and then reads for the next: the other way round, XLA copies the whole matrix in each step.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgen.numerics import dense, small
from jaxgen.numerics.sparse.plan import Plan
from jaxgen.numerics.sparse.sweep import NOWHERE, add_at, take, window


class Factor(NamedTuple):
    """C = (I + M) D (I + M)', where D holds one tile per pivot and then the dense tail."""

    pivots: Array  # (first_tail, tile, tile): the inverse Cholesky factor of each tile of D
    multipliers: Array  # (entries, tile, tile): M
    tail: Array  # the lower Cholesky factor of the tail

    @property
    def logdet(self) -> Array:
        return small.logdet_from_inverse_factor(self.pivots).sum() + dense.logdet(self.tail)


class _Step(NamedTuple):
    """One step's windows on the plan. `live_*` marks the part of a window that belongs to the step."""

    pivot: Array
    entry: Array
    live_pivots: Array
    live_entries: Array
    live_updates: Array
    owner: Array  # each entry's pivot, counted from the step's first
    left: Array
    right: Array
    target: Array


def _step(plan: Plan, at: Array) -> _Step:
    start, end = take(plan.starts, at), take(plan.starts, at + 1)
    pivots, entries, updates = (end[i] - start[i] > np.arange(w, dtype=np.int32) for i, w in enumerate(plan.widths))
    owner = window(plan.sweep.columns, start[1], plan.widths[1]) - start[0]
    left, right, target = (
        window(index, start[2], plan.widths[2]).astype(jnp.int32) for index in (plan.left, plan.right, plan.target)
    )
    return _Step(start[0], start[1], pivots, entries, updates, owner, left, right, target)


def _put(array: Array, start: Array, values: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(array, values, start, 0, allow_negative_indices=False)


def factorise(plan: Plan, tiles: Array) -> Factor:
    """Factor the matrix whose tiles (slots, tile, tile) lie on and below the diagonal."""
    tile, (pivot_width, entry_width, update_width) = tiles.shape[-1], plan.widths
    eye = np.eye(tile)

    def eliminate(count: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        tiles, target, products, pivots, multipliers = carry
        tiles = add_at(tiles, target, products)
        step = _step(plan, count + 1)
        diagonal = jnp.where(step.live_pivots[:, None, None], window(tiles, step.pivot, pivot_width), eye)
        w = small.inverse_cholesky(diagonal)
        own = take(w, step.owner)
        column = small.times_transpose(window(tiles, plan.places + step.entry, entry_width), own)
        products = -small.times_transpose(take(column, step.left), take(column, step.right))
        # What these two write past the step's end, a later step writes over.
        pivots, multipliers = _put(pivots, step.pivot, w), _put(multipliers, step.entry, small.times(column, own))
        return tiles, jnp.where(step.live_updates, step.target, NOWHERE), products, pivots, multipliers

    carry = (
        tiles,
        np.full(update_width, NOWHERE, np.int32),
        jnp.zeros((update_width, tile, tile)),
        jnp.zeros((plan.first_tail, tile, tile)) + eye,
        jnp.zeros((plan.sweep.rows.shape[0], tile, tile)),
    )
    tiles, _, _, pivots, multipliers = lax.fori_loop(np.int32(0), plan.steps + 1, eliminate, carry)

    below = tiles[plan.tail_slot :].reshape(plan.tail, plan.tail, tile, tile).transpose(0, 2, 1, 3)
    diagonal = tiles[plan.first_tail : plan.places, :, None, :]
    square = jnp.where(_on_diagonal(plan.tail), diagonal, below + below.transpose(2, 3, 0, 1))
    return Factor(pivots, multipliers, dense.cholesky(square.reshape(plan.tail * tile, -1)))


def _on_diagonal(size: int) -> Array:
    return jnp.arange(size)[:, None, None, None] == jnp.arange(size)[:, None]


def whiten(plan: Plan, factor: Factor, rhs: Array) -> Array:
    """Return z with z'z = rhs' C^-1 rhs. Both are (places, tile, c)."""
    rhs = plan.sweep.forward(factor.multipliers, rhs)
    head, tail = rhs[: plan.first_tail], rhs[plan.first_tail :]
    solved = dense.solve_lower(factor.tail, tail.reshape(len(factor.tail), -1))
    return jnp.concatenate([small.times(factor.pivots, head), solved.reshape(tail.shape)])


def finish_solve(plan: Plan, factor: Factor, z: Array) -> Array:
    """Return C^-1 rhs from z = whiten(rhs)."""
    head, tail = z[: plan.first_tail], z[plan.first_tail :]
    solved = dense.solve_upper(factor.tail, tail.reshape(len(factor.tail), -1))
    x = jnp.concatenate([small.times(factor.pivots.mT, head), solved.reshape(tail.shape)])
    return plan.sweep.backward(factor.multipliers, x)


def selected_inverse(plan: Plan, factor: Factor) -> Array:
    """Return the tiles of C^-1 in the slots of C: the derivative of log|C| (Takahashi, Fagan & Chen 1973)."""
    tile, (pivot_width, entry_width, _) = factor.pivots.shape[-1], plan.widths
    square = dense.inverse(factor.tail).reshape(plan.tail, tile, plan.tail, tile).transpose(0, 2, 1, 3)
    square = square.reshape(-1, tile, tile)
    head, columns = jnp.zeros_like(factor.pivots), jnp.zeros_like(factor.multipliers)
    tiles = jnp.concatenate([head, square[:: plan.tail + 1], columns, square])

    def restore(count: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tiles = add_at(*carry)
        step = _step(plan, plan.steps - count)
        multipliers, known = window(factor.multipliers, step.entry, entry_width), take(tiles, step.target)
        column = add_at(
            jnp.zeros_like(multipliers),
            jnp.where(step.live_updates, step.left, NOWHERE),
            -small.times(known, take(multipliers, step.right)),
        )
        column = add_at(
            column,
            jnp.where(step.live_updates & (step.left != step.right), step.right, NOWHERE),
            -small.times(known.mT, take(multipliers, step.left)),
        )
        w = window(factor.pivots, step.pivot, pivot_width)
        owner = jnp.where(step.live_entries, step.owner, NOWHERE)
        diagonal = add_at(small.times(w.mT, w), owner, -small.times(multipliers.mT, column))
        # Rounding leaves a skew part, which the recursion would magnify.
        diagonal = (diagonal + diagonal.mT) / 2
        pivot_slots = step.pivot + np.arange(pivot_width, dtype=np.int32)
        entry_slots = plan.places + step.entry + np.arange(entry_width, dtype=np.int32)
        live = jnp.concatenate([step.live_pivots, step.live_entries])
        slots = jnp.where(live, jnp.concatenate([pivot_slots, entry_slots]), NOWHERE)
        return tiles, slots, jnp.concatenate([diagonal, column])

    width = pivot_width + entry_width
    carry = tiles, np.full(width, NOWHERE, np.int32), jnp.zeros((width, tile, tile))
    return lax.fori_loop(np.int32(0), plan.steps + 1, restore, carry)[0]


def inner(plan: Plan, first: Array, second: Array) -> Array:
    """Return tr(A B) for two symmetric matrices in the plan's slots. With A = C^-1 and B = dC, it is d log|C|."""
    each = (first * second).sum((1, 2))
    return each[: plan.places].sum() + 2 * each[plan.places :].sum()


def outer(plan: Plan, left: Array, right: Array) -> Array:
    """Return the tiles of `left` times the transpose of `right`, both (places, tile, c), in the plan's slots."""
    every, tail = np.arange(plan.places), plan.first_tail + np.indices((plan.tail, plan.tail)).reshape(2, -1)
    rows = jnp.concatenate([every, plan.sweep.rows, tail[0]])
    columns = jnp.concatenate([every, plan.sweep.columns, tail[1]])
    return small.times_transpose(take(left, rows), take(right, columns))
