"""The compiled side of the replicate runner: one chunk of work, spread over the devices of this process."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxgen.core import platforms
from jaxgen.core.compiling import lanes_jit
from jaxgen.core.limits import available_memory, check_memory
from jaxgen.core.tracing.traces import kept
from jaxgen.core.types import PyTree

MIB = 2**20
CPU_BATCH_BYTES = 4 * MIB  # A CPU is fastest while a batch stays in its cache.
WIDEST_CPU_BATCH = 256
WIDEST_ACCELERATOR_BATCH = 16384
CHUNK_BYTES = 256 * MIB
MOST_BATCHES = 32  # Enough to hide the cost of a call from Python.
AXIS = "replicates"


@dataclass(frozen=True)
class ChunkPlan:
    """The fixed shape of a chunk. On a CPU one compile serves every count, and elsewhere those within a factor of 2."""

    devices: tuple[jax.Device, ...]
    batch: int  # the width of the vmap
    batches: int  # the most that one device runs in one call
    in_lanes: bool = False  # whether most of the work is a loop of `lanes`

    @property
    def slots(self) -> int:
        """Items that fit on one device."""
        return self.batch * self.batches

    @property
    def mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), (AXIS,))

    def deal(self, count: int) -> list[int]:
        """Return how many of `count` items each device takes, in whole batches as far as they go."""
        batches = -(-count // self.batch)
        ends = [min(count, self.batch * -(-batches * d // len(self.devices))) for d in range(len(self.devices) + 1)]
        return np.diff(ends).tolist()


def plan_chunks(bytes_each: int, batch: int | None, count: int = WIDEST_ACCELERATOR_BATCH) -> ChunkPlan:
    """Size a chunk for `count` items that each need `bytes_each` while they run.

    `batch` is the width for a CPU, where the count plays no part, so that it cannot move the last digit of a result.
    An accelerator takes its share of the items at once, as far as its memory goes.
    """
    devices, bytes_each = platforms.local_devices(), max(1, int(bytes_each))
    if (memory := platforms.accelerator_memory()) is None:
        batch = batch or _power_of_two(CPU_BATCH_BYTES // bytes_each, WIDEST_CPU_BATCH)
        if batch * bytes_each * len(devices) > CHUNK_BYTES:
            check_memory(bytes_each, "one replicate", "Use a smaller model, or a machine with more memory.")
            at_once = max(1, int(available_memory()) // 2 // bytes_each)
            devices = devices[:at_once]
            batch = min(batch, at_once // len(devices))
    else:
        share = -(-count // (len(devices) * jax.process_count()))
        batch = _power_of_two(min(2 * share - 1, memory // 4 // bytes_each), WIDEST_ACCELERATOR_BATCH)
    return ChunkPlan(tuple(devices), batch, _power_of_two(CHUNK_BYTES // (batch * bytes_each), MOST_BATCHES))


def _power_of_two(most: int, cap: int) -> int:
    return min(cap, 1 << (max(1, most).bit_length() - 1))


@functools.lru_cache(maxsize=64)
def chunk_program(function: Callable[..., PyTree], plan: ChunkPlan) -> Callable[..., PyTree]:
    """Return the jitted `(live, items, args) -> results` for one chunk.

    `items` and `results` have `layout.slots` rows per device. Device d runs its first `live[d]` batches only.
    """

    def one_batch(items: PyTree, args: PyTree) -> PyTree:
        if plan.batch == 1:
            result = function(jax.tree.map(lambda leaf: leaf[0], items), *args)
            return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], result)
        return jax.vmap(lambda item: function(item, *args))(items)

    def on_one_device(live: jax.Array, items: PyTree, args: PyTree) -> PyTree:
        traced_once = jax.jit(kept(one_batch, (function, plan.batch)))

        def rows(index: jax.Array | int) -> PyTree:
            return jax.tree.map(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, index * plan.batch, plan.batch), items)

        def fill(index: jax.Array, results: PyTree) -> PyTree:
            return jax.tree.map(
                lambda whole, part: jax.lax.dynamic_update_slice_in_dim(whole, part, index * plan.batch, 0),
                results,
                traced_once(rows(index), args),
            )

        shapes = jax.eval_shape(traced_once, rows(0), args)
        empty = jax.tree.map(lambda leaf: jnp.zeros((plan.slots, *leaf.shape[1:]), leaf.dtype), shapes)
        return jax.lax.fori_loop(0, live[0], fill, empty)

    jit: Callable[..., Any] = lanes_jit if plan.in_lanes else jax.jit
    if len(plan.devices) == 1:
        return jit(on_one_device)
    split, whole = PartitionSpec(AXIS), PartitionSpec()
    # Devices never talk to each other, so each loop runs to its own end and no value needs tracking across them.
    return jit(
        jax.shard_map(on_one_device, mesh=plan.mesh, in_specs=(split, split, whole), out_specs=split, check_vma=False)
    )


class Chunks:
    """Starts chunks of one job and fetches their results. `args` go to the devices once."""

    def __init__(self, function: Callable[..., PyTree], items: PyTree, args: PyTree, plan: ChunkPlan) -> None:
        self.plan = plan
        self._program = chunk_program(function, plan)
        self._items = items
        several = len(plan.devices) > 1
        self._args = jax.device_put(args, NamedSharding(plan.mesh, PartitionSpec()) if several else plan.devices[0])

    def start(self, first: int, stop: int) -> PyTree:
        """Set the devices to work on items `first` to `stop`, and return without waiting."""
        plan = self.plan
        counts = plan.deal(stop - first)
        live = np.array([-(-count // plan.batch) for count in counts], np.int32)

        def padded(leaf: np.ndarray) -> np.ndarray:
            block = np.zeros((len(counts), plan.slots, *leaf.shape[1:]), leaf.dtype)
            row = first
            for device, count in enumerate(counts):
                if count:
                    block[device, :count] = leaf[row : row + count]
                    row += count
                    # Spare lanes repeat a real item, so that they never hold up a loop.
                    block[device, count : live[device] * plan.batch] = leaf[row - 1]
            return block.reshape(len(counts) * plan.slots, *leaf.shape[1:])

        return self._program(live, jax.tree.map(padded, self._items), self._args)

    def fetch(self, started: PyTree, into: list[np.ndarray], first: int, stop: int) -> None:
        """Wait for a chunk, and copy its leaves to rows `first` to `stop` of `into`."""
        jax.block_until_ready(started)  # This wait hears Ctrl-C, and NumPy's does not.
        counts = self.plan.deal(stop - first)
        starts = first + np.cumsum([0, *counts])
        for leaf, target in zip(jax.tree.leaves(started), into, strict=True):
            block = np.asarray(leaf)
            for device, count in enumerate(counts):
                target[starts[device] : starts[device + 1]] = block[device * self.plan.slots :][:count]
