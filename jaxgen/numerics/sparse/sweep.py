"""Substitution with a sparse unit triangular matrix, in steps of one shape."""

from itertools import pairwise

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgen.core.shapes import padded, pytree, size_class, static
from jaxgen.numerics import small

# An index past the end of any array: a write to it is dropped.
NOWHERE = np.iinfo(np.int32).max


def take(array: Array, index: Array) -> Array:
    """Gather rows. An index past the end reads the last row."""
    return array.at[index].get(mode="clip", wrap_negative_indices=False)


def add_at(array: Array, index: Array, values: Array) -> Array:
    """Scatter-add rows. An index past the end is dropped."""
    return array.at[index].add(values, mode="drop", wrap_negative_indices=False)


def window(array: Array, start: Array, length: int) -> Array:
    return lax.dynamic_slice_in_dim(array, start, length, allow_negative_indices=False)


@pytree
class Sweep:
    """The entries below the diagonal, cut into steps. No entry of a step reads what another one writes."""

    rows: Array  # (entries,)
    columns: Array  # (entries,)
    starts: Array  # (steps + 3,): an empty step stands at each end
    steps: Array  # a count, not a shape, so that unused steps cost nothing
    width: int = static()

    def forward(self, multipliers: Array | float, x: Array) -> Array:
        """Return (I + M)^-1 x. M has a tile per entry for x (nodes, tile, c), or one number for x (nodes, c)."""
        return self._run(multipliers, x, transpose=False)

    def backward(self, multipliers: Array | float, x: Array) -> Array:
        """Return (I + M)^-T x."""
        return self._run(multipliers, x, transpose=True)

    def _run(self, multipliers: Array | float, x: Array, transpose: bool) -> Array:
        sources, targets = (self.rows, self.columns) if transpose else (self.columns, self.rows)

        def step(count: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            # Writing the last step's result before reading for this one lets XLA update x in place.
            x = add_at(*carry)
            at = self.steps - count if transpose else count + 1
            start, end = take(self.starts, at), take(self.starts, at + 1)
            known = take(x, window(sources, start, self.width))
            if isinstance(multipliers, float):
                change = multipliers * known
            else:
                tiles = window(multipliers, start, self.width)
                change = small.times(tiles.mT if transpose else tiles, known)
            live = np.arange(self.width, dtype=np.int32) < end - start
            return x, jnp.where(live, window(targets, start, self.width), NOWHERE), -change

        nothing = np.full(self.width, NOWHERE, np.int32), jnp.zeros((self.width, *x.shape[1:]))
        return lax.fori_loop(np.int32(0), self.steps + 1, step, (x, *nothing))[0]


def make_sweep(rows: np.ndarray, columns: np.ndarray, bounds: np.ndarray, width: int, length: int) -> Sweep:
    """Cut entries into steps. Those between two `bounds` are independent; `length` leaves room for a last window."""
    starts = [start for low, high in pairwise(bounds) for start in range(low, high, width)]
    table = padded(np.array([0, *starts]), size_class(len(starts) + 3, 1024), len(rows), np.int32)
    rows, columns = (padded(side, length, 0, np.int32) for side in (rows, columns))
    return Sweep(rows, columns, table, np.int32(len(starts)), width)  # type: ignore[arg-type]
