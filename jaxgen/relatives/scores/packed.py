"""Genotypes in two bits each, or a few more for polyploids, which stand for G where that would be too large."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from jaxgen.core.limits import check_memory
from jaxgen.relatives.read.markers.genotypes import Markers, parts


@dataclass(frozen=True, eq=False)
class PackedGenotypes:
    """G = ZZ' / `divisor`, where Z is the counts less their `means`, and zero where one is missing."""

    codes: np.ndarray  # (markers, bytes): individual i is field i // bytes of byte i % bytes; all ones is missing
    bits: int
    means: np.ndarray  # (markers,)
    squares: np.ndarray  # (markers,) the diagonal of Z'Z
    diagonal: np.ndarray  # (individuals,) of G
    divisor: float

    def centred(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        """Yield Z' for these individuals, (some markers, rows)."""
        (field, byte), absent = np.divmod(rows, self.codes.shape[1]), 2**self.bits - 1
        for part in parts(len(rows), len(self.codes)):
            counts = (self.codes[part][:, byte] >> (field * self.bits).astype(np.uint8)) & np.uint8(absent)
            yield np.where(counts == absent, 0.0, counts - self.means[part, None])


@dataclass(frozen=True, eq=False)
class Packing:
    genotypes: PackedGenotypes
    constant: int  # markers that do not vary
    missing: int
    typed: np.ndarray  # (individuals,) who has any count at all


def pack(markers: Markers) -> Packing | None:
    """Return None if some count is not a whole number."""
    size, ploidy = len(markers.ids), markers.ploidy
    bits = next(bits for bits in (2, 4, 8) if ploidy < 2**bits - 1)
    absent, length = 2**bits - 1, -(-size * bits // 8)
    check_memory(3 * length * markers.count, f"{size:,} individuals at {markers.count:,} markers", "Use fewer markers.")
    codes, (means, squares) = np.empty((markers.count, length), np.uint8), np.empty((2, markers.count))
    diagonal, typed, missing, first = np.zeros(size), np.zeros(size, bool), 0, 0
    for block in markers.blocks():
        block, part = np.ascontiguousarray(block.T), slice(first, first := first + block.shape[1])
        holes = np.isnan(block)
        gaps = np.count_nonzero(holes, axis=1) if holes.any() else np.zeros(len(block), int)
        if gaps.any():
            np.copyto(block, 0.0, where=holes)
        fields = np.full((len(block), length * 8 // bits), absent, np.uint8)
        fields[:, :size] = block
        if (fields[:, :size] != block).any():
            return None
        means[part] = block.sum(1) / np.maximum(size - gaps, 1)
        block -= means[part, None]
        if gaps.any():
            np.copyto(block, 0.0, where=holes)
            np.copyto(fields[:, :size], absent, where=holes)
        block *= block
        squares[part], diagonal, missing = block.sum(1), diagonal + block.sum(0), missing + int(gaps.sum())
        typed |= ~holes.all(0) if gaps.all() else True
        shifted = fields.reshape(len(block), -1, length) << np.arange(0, 8, bits, dtype=np.uint8)[:, None]
        codes[part] = np.bitwise_or.reduce(shifted, axis=1)
    variances = means * (1 - means / ploidy)
    divisor = float(variances.sum())
    genotypes = PackedGenotypes(codes, bits, means, squares, diagonal / (divisor or 1.0), divisor)
    return Packing(genotypes, int((variances == 0).sum()), missing, typed)
