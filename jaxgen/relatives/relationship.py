"""The covariance among the levels of a related term: from a pedigree, a matrix, or both in a single step.

Each kind has `size`, `diagonal`, `singular`, `precision()`, `times(v)` and `submatrix(index)`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from jaxgen.core.errors import InputError
from jaxgen.core.limits import check_memory
from jaxgen.numerics.blas import safe_threads
from jaxgen.relatives import ancestry
from jaxgen.relatives.definite import inverse_and_logdet, is_singular
from jaxgen.relatives.estimated_inbreeding import Accuracy, affordable_inbreeding
from jaxgen.relatives.inbreeding import inbreeding_with_selfing

if TYPE_CHECKING:
    from jaxgen.relatives.scores.packed import PackedGenotypes

RIDGE = 1e-8  # of the mean diagonal, added to a singular matrix before it is inverted
_WITHOUT_MATRICES = "Use fewer of them. A fit needs no such matrix with --engine iterative."
_LEAST_MENDELIAN = 1e-12  # Some fifty generations of selfing would otherwise round it to zero.


@dataclass(frozen=True, eq=False)
class PedigreeRelationship:
    """The numerator relationship A = T diag(d) T' (Henderson 1976). Individuals may be in any order."""

    sire: np.ndarray  # (N,) -1 is unknown
    dam: np.ndarray  # (N,)
    selfing: np.ndarray | None = None  # (N,) generations of selfing since the cross of sire and dam
    may_estimate: bool = False  # whether inbreeding is estimated where exact coefficients would be slow

    singular = False

    @property
    def size(self) -> int:
        return len(self.sire)

    @cached_property
    def generation(self) -> np.ndarray:
        """0 for a founder, else 1 + the parents' larger."""
        return ancestry.count_generations(self.sire, self.dam)

    @cached_property
    def layers(self) -> list[np.ndarray]:
        """The members of each generation."""
        return ancestry.split_generations(self.generation)

    @cached_property
    def _inbreeding_and_gain(self) -> tuple[np.ndarray, np.ndarray, Accuracy | None]:
        if self.may_estimate:
            return affordable_inbreeding(self.sire, self.dam, self.layers, self.selfing)
        return *inbreeding_with_selfing(self.sire, self.dam, self.layers, self.selfing), None

    @property
    def inbreeding_accuracy(self) -> Accuracy | None:
        """None if inbreeding is exact."""
        return self._inbreeding_and_gain[2]

    @property
    def inbreeding(self) -> np.ndarray:
        return self._inbreeding_and_gain[0]

    @cached_property
    def mendelian(self) -> np.ndarray:
        """The variance d of each individual about its parents' mean. Selfing adds to it what it adds to F."""
        inbreeding, gained = np.append(self.inbreeding, -1.0), self._inbreeding_and_gain[1]
        return np.maximum(0.5 - (inbreeding[self.sire] + inbreeding[self.dam]) / 4 + gained, _LEAST_MENDELIAN)

    @cached_property
    def diagonal(self) -> np.ndarray:
        return 1 + self.inbreeding

    @cached_property
    def flow(self) -> ancestry.GeneFlow:
        return ancestry.GeneFlow(self.sire, self.dam, self.layers)

    def precision(self, first: int | None = None) -> tuple[sp.csr_array, float]:
        """Return the sparse inverse of A, and log|A|.

        With `first`, A is that of so many individuals. Each later one must have one offspring, and parents among them.
        """
        means, mendelian = ancestry.parent_means(self.sire, self.dam, self.size), self.mendelian
        if first is not None and first < self.size:
            absorbed = means[:first, first:]
            mendelian = mendelian[:first] + absorbed.multiply(absorbed) @ mendelian[first:]
            means = means[:first, :first] + absorbed @ means[first:, :first]
        root = sp.eye_array(len(mendelian), format="csr") - means
        scaled = root.copy()
        scaled.data /= np.repeat(mendelian, np.diff(root.indptr))
        inverse = root.T.tocsr() @ scaled
        inverse.sort_indices()
        return inverse, float(np.log(mendelian).sum())

    def times(self, v: np.ndarray) -> np.ndarray:
        """Return A v for v of shape (N, c), in two passes over the pedigree (Colleau 2002)."""
        x = self.flow.up(np.array(v, dtype=float, order="C").reshape(self.size, -1))
        x *= self.mendelian[:, None]
        return self.flow.down(x).reshape(np.shape(v))

    def submatrix(self, index: np.ndarray) -> np.ndarray:
        """Return the dense block of A among `index`."""
        index = np.asarray(index, dtype=int)
        block = _empty_block(len(index))
        kept, smaller = self.pruned(index)
        place = ancestry.renumber(self.size, kept)[index]
        for part in _column_blocks(smaller.size, len(index)):
            block[:, part] = smaller.columns(place[part])[place]
        return block

    def columns(self, index: np.ndarray) -> np.ndarray:
        """Return the columns `index` of A."""
        units = np.zeros((self.size, len(index)))
        units[index, np.arange(len(index))] = 1
        self.flow.up(units)
        units *= self.mendelian[:, None]
        return self.flow.down(units)

    def pruned(self, wanted: np.ndarray) -> tuple[np.ndarray, "PedigreeRelationship"]:
        """Return who must stay for A among `wanted` to be unchanged, and the pedigree of those alone."""
        kept = np.flatnonzero(ancestry.informative(self.sire, self.dam, self.layers, wanted))
        if len(kept) == self.size:
            return kept, self
        place = ancestry.renumber(self.size, kept)
        selfing = None if self.selfing is None else self.selfing[kept]
        smaller = PedigreeRelationship(place[self.sire[kept]], place[self.dam[kept]], selfing, self.may_estimate)
        if "_inbreeding_and_gain" in self.__dict__:
            inbreeding, gained, accuracy = self._inbreeding_and_gain
            smaller.__dict__["_inbreeding_and_gain"] = inbreeding[kept], gained[kept], accuracy
        return kept, smaller


class MatrixRelationship:
    """A dense, positive semidefinite relationship, (N, N)."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix = matrix

    @property
    def size(self) -> int:
        return len(self.matrix)

    @property
    def diagonal(self) -> np.ndarray:
        return np.diagonal(self.matrix)

    @property
    def mean(self) -> float:
        return float(self.matrix.mean())

    @cached_property
    def singular(self) -> bool:
        return any(is_singular(self.submatrix(block), self.diagonal.mean()) for block in self._blocks)

    @cached_property
    def _blocks(self) -> list[np.ndarray]:
        """Sets of individuals with no relationship to any other set."""
        linked = self.matrix != 0
        if linked.all(axis=1).any():
            return [np.arange(self.size)]
        from scipy.sparse.csgraph import connected_components

        return ancestry.split_generations(connected_components(sp.csr_array(linked), directed=False)[1])

    def precision(self) -> tuple[sp.csr_array, float]:
        """Return the inverse, sparse between unrelated sets, and log|K|. A singular matrix first gains `RIDGE`."""
        ridge = RIDGE * self.diagonal.mean() if self.singular else 0.0
        parts = [inverse_and_logdet(self.submatrix(block) + ridge * np.eye(len(block))) for block in self._blocks]
        inverse = _scatter([inverse for inverse, _ in parts], self._blocks, self.size)
        return inverse, sum(logdet for _, logdet in parts)

    def times(self, v: np.ndarray) -> np.ndarray:
        """Return K v for v of shape (N, c)."""
        return self.matrix @ v

    def submatrix(self, index: np.ndarray) -> np.ndarray:
        """Return a copy of the block among `index`."""
        return self.matrix.take(index, axis=0).take(index, axis=1)


class MarkerRelationship(MatrixRelationship):
    """G among some `rows` of packed genotypes. The matrix is formed only if an exact engine asks for it."""

    def __init__(self, genotypes: "PackedGenotypes", rows: np.ndarray) -> None:
        self.genotypes, self.rows = genotypes, rows

    @property
    def size(self) -> int:
        return len(self.rows)

    @property
    def diagonal(self) -> np.ndarray:
        return self.genotypes.diagonal[self.rows]

    @cached_property
    def mean(self) -> float:
        if self.size == len(self.genotypes.diagonal):
            return 0.0  # The counts are centred on these individuals.
        return float(self.times(np.ones((self.size, 1))).mean() / self.size)

    @cached_property
    def matrix(self) -> np.ndarray:  # type: ignore[override]
        check_memory(24 * self.size**2, f"the genomic relationships of {self.size:,} individuals", _WITHOUT_MATRICES)
        matrix = np.zeros((self.size, self.size))
        for centred in self.genotypes.centred(self.rows):
            with safe_threads(self.size):
                matrix += centred.T @ centred
        matrix /= self.genotypes.divisor
        return matrix

    def times(self, v: np.ndarray) -> np.ndarray:
        return self.matrix @ v if "matrix" in vars(self) else self._product(v)

    @cached_property
    def _product(self) -> Callable[[np.ndarray], np.ndarray]:
        return _product_with(self)


@dataclass(frozen=True, eq=False)
class SingleStepRelationship:
    """H = A + A_.2 A22^-1 (G - A22) A22^-1 A_2. (Legarra, Aguilar and Misztal 2009; Christensen and Lund 2010).

    G is shift + slope ((1 - blend) markers + blend A22). No dense matrix is formed until one is asked for.
    """

    pedigree: PedigreeRelationship
    genotyped: np.ndarray  # (g,) index into the pedigree
    markers: MatrixRelationship  # among the genotyped
    blend: float
    shift: float = 0.0
    slope: float = 1.0

    singular = False

    @property
    def size(self) -> int:
        return self.pedigree.size

    @property
    def subtracts(self) -> bool:
        """Whether tuning lowers every genomic relationship, which no sum of independent effects can do."""
        return self.shift < -1e-12

    @cached_property
    def a22(self) -> np.ndarray:
        """The pedigree's relationships among the genotyped."""
        count = len(self.genotyped)
        advice = _WITHOUT_MATRICES if isinstance(self.markers, MarkerRelationship) else "Use fewer of them."
        check_memory(80 * count**2, f"single-step with {count:,} genotyped", advice)
        return self.pedigree.submatrix(self.genotyped)

    @cached_property
    def genomic(self) -> np.ndarray:
        genomic = self.mixed(self.a22, self.markers.matrix)
        if is_singular(genomic, np.diagonal(self.a22).mean()):
            raise InputError(
                f"For single-step the genomic matrix must be invertible, but with --blend {self.blend:g} it is not. "
                f"Use a larger --blend{', or --no-tune' if self.shift < 0 else ''}."
            )
        return genomic

    def mixed(self, by_pedigree: np.ndarray, by_markers: np.ndarray) -> np.ndarray:
        """Return entries of G from the same entries of its two sources."""
        return self.shift + self.slope * ((1 - self.blend) * by_markers + self.blend * by_pedigree)

    @cached_property
    def _product(self) -> Callable[[np.ndarray], np.ndarray]:
        return _product_with(self)

    @cached_property
    def diagonal(self) -> np.ndarray:
        diagonal = self.pedigree.diagonal.copy()
        for part in _column_blocks(self.size, len(self.genotyped)):
            columns = self.pedigree.columns(self.genotyped[part])
            diagonal += np.einsum("ij,ij->i", self._spread(self._correction[:, part]), columns)
        return diagonal

    @cached_property
    def _a22_inverse(self) -> tuple[np.ndarray, float]:
        return inverse_and_logdet(self.a22)

    @cached_property
    def _correction(self) -> np.ndarray:
        inverse = self._a22_inverse[0]
        return inverse @ (self.genomic - self.a22) @ inverse

    def _spread(self, x: np.ndarray) -> np.ndarray:
        """A_.2 x."""
        padded = np.zeros((self.size, *x.shape[1:]))
        padded[self.genotyped] = x
        return self.pedigree.times(padded)

    def precision(self) -> tuple[sp.csr_array, float]:
        """Return A^-1 with G^-1 - A22^-1 added among the genotyped (Aguilar et al. 2010), and log|H|."""
        inverse, logdet = self.pedigree.precision()
        genomic_inverse, genomic_logdet = inverse_and_logdet(self.genomic)
        a22_inverse, a22_logdet = self._a22_inverse
        inverse = inverse + _scatter([genomic_inverse - a22_inverse], [self.genotyped], self.size)
        return inverse, logdet + genomic_logdet - a22_logdet

    def times(self, v: np.ndarray) -> np.ndarray:
        """Return H v for v of shape (N, c)."""
        if isinstance(self.markers, MarkerRelationship) and "genomic" not in vars(self):
            return self._product(v)
        product = self.pedigree.times(v)
        return product + self._spread(self._correction @ product[self.genotyped])

    def submatrix(self, index: np.ndarray) -> np.ndarray:
        """Return the dense block of H among `index`."""
        n = len(index)
        joint = self.pedigree.submatrix(np.concatenate([index, self.genotyped]))
        return joint[:n, :n] + joint[:n, n:] @ self._correction @ joint[n:, :n]


Relationship = PedigreeRelationship | MatrixRelationship | SingleStepRelationship


def rough_diagonal(relationship: Relationship) -> np.ndarray:
    """For single-step, those without genotypes get their diagonal of A. That of H costs a pass for each genotyped."""
    if not isinstance(relationship, SingleStepRelationship):
        return relationship.diagonal
    diagonal, genotyped = relationship.pedigree.diagonal.copy(), relationship.genotyped
    diagonal[genotyped] = relationship.mixed(diagonal[genotyped], relationship.markers.diagonal)
    return diagonal


def _product_with(relationship: Relationship) -> Callable[[np.ndarray], np.ndarray]:
    from jaxgen.relatives.scores.building import product_with  # It loads JAX, which a pedigree alone never needs.

    return product_with(relationship)


def _empty_block(size: int) -> np.ndarray:
    check_memory(8 * size**2, f"the dense relationships among {size:,} individuals", "Use fewer, or the sparse engine.")
    return np.empty((size, size))


def _column_blocks(rows: int, columns: int) -> Iterator[slice]:
    """Blocks that stay near the processor's cache, yet are wide enough to spread the cost of each call."""
    width = max(16, 2**18 // max(rows, 1))
    return (slice(first, first + width) for first in range(0, columns, width))


def _scatter(blocks: list[np.ndarray], indices: list[np.ndarray], size: int) -> sp.csr_array:
    rows = np.concatenate([np.repeat(index.astype(np.int32), len(index)) for index in indices])
    columns = np.concatenate([np.tile(index.astype(np.int32), len(index)) for index in indices])
    return sp.csr_array((np.concatenate([block.ravel() for block in blocks]), (rows, columns)), (size, size))
