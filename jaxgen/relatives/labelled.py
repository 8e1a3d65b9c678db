"""Relationship matrices by id, for use outside a fit."""

import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd
import scipy.sparse as sp

from jaxgen.core.errors import InputError
from jaxgen.core.messages import listed
from jaxgen.io.options import warns_of_unread_files
from jaxgen.io.tables import ReadOptions, Source, read_table
from jaxgen.relatives.given_matrices import check_kinship_arguments, read_relationship
from jaxgen.relatives.groups import GroupNames
from jaxgen.relatives.ids import IdIndex
from jaxgen.relatives.matrices import BLEND, check_blend, marker_relationship, pedigree_dominance, single_step
from jaxgen.relatives.pedigree import read_pedigree
from jaxgen.relatives.read.markers.files import read_markers
from jaxgen.relatives.read.sources import IdSource, MarkerSource, MatrixSource
from jaxgen.relatives.relationship import MatrixRelationship, Relationship


@warns_of_unread_files
def relationship_matrix(
    *,
    pedigree: Source | None = None,
    kinship: MatrixSource | None = None,
    inverse_kinship: MatrixSource | None = None,
    kinship_ids: IdSource | None = None,
    markers: MarkerSource | None = None,
    ploidy: int | None = None,
    marker_coding: str | None = None,
    ids: Iterable[object] | None = None,
    dominance: bool = False,
    groups: GroupNames | None = None,
    pedigree_format: str | None = None,
    parent_ids: str | None = None,
    blend: float = BLEND,
    tune: bool = True,
    read: ReadOptions | None = None,
) -> pd.DataFrame:
    """Return the matrix that a fit would use, labelled by id: A from a pedigree, G from markers, H from both.

    A matrix from another program may stand for the markers, which shows how it is read.

    Args:
        pedigree: Individual, sire and dam.
        kinship: A square matrix labelled by id, rows of id, id, value, or a file from GCTA, PLINK, GEMMA or TASSEL.
        inverse_kinship: The inverse of such a matrix, in its place; also as `inverse_relationship` returns it.
        kinship_ids: The ids of the rows of either, where it has only row numbers: a file or a list.
        markers: A table of ids and genotypes, a VCF, HapMap or PLINK file, or a list of these for the same individuals.
        ploidy: The ploidy of the markers. By default that of the calls, or 2.
        marker_coding: "counts", "centred" (-1, 0, 1) or "fraction" (0 to 1) for numbers; "GT" or "DS" for a VCF.
        ids: The individuals wanted, in order. By default, all. A few of a large pedigree are cheap.
        dominance: Give dominance relationships instead of additive ones; from the pedigree if there is one.
        groups: The parents that are genetic groups, as in `summarise_pedigree`. They count as unknown parents here.
        pedigree_format: The roles of the pedigree's columns, such as "id,dam,sire", or "plink" or "blupf90".
        parent_ids: "separate" or "nested", if the pedigree numbers its sires and dams separately.
        blend: For H, the share of the pedigree's relationships mixed into the genomic ones.
        tune: For H, whether to scale the genomic relationships to the pedigree's.
        read: How to read the files, where that cannot be told from them.
    """
    check_blend(blend)
    check_kinship_arguments(kinship, inverse_kinship, kinship_ids, markers, ploidy, marker_coding)
    given, genomic = kinship if inverse_kinship is None else inverse_kinship, None
    if dominance and pedigree is None and markers is None:
        raise InputError("Dominance needs a pedigree or markers.")
    if markers is not None and not (dominance and pedigree is not None):
        counts = read_markers(markers, read, ploidy=ploidy, coding=marker_coding)
        genomic = marker_relationship(counts, dominance=dominance)
    elif given is not None and not dominance:
        is_inverse, is_joined = inverse_kinship is not None, pedigree is not None
        genomic = read_relationship(given, read, inverse=is_inverse, ids=kinship_ids, single_step=is_joined)
    if pedigree is None:
        if genomic is None:
            raise InputError("Give a pedigree, markers or a kinship matrix.")
        return _labelled(genomic.among(None)[1], genomic.ids, ids, genomic.warnings)
    checked = read_pedigree(pedigree, groups=groups, pedigree_format=pedigree_format, parent_ids=parent_ids, read=read)
    if dominance:
        index = _places(checked.ids, ids)
        matrix, cautions = pedigree_dominance(checked.relationship(), index)
        return _labelled(MatrixRelationship(matrix), checked.ids[index], None, (*checked.warnings, *cautions))
    if genomic is None:
        return _labelled(checked.relationship(), checked.ids, ids, checked.warnings)
    absent = genomic.ids[IdIndex(checked.ids).find(genomic.ids) < 0]
    if 2 * len(absent) > len(genomic.ids):
        raise InputError(
            f"The ids do not match. Most of the genotyped are not in the pedigree: {listed([*absent], 3)}."
        )
    checked = checked.with_founders(absent)
    genotyped = _places(checked.ids, genomic.ids)
    joined, _ = single_step(checked.relationship(), genotyped, genomic.as_matrix, blend=blend, tune=tune)
    return _labelled(joined, checked.ids, ids, (*checked.warnings, *genomic.warnings))


@warns_of_unread_files
def inverse_relationship(
    pedigree: Source,
    *,
    groups: GroupNames | None = None,
    pedigree_format: str | None = None,
    parent_ids: str | None = None,
    read: ReadOptions | None = None,
) -> tuple[np.ndarray, sp.csr_array]:
    """Return the ids, parents first, and the sparse inverse of A among them, with inbreeding (Henderson 1976)."""
    checked = read_pedigree(pedigree, groups=groups, pedigree_format=pedigree_format, parent_ids=parent_ids, read=read)
    for caution in checked.warnings:
        warnings.warn(caution, stacklevel=2)
    return checked.ids, checked.inverse()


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
