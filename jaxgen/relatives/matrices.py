"""Relationships by id: given by the user, computed from markers, or joined with a pedigree."""

import numbers
from dataclasses import dataclass, replace

import numpy as np

from jaxgen.core.errors import InputError
from jaxgen.core.limits import check_memory
from jaxgen.numerics.blas import safe_threads
from jaxgen.relatives import ancestry
from jaxgen.relatives.read.markers.genotypes import Markers
from jaxgen.relatives.relationship import (
    MarkerRelationship,
    MatrixRelationship,
    PedigreeRelationship,
    SingleStepRelationship,
)
from jaxgen.relatives.scores.packed import PackedGenotypes, pack

BLEND = 0.05
MOST_UNPACKED = 5000  # individuals, past which a fit keeps their genotypes in place of G


@dataclass(frozen=True, eq=False)
class LabelledMatrix:
    """A checked, positive semidefinite relationship."""

    ids: np.ndarray  # (N,) text
    matrix: np.ndarray | None  # (N, N); None if `parents` or `genotypes` stand for it
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    from_markers: bool = False
    parents: np.ndarray | None = None  # (2, N) the pedigree whose inverse was given; -1 is unknown
    genotypes: PackedGenotypes | None = None

    @property
    def dense(self) -> np.ndarray:
        return self.among(None)[1].submatrix(np.arange(len(self.ids))) if self.matrix is None else self.matrix

    @property
    def as_matrix(self) -> MatrixRelationship:
        """The relationship of all, which for packed genotypes is not yet formed."""
        whole = self.among(None)[1]
        return whole if isinstance(whole, MatrixRelationship) else MatrixRelationship(self.dense)

    def among(self, wanted: np.ndarray | None) -> tuple[np.ndarray, MatrixRelationship | PedigreeRelationship]:
        """Return who must stay for the relationships among `wanted`, or among all, and the relationship of those."""
        everyone = np.arange(len(self.ids))
        if self.parents is not None:
            pedigree = PedigreeRelationship(*self.parents)
            return (everyone, pedigree) if wanted is None else pedigree.pruned(wanted)
        if self.genotypes is not None:
            kept = everyone if wanted is None else wanted
            return kept, MarkerRelationship(self.genotypes, kept)
        whole = MatrixRelationship(self.dense)
        if wanted is None or len(wanted) == len(everyone):
            return everyone, whole
        return wanted, MatrixRelationship(whole.submatrix(wanted))


def marker_relationship(markers: Markers, *, dominance: bool = False) -> LabelledMatrix:
    """Return ZZ' / (k sum pq), with Z = counts - kp at ploidy k (VanRaden 2008). A missing count adds nothing.

    With `dominance`, Z codes 0, 1, 2 as -2p^2, 2pq, -2q^2 and the divisor is sum (2pq)^2 (Vitezica et al. 2013).
    """
    if dominance and markers.ploidy != 2:
        raise InputError(
            f"Dominance from markers is for diploids, but {markers.name} has ploidy {markers.ploidy}. For a matrix of "
            "your own, use related(animal, NAME) with --relationship NAME=FILE."
        )
    size, ploidy = len(markers.ids), markers.ploidy
    check_memory(24 * size**2, f"the genomic relationships of {size:,} individuals", "Use fewer of them.")
    matrix, divisor, constant, missing = np.zeros((size, size)), 0.0, 0, 0
    typed = np.zeros(size, bool)
    for counts in markers.blocks():
        counts = counts if counts.flags.f_contiguous else np.ascontiguousarray(counts)
        absent, cells = np.isnan(counts), counts.ravel("K")  # `cells` is a view, in the order of memory.
        holes, gaps = np.flatnonzero(absent.ravel("K")), absent.sum(axis=0, dtype=np.int32)
        cells[holes] = 0
        p = counts.sum(axis=0) / (ploidy * np.maximum(size - gaps, 1))
        variance = ploidy * p * (1 - p)
        if dominance:
            counts[:] = 1 - np.abs(counts - 1) - variance - (1 - 2 * p) * (counts - 2 * p)
        else:
            counts -= ploidy * p
        cells[holes] = 0
        with safe_threads(size):
            matrix += counts @ counts.T
        divisor += (variance**2 if dominance else variance).sum()
        constant, missing = constant + int((variance == 0).sum()), missing + int(gaps.sum())
        typed[~typed] = ~absent[~typed].all(axis=1) if gaps.all() else True
    if not typed.all():
        matrix = matrix[np.ix_(typed, typed)]
    matrix /= divisor or 1.0
    return _described(markers, typed, constant, missing, np.diagonal(matrix), "D" if dominance else "G", matrix)


def additive_from_markers(markers: Markers) -> LabelledMatrix:
    """As `marker_relationship`, but whole counts of many individuals stay packed, and G is not formed."""
    if len(markers.ids) <= MOST_UNPACKED or (packing := pack(markers)) is None:
        return marker_relationship(markers)
    genotypes, typed = packing.genotypes, packing.typed
    if typed.any() and not typed.all():
        fewer = pack(replace(markers, ids=markers.ids[typed], blocks=lambda: (one[typed] for one in markers.blocks())))
        assert fewer is not None
        genotypes = fewer.genotypes
    described = _described(markers, typed, packing.constant, packing.missing, genotypes.diagonal, "G", None)
    return replace(described, genotypes=genotypes)


def _described(
    markers: Markers,
    typed: np.ndarray,
    constant: int,
    missing: int,
    diagonal: np.ndarray,
    letter: str,
    matrix: np.ndarray | None,
) -> LabelledMatrix:
    if constant == markers.count or not diagonal.any():
        raise InputError(f"No marker in {markers.name} varies, so it says nothing about relationships.")
    details = {"markers that do not vary": constant, "missing counts, given the mean": missing}
    warnings = markers.warnings
    if not typed.all():
        warnings += (f"{(~typed).sum():,} individual(s) in {markers.name} have no counts at all, and were left out.",)
    note = f"Markers: {len(typed):,} individuals at {markers.count:,} markers"
    note += "".join(f"; {what}: {count:,}" for what, count in details.items() if count)
    note += f"; mean diagonal of {letter} {diagonal.mean():.3g}."
    return LabelledMatrix(markers.ids[typed], matrix, (*markers.notes, note), warnings, from_markers=True)


def check_blend(blend: object) -> None:
    if not isinstance(blend, numbers.Real) or not 0 <= float(blend) <= 1:
        raise InputError(f"--blend is a share from 0 to 1, not {blend!r}.")


def single_step(
    pedigree: PedigreeRelationship, genotyped: np.ndarray, genomic: MatrixRelationship, *, blend: float, tune: bool
) -> tuple[SingleStepRelationship, str]:
    """Join a genomic matrix to a pedigree, and return a note of how.

    Blending takes (1 - blend) G + blend A22. Tuning then replaces that by a + bG, whose mean diagonal and overall
    mean are those of A22 (Chen et al. 2011).
    """
    shift, slope = 0.0, 1.0
    if tune:
        members = np.bincount(genotyped, minlength=pedigree.size)[:, None] / len(genotyped)
        mean, diagonal = float((members * pedigree.times(members)).sum()), pedigree.diagonal[genotyped].mean()
        blended_mean = (1 - blend) * genomic.mean + blend * mean
        spread = (1 - blend) * genomic.diagonal.mean() + blend * diagonal - blended_mean
        slope = (diagonal - mean) / spread if spread > 1e-12 else 1.0
        shift = mean - slope * blended_mean
    scaled = f"scaled to {shift:.4g} + {slope:.4g} G" if tune else "not scaled"
    note = f"Single-step: {len(genotyped):,} genotyped; G blended with {blend:g} of A22, and {scaled}."
    joined = SingleStepRelationship(pedigree, genotyped, genomic, blend, shift, slope)
    if not isinstance(genomic, MarkerRelationship):
        _ = joined.genomic  # Every engine will need it, so a singular one is refused now.
    return joined, note


def pedigree_dominance(pedigree: PedigreeRelationship, index: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Return D = (A_ss' A_dd' + A_sd' A_ds') / 4 among `index`, with diagonal 1 (Cockerham 1954), and warnings."""
    check_memory(32 * len(index) ** 2, f"dominance among {len(index):,} individuals", "Use fewer, or iid(sire:dam).")
    (sires, dams), family = np.unique([pedigree.sire[index], pedigree.dam[index]], axis=1, return_inverse=True)
    parents = np.setdiff1d(np.concatenate([sires, dams]), [-1])
    related = np.pad(pedigree.submatrix(parents), (0, 1))  # The last row is that of an unknown parent.
    place = ancestry.renumber(pedigree.size, parents)
    s, d = place[sires], place[dams]
    crossed = related[np.ix_(s, d)]
    families = (related[np.ix_(s, s)] * related[np.ix_(d, d)] + crossed * crossed.T) / 4
    if np.diagonal(families).max() > 1:
        raise InputError("The pedigree is too inbred for dominance relationships. Compute them from --markers alone.")
    matrix = families[np.ix_(family.ravel(), family.ravel())]
    np.fill_diagonal(matrix, 1)
    if (inbreeding := np.diagonal(crossed)[family].mean() / 2) > 0.01:
        return matrix, [f"Dominance from a pedigree assumes no inbreeding, but the mean here is {inbreeding:.3f}."]
    return matrix, []
