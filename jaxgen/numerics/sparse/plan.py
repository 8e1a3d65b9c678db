"""The elimination plan: where each tile of a symmetric matrix lives, and which products update it.

Nodes are renumbered into places: the pivots in their order, padding, then the tail. Tiles on and below the diagonal
have slots: one diagonal tile per place, then each pivot's column, then the tail as a square.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from math import isqrt

import numpy as np
import scipy.sparse as sp
from jax import Array

from jaxgen.core.shapes import SMALL, padded, pytree, size_class, static, tight_class
from jaxgen.numerics.sparse.ordering import Round, eliminate
from jaxgen.numerics.sparse.sweep import NOWHERE, Sweep, make_sweep

FREE_TAIL_ORDER = 64
DENSE_FLOPS_PER_UPDATE = 600  # as many dense flops take the time of one scattered number


@pytree
class Plan:
    """What the device needs. Each step takes the next run of pivots, their entries, and their updates."""

    sweep: Sweep
    starts: Array  # (steps + 3, 3): the first pivot, entry and update of each step; an empty step stands at each end
    steps: Array
    left: Array  # (updates,) an entry, counted from the step's first
    right: Array  # (updates,) another entry of the same pivot, not a later one
    target: Array  # (updates,) the slot that loses their product
    widths: tuple[int, int, int] = static()  # pivots, entries and updates in a step
    first_tail: int = static()
    tail: int = static()

    @property
    def places(self) -> int:
        return self.first_tail + self.tail

    @property
    def tail_slot(self) -> int:
        return self.places + self.sweep.rows.shape[0]

    @property
    def slots(self) -> int:
        return self.tail_slot + self.tail**2


@dataclass(frozen=True, eq=False)
class Ordering:
    """The host's view. It is cheap next to the plan, and tells the cost before anything large is made."""

    rounds: list[Round]
    place: np.ndarray  # node -> place
    tile: int
    widths: tuple[int, int, int]
    first_tail: int
    tail: int
    entry_room: int

    @cached_property
    def degrees(self) -> np.ndarray:
        return np.concatenate([np.zeros(0, np.int64), *(one.degrees for one in self.rounds)])

    @cached_property
    def keys(self) -> np.ndarray:
        """column * places + row of each entry, in slot order."""
        neighbours = np.concatenate([np.zeros(0, int), *(one.neighbours for one in self.rounds)])
        columns = np.repeat(np.arange(len(self.degrees)), self.degrees)
        return np.sort(columns * self.places + self.place[neighbours])

    @property
    def places(self) -> int:
        return self.first_tail + self.tail

    @property
    def updates(self) -> int:
        return int((self.degrees * (self.degrees + 1) // 2).sum())

    @property
    def flops(self) -> float:
        """The cost of a factorisation and a selected inverse, as dense flops of equal time."""
        return (self.tail * self.tile) ** 3 + DENSE_FLOPS_PER_UPDATE * self.updates * self.tile**2

    @property
    def steps(self) -> int:
        """About how many steps of its loops an evaluation takes: it factors, inverts, and substitutes three times."""
        return 5 * (len(self.rounds) + self.updates // self.widths[2])

    @property
    def peak_bytes(self) -> int:
        return 8 * self.tile**2 * (4 * self.tail**2 + 3 * self.entry_room) + 16 * self.updates

    def slot(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the slots of pairs of places. Those above the diagonal have none."""
        rows, columns = np.broadcast_arrays(rows, columns)
        in_tail = (rows - self.first_tail) * self.tail + columns - self.first_tail
        slots = np.where(rows > columns, self.places + self.entry_room + in_tail, NOWHERE)
        in_column = (rows > columns) & (columns < self.first_tail)
        slots[in_column] = self.places + np.searchsorted(self.keys, (columns * self.places + rows)[in_column])
        return np.where(rows == columns, rows, slots).astype(np.int32)

    def plan(self) -> Plan:
        first_entry = np.r_[0, np.cumsum(self.degrees)]
        first_update = np.r_[0, np.cumsum(self.degrees * (self.degrees + 1) // 2)]
        round_bounds = np.cumsum([0, *(len(one.pivots) for one in self.rounds)])
        pivots = self._step_bounds(round_bounds, first_entry, first_update)
        starts = np.c_[pivots, first_entry[pivots], first_update[pivots]]
        columns, rows = np.divmod(self.keys, self.places)

        room = size_class(self.updates + self.widths[2], 8 * min(self.entry_room, SMALL))
        left, right, target = np.zeros(room, np.uint16), np.zeros(room, np.uint16), np.zeros(room, np.int32)
        for (_, entry, update), (_, entry_end, update_end) in pairwise(starts):
            first_of_pivot = first_entry[columns[entry:entry_end]] - entry
            partners = np.arange(entry_end - entry) - first_of_pivot + 1
            later = np.repeat(np.arange(entry_end - entry), partners)
            earlier = np.arange(len(later)) - np.repeat(np.cumsum(partners) - partners - first_of_pivot, partners)
            left[update:update_end], right[update:update_end] = later, earlier
            target[update:update_end] = self.slot(rows[entry + later], rows[entry + earlier])

        table = np.tile(starts[-1], (size_class(len(starts) + 2, 1024), 1)).astype(np.int32)
        table[: len(starts) + 1] = np.r_[starts[:1], starts]
        sweep = make_sweep(rows, columns, first_entry[round_bounds], self.widths[1], self.entry_room)
        steps = np.int32(len(starts) - 1)
        return Plan(sweep, table, steps, left, right, target, self.widths, self.first_tail, self.tail)  # type: ignore[arg-type]

    def _step_bounds(self, round_bounds: np.ndarray, first_entry: np.ndarray, first_update: np.ndarray) -> np.ndarray:
        """Return the first pivot of each step, and the end. A step is as full as its three widths allow."""
        bounds = [0]
        for end in round_bounds[1:]:
            while (at := bounds[-1]) < end:
                by_entries = np.searchsorted(first_entry, first_entry[at] + self.widths[1], "right") - 1
                by_updates = np.searchsorted(first_update, first_update[at] + self.widths[2], "right") - 1
                bounds.append(min(end, at + self.widths[0], by_entries, by_updates))
        return np.array(bounds)

    def spread(self, values: np.ndarray, fill: float) -> np.ndarray:
        """Return per-node values by place."""
        result = padded(values[:0], self.places, fill)
        result[self.place] = values
        return result


def order(nodes: int, tile: int, graph: sp.csr_array | None) -> Ordering:
    """Order the nodes of `graph` (symmetric, boolean, full diagonal). With no graph, every node is in the tail."""
    updates = int(np.clip((1 << nodes.bit_length()) // 4, 512, 16384))
    widths = min(updates // 4, 1024), min(updates // 2, 2048), updates
    free_tail = max(8, FREE_TAIL_ORDER // tile)
    most_degree = isqrt(2 * updates) - 1
    rounds, tail = ([], np.arange(nodes)) if graph is None else eliminate(graph, tile, most_degree, free_tail)
    pivots = np.concatenate([tail[:0], *(one.pivots for one in rounds)])
    first_tail = size_class(len(pivots) + widths[0])
    place = np.empty(nodes, np.int64)
    place[pivots], place[tail] = np.arange(len(pivots)), first_tail + np.arange(len(tail))
    entries = sum(len(one.neighbours) for one in rounds)
    entry_room = size_class(entries + widths[1], min(4 * first_tail, SMALL))
    return Ordering(rounds, place, tile, widths, first_tail, tight_class(len(tail), free_tail), entry_room)
