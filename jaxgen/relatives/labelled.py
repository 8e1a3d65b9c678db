"""Relationship matrices by id, for use outside a fit."""

import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd
import scipy.sparse as sp

from jaxgen.core.errors import InputError
from jaxgen.core.messages import listed
from jaxgen.io.tables import ReadOptions, Source, read_table
from jaxgen.relatives.ids import IdIndex
from jaxgen.relatives.matrices import BLEND, check_blend, marker_relationship, pedigree_dominance, single_step
from jaxgen.relatives.pedigree import read_pedigree
from jaxgen.relatives.read.markers import read_markers
from jaxgen.relatives.relationship import MatrixRelationship, Relationship


def relationship_matrix(
    *,
    pedigree: Source | None = None,
    markers: Source | None = None,
    ids: Iterable[object] | None = None,
    dominance: bool = False,
    groups: str | None = None,
    blend: float = BLEND,
    tune: bool = True,
    read: ReadOptions | None = None,
) -> pd.DataFrame:
    """Return the matrix that a fit would use, labelled by id: A from a pedigree, G from markers, H from both.

    Args:
        pedigree: Individual, sire and dam.
        markers: Ids and allele counts, or the path of a PLINK .bed file.
        ids: The individuals wanted, in order. By default, all. A few of a large pedigree are cheap.
        dominance: Give dominance relationships instead of additive ones; from the pedigree if there is one.
        groups: The text that the names of genetic groups start with. They count as unknown parents here.
        blend: For H, the share of the pedigree's relationships mixed into the genomic ones.
        tune: For H, whether to scale the genomic relationships to the pedigree's.
        read: How to read the files, where that cannot be told from them.
    """
    check_blend(blend)
    if pedigree is None:
        if markers is None:
            raise InputError("Give a pedigree, markers, or both.")
        genomic = marker_relationship(read_markers(markers, read), dominance=dominance)
        return _labelled(MatrixRelationship(genomic.matrix), genomic.ids, ids, genomic.warnings)
    checked = read_pedigree(pedigree, groups=groups, read=read)
    if dominance:
        index = _places(checked.ids, ids)
        matrix, cautions = pedigree_dominance(checked.relationship(), index)
        return _labelled(MatrixRelationship(matrix), checked.ids[index], None, (*checked.warnings, *cautions))
    if markers is None:
        return _labelled(checked.relationship(), checked.ids, ids, checked.warnings)
    genomic = marker_relationship(read_markers(markers, read))
    absent = genomic.ids[IdIndex(checked.ids).find(genomic.ids) < 0]
    if 2 * len(absent) > len(genomic.ids):
        raise InputError(
            f"The ids do not match. Most of the genotyped are not in the pedigree: {listed([*absent], 3)}."
        )
    checked = checked.with_founders(absent)
    genotyped = _places(checked.ids, genomic.ids)
    joined, _ = single_step(checked.relationship(), genotyped, genomic.matrix, blend=blend, tune=tune)
    return _labelled(joined, checked.ids, ids, (*checked.warnings, *genomic.warnings))


def inverse_relationship(
    pedigree: Source, *, groups: str | None = None, read: ReadOptions | None = None
) -> tuple[np.ndarray, sp.csr_array]:
    """Return the ids, parents first, and the sparse inverse of A among them, with inbreeding (Henderson 1976)."""
    checked = read_pedigree(pedigree, groups=groups, read=read)
    for caution in checked.warnings:
        warnings.warn(caution, stacklevel=2)
    return checked.ids, checked.relationship().precision()[0]


def _places(known: np.ndarray, ids: Iterable[object] | None) -> np.ndarray:
    if ids is None:
        return np.arange(len(known))
    labels = read_table({"id": [ids] if isinstance(ids, str) else list(ids)}, what="ids").labels("id")
    places = IdIndex(known).find(labels)
    if (places < 0).any():
        raise InputError(f"No relationships are known for {listed([*labels[places < 0]], 5)}.")
    if len(set(labels)) < len(labels):
        raise InputError("`ids` lists an individual twice.")
    return places


def _labelled(
    relationship: Relationship, known: np.ndarray, ids: Iterable[object] | None, cautions: Iterable[str]
) -> pd.DataFrame:
    for caution in cautions:
        warnings.warn(caution, stacklevel=3)
    index = _places(known, ids)
    return pd.DataFrame(relationship.submatrix(index), index=pd.Index(known[index], name="id"), columns=known[index])
