"""The one replicate runner: a pure function mapped over random keys or items.

Work is cut three ways. Each process of a `jax.distributed` job takes one block of rows. It runs its block in chunks,
each spread over its devices by `shard_map`. A device loops over the batches of its share, and a batch is one `vmap`.
"""

import time
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxgen.core.checks import check_seed, check_whole
from jaxgen.core.errors import InputError
from jaxgen.core.limits import check_memory
from jaxgen.core.progress import Bar, progress, show_progress
from jaxgen.core.types import FilePath, PyTree
from jaxgen.runner import cluster
from jaxgen.runner.checkpoints import Checkpoint
from jaxgen.runner.chunks import Chunks, plan_chunks

DEFAULT_BYTES_EACH = 2**15
SECONDS_PER_CHUNK = 0.5  # Chunks grow to about this, so that progress moves and Ctrl-C is heard.
SECONDS_BETWEEN_SAVES = 5.0
SECONDS_BETWEEN_MEETINGS = 10.0  # Processes meet this often, so that none waits long enough to time out.


def run_replicates(
    function: Callable[..., PyTree], count: int, *, seed: int | jax.Array, args: tuple[PyTree, ...] = (), **options: Any
) -> PyTree:
    """Return `function(key, *args)` for `count` keys, as a pytree of NumPy arrays with leading axis `count`.

    Replicate i gets `fold_in(jax.random.key(seed), i)`, whatever the count, chunk, devices or processes. So a
    checkpoint also serves a later run with a larger count. `seed` may be a key. See `run_batched` for the options.
    """
    check_whole("The number of replicates", count, 0, 2**32)
    if isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        words, generator = np.asarray(jax.random.key_data(seed)), jax.random.key_impl(seed)
    else:
        check_seed(seed)
        words, generator = np.array(divmod(int(seed), 2**32), np.uint32), "threefry2x32"
    job = _Job(_WithKey(function, generator), np.arange(count, dtype=np.uint32), (words, *args), label=str(words))
    return _run(job, job.args, **options)


def run_batched(
    function: Callable[..., PyTree], items: PyTree, *, args: tuple[PyTree, ...] = (), **options: Any
) -> PyTree:
    """Return `function(item, *args)` along the leading axis of the pytree `items`, stacked in NumPy arrays.

    Args:
        function: pure and traceable. An equal function with equal shapes is compiled once, for all counts, so pass
            a module-level function or a frozen dataclass, not a fresh lambda.
        args: pytrees of arrays that every item shares.
        bytes_each: about the memory that one item needs while it runs. It sets the default `batch`.
        chunk: the most items between two updates of progress and checkpoint; by default it follows the clock.
            It never changes a result.
        batch: the width of the `vmap` on a CPU; 1 runs items one by one. It changes results by rounding at most.
        in_lanes: `function` spends its time in a loop of `lanes`, and is compiled to suit that.
        checkpoint: a folder in which finished items are kept. A second run of the same job goes on from there.
        paired: the rows will be matched with those of another run, so saved ones must be this version's own draws.
        description: the name of the job in its progress bar.

    No row is ever dropped: let `function` return a status, and count the failures.
    """
    items = jax.tree.map(np.asarray, items)
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(items)}
    if len(lengths) != 1 or lengths == {()}:
        raise InputError(f"The items must be arrays with one common leading axis, not {sorted(lengths)}.")
    return _run(_Job(function, items, tuple(args)), (items, args), **options)


@dataclass(frozen=True)
class _WithKey:
    function: Callable[..., PyTree]
    generator: object

    def __call__(self, index: jax.Array, words: jax.Array, *args: PyTree) -> PyTree:
        return self.function(jax.random.fold_in(jax.random.wrap_key_data(words, impl=self.generator), index), *args)


@dataclass(frozen=True, eq=False)
class _Job:
    function: Callable[..., PyTree]
    items: PyTree
    args: tuple[PyTree, ...]
    label: str = ""


def _run(
    job: _Job,
    identity: PyTree,
    bytes_each: int = DEFAULT_BYTES_EACH,
    chunk: int | None = None,
    batch: int | None = None,
    in_lanes: bool = False,
    checkpoint: FilePath | None = None,
    paired: bool = False,
    description: str = "",
) -> PyTree:
    for what, value in (("The chunk size", chunk), ("The batch size", batch)):
        if value is not None:
            check_whole(what, value, 1, 2**32)
    count = len(jax.tree.leaves(job.items)[0])
    may_redraw = isinstance(job.function, _WithKey) and not paired
    saved = None if checkpoint is None else Checkpoint(checkpoint, identity, may_redraw)
    cluster.require_same_job(f"{job.label} {count} {[np.shape(leaf) for leaf in jax.tree.leaves(job.args)]}")
    chunks = Chunks(
        job.function, job.items, job.args, replace(plan_chunks(bytes_each, batch, count), in_lanes=in_lanes)
    )
    shapes, structure = jax.tree.flatten(chunks.start(0, 0))  # An empty chunk compiles, and shows the shapes.
    size = count * sum(leaf.nbytes // leaf.shape[0] for leaf in shapes)
    check_memory(size, f"{count:,} results", "Ask for fewer, or keep less of each.")
    results = [np.empty((count, *leaf.shape[1:]), leaf.dtype) for leaf in shapes]
    first, stop = cluster.block_of(jax.process_index(), count)
    gaps = [(first, stop)] if saved is None else _resume(saved, chunks, results, first, stop)
    with (
        show_progress(False) if jax.process_index() else nullcontext(),
        progress(description, count) as bar,
        closing(_compute(chunks, results, gaps, chunk, saved)) as finished,
    ):
        _follow(finished, sum(high - low for low, high in gaps), count, bar)
    cluster.share_blocks(results)
    return jax.tree.unflatten(structure, results)


def _resume(
    checkpoint: Checkpoint, chunks: Chunks, results: list[np.ndarray], first: int, stop: int
) -> list[tuple[int, int]]:
    """Load the saved rows, and return the ranges that are still to do."""
    found = checkpoint.restore(results, first, stop)
    if found.any():
        # The inputs match, but only a result can show that the function does.
        low = int(found.argmax())
        high = low + int(np.cumprod(found[low : low + chunks.plan.batch]).sum())
        again = [np.empty_like(leaf[low:high]) for leaf in results]
        chunks.fetch(chunks.start(low, high), again, 0, high - low)
        for old, new in zip(results, again, strict=True):
            if new.dtype.kind == "f":
                same = np.allclose(old[low:high], new, rtol=1e-5, atol=1e-7, equal_nan=True)
            else:
                same = np.array_equal(old[low:high], new)
            if not same:
                checkpoint.not_repeated()
                break
    edges = first + np.flatnonzero(np.diff(found[first:], prepend=True, append=True))
    return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))


def _compute(
    chunks: Chunks,
    results: list[np.ndarray],
    gaps: list[tuple[int, int]],
    chunk: int | None,
    checkpoint: Checkpoint | None,
) -> Generator[int, None, None]:
    """Fill the gaps in `results`, and yield the size of each chunk as it ends."""
    plan = chunks.plan
    smallest = plan.batch * len(plan.devices)
    largest = smallest * plan.batches
    size = min(chunk, largest) if chunk else smallest
    for first, stop in gaps:
        saved = done = queued = first
        running: list[tuple[PyTree, int]] = []
        saved_at = ended_at = time.monotonic()
        try:
            while done < stop:
                while queued < stop and len(running) < 2:  # The devices work on while the host copies and saves.
                    end = min(stop, queued + size)
                    running.append((chunks.start(queued, end), end))
                    queued = end
                started, end = running.pop(0)
                chunks.fetch(started, results, done, end)
                finished, done, now = end - done, end, time.monotonic()
                if not chunk:
                    in_time = int(finished * SECONDS_PER_CHUNK / max(now - ended_at, 1e-6))
                    size = max(smallest, min(in_time, 4 * size, largest) // smallest * smallest)
                ended_at = now
                if checkpoint and (chunk or now - saved_at > SECONDS_BETWEEN_SAVES):
                    checkpoint.save(results, saved, done)
                    saved, saved_at = done, now
                yield finished
        finally:
            if checkpoint and saved < done:
                checkpoint.save(results, saved, done)


def _follow(finished: Iterator[int], mine: int, count: int, bar: Bar) -> None:
    """Drive this process's chunks, and move the bar, until no process has work left."""
    left = cluster.total(mine)
    bar.restore(count - left)
    while left:
        meeting = time.monotonic() + SECONDS_BETWEEN_MEETINGS
        for size in finished:
            mine -= size
            bar.advance(size)
            if time.monotonic() > meeting:
                break
        left = cluster.total(mine)
        if others := count - left - bar.done:
            bar.advance(others)
