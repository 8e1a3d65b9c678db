"""What the processes of a `jax.distributed` job tell each other. With one process, nothing is sent."""

import zlib

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxgen.core.errors import InputError
from jaxgen.core.types import PyTree

MESSAGE_BYTES = 2**24


def block_of(process: int, count: int) -> tuple[int, int]:
    """Return the first row and the end of the rows that one process computes."""
    return count * process // jax.process_count(), count * (process + 1) // jax.process_count()


def replicated(arrays: PyTree, mesh: Mesh) -> PyTree:
    """Copy arrays that every process holds to all the devices of a mesh."""
    whole = NamedSharding(mesh, PartitionSpec())
    return jax.tree.map(lambda leaf: jax.make_array_from_process_local_data(whole, np.asarray(leaf)), arrays)


def _from_all(message: np.ndarray) -> np.ndarray:
    """Return every process's `message`, stacked. It travels as bytes, which no precision setting can round."""
    if jax.process_count() == 1:
        return message[None]
    from jax.experimental.multihost_utils import process_allgather

    gathered = np.ascontiguousarray(process_allgather(np.ascontiguousarray(message).reshape(-1).view(np.uint8)))
    return gathered.view(message.dtype).reshape(jax.process_count(), *message.shape)


def total(number: int) -> int:
    """Return the sum of every process's `number`."""
    return int(_from_all(np.array([number], np.int64)).sum())


def require_same_job(description: str) -> None:
    """Refuse to mix the work of processes that were asked for different things."""
    if len(np.unique(_from_all(np.array([zlib.crc32(description.encode())], np.int64)))) > 1:
        raise InputError(
            "The processes of this job differ in their seed, count or model. All must make the same calls."
        )


def share_blocks(leaves: list[np.ndarray]) -> None:
    """Fill in the other processes' rows of each leaf, a bounded message at a time."""
    if jax.process_count() == 1:
        return
    for leaf in leaves:
        if leaf.size == 0:
            continue
        blocks = [block_of(process, len(leaf)) for process in range(jax.process_count())]
        longest = max(stop - first for first, stop in blocks)
        rows = min(longest, max(1, MESSAGE_BYTES // (leaf[:1].nbytes * len(blocks))))
        for offset in range(0, longest, rows):
            pieces = [leaf[first:stop][offset : offset + rows] for first, stop in blocks]
            mine = pieces[jax.process_index()]
            message = np.zeros((rows, *leaf.shape[1:]), leaf.dtype)
            message[: len(mine)] = mine
            for piece, received in zip(pieces, _from_all(message), strict=True):
                piece[...] = received[: len(piece)]
