"""Square roots R of a relationship, K = R R': centred genotypes as they are packed, or a matrix's eigenvectors."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgen.core.limits import check_memory
from jaxgen.core.shapes import padded, pytree, static
from jaxgen.relatives.scores.packed import PackedGenotypes

BLOCK_CELLS = 2**22  # of the genotypes that are unpacked at once


@pytree
class PackedRoot:
    """Counts less their means, over the root of VanRaden's divisor. Products are in single precision."""

    codes: Array  # (blocks, markers in each, bytes)
    means: Array  # (blocks, markers in each)
    scale: Array
    row_squares: Array  # (individuals,) the diagonal of K
    column_squares: Array  # (markers,)
    bits: int = static()

    def times(self, scores: Array) -> Array:
        """From (markers, ...) to (individuals, ...)."""
        blocks = scores.reshape(*self.means.shape, -1).astype(np.float32)

        def add(total: Array, block: tuple[Array, ...]) -> tuple[Array, None]:
            return total + jnp.matmul(block[2].T, self._unpacked(*block[:2]), precision="highest"), None

        nothing = jnp.zeros((blocks.shape[-1], len(self.row_squares)))
        total = lax.scan(add, nothing, (self.codes, self.means, blocks))[0]
        return self.scale * total.T.reshape(-1, *scores.shape[1:])

    def transposed(self, w: Array) -> Array:
        flat = w.reshape(len(w), -1).astype(np.float32)
        sums = lax.map(
            lambda block: jnp.matmul(self._unpacked(*block), flat, precision="highest"), (self.codes, self.means)
        )
        return self.scale * sums.reshape(-1, *w.shape[1:]).astype(float)

    def _unpacked(self, codes: Array, means: Array) -> Array:
        absent = np.uint8(2**self.bits - 1)
        counts = (codes[:, None, :] >> np.arange(0, 8, self.bits, dtype=np.uint8)[:, None]) & absent
        centred = jnp.where(counts == absent, np.float32(0), counts.astype(np.float32) - means[:, None, None])
        return centred.reshape(len(codes), -1)


@pytree
class DenseRoot:
    matrix: Array  # (individuals, rank)
    row_squares: Array
    column_squares: Array

    def times(self, scores: Array) -> Array:
        return jnp.tensordot(self.matrix, scores, 1)

    def transposed(self, w: Array) -> Array:
        return jnp.tensordot(self.matrix, w, (0, 0))


Root = PackedRoot | DenseRoot


def packed_root(genotypes: PackedGenotypes) -> PackedRoot:
    """Spare markers and individuals have every count missing."""
    (count, length), rows = genotypes.codes.shape, genotypes.codes.shape[1] * 8 // genotypes.bits
    blocks = -(-count // max(64, BLOCK_CELLS // rows))
    room = blocks * -(-count // blocks)
    arrays: Any = (
        padded(genotypes.codes, room, 255).reshape(blocks, -1, length),
        padded(genotypes.means, room, 0, np.float32).reshape(blocks, -1),
        np.float64(genotypes.divisor**-0.5),
        padded(genotypes.diagonal, rows),
        padded(genotypes.squares / genotypes.divisor, room),
    )
    return PackedRoot(*arrays, bits=genotypes.bits)  # type: ignore[misc]


def dense_root(matrix: np.ndarray) -> DenseRoot:
    advice = "Give the markers themselves, with --markers."
    check_memory(40 * matrix.size, f"the eigenvectors of a relationship among {len(matrix):,} individuals", advice)
    values, vectors = np.linalg.eigh(matrix)
    values = np.maximum(values, 0)
    arrays: Any = vectors * np.sqrt(values), np.diagonal(matrix).copy(), values
    return DenseRoot(*arrays)
