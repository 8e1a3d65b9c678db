"""A checked pedigree: complete, free of loops, and sorted with parents first."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from jaxgen.core.checks import check_choice
from jaxgen.core.errors import InputError
from jaxgen.core.messages import listed, quoted
from jaxgen.io.tables import ReadOptions, Source
from jaxgen.relatives import ancestry
from jaxgen.relatives.groups import GroupNames, group_names
from jaxgen.relatives.ids import IdIndex, natural_order, number_labels, starting_with, with_family
from jaxgen.relatives.read.parent_ids import PARENT_IDS, separate_parents, within_families
from jaxgen.relatives.read.pedigree import PedigreeRows, read_pedigree_rows
from jaxgen.relatives.read.pedigree_faults import (
    loop_message,
    own_rows,
    refuse_conflicts,
    spelling_warnings,
    zeros_for_unknown,
)
from jaxgen.relatives.relationship import PedigreeRelationship
from jaxgen.relatives.unknown_parents import check_unknown_parents, is_plain_code

_GENE_SHARES = (0.5, 0.5, 0.25)  # from a sire, a dam and a maternal grandsire


@dataclass(frozen=True, eq=False)
class Pedigree:
    """Parents come before their offspring."""

    ids: np.ndarray  # (N,) text
    sire: np.ndarray  # (N,) index into `ids`; -1 is unknown
    dam: np.ndarray  # (N,)
    group_names: tuple[str, ...] = ()
    parent_groups: np.ndarray | None = None  # (N, 2 or 3) the group of an unknown sire, dam, grandsire; -1 is none
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    grandsire: np.ndarray | None = None  # (N,) the sire of an unknown dam
    selfing: np.ndarray | None = None  # (N,) generations of selfing since the cross
    unlisted: np.ndarray | None = None  # (N,) who had no row
    other_ids: np.ndarray | None = None  # (N,) names that records may use instead: FID_IID, or BLUPF90's original ids
    parent_ids: str = "shared"  # one of `PARENT_IDS`
    by_position: bool = False  # Nothing but the order of the columns told sires from dams.

    def relationship(self) -> PedigreeRelationship:
        """Return A among `ids`, and after them one unnamed dam for each individual with a `grandsire`.

        Such a dam is the grandsire's daughter, which gives Henderson's (1975) rules for sires and maternal grandsires.
        """
        if self.grandsire is None:
            return PedigreeRelationship(self.sire, self.dam, self.selfing)
        sons, dam = np.flatnonzero(self.grandsire >= 0), self.dam.copy()
        dam[sons] = len(self.ids) + np.arange(len(sons))
        return PedigreeRelationship(
            np.concatenate([self.sire, self.grandsire[sons]]),
            np.pad(dam, (0, len(sons)), constant_values=-1),
            None if self.selfing is None else np.pad(self.selfing, (0, len(sons))),
        )

    @cached_property
    def model_relationship(self) -> PedigreeRelationship:
        """A for mixed models, which may estimate inbreeding. It is kept, so that all models of a run share the work."""
        return replace(self.relationship(), may_estimate=True)

    def inverse(self) -> sp.csr_array:
        """Return the sparse inverse of A among `ids`."""
        return self.relationship().precision(len(self.ids))[0]

    def generations(self) -> np.ndarray:
        """Return 0 for a founder, else 1 more than the later of its two nearest known ancestors."""
        return ancestry.count_generations(self.sire, _maternal(self.dam, self.grandsire))

    def with_founders(self, ids: np.ndarray) -> "Pedigree":
        """Return the pedigree with these new individuals at its end, unrelated to everyone."""
        if not len(ids):
            return self

        def longer(values: np.ndarray | None, fill: int) -> np.ndarray | None:
            more = None if values is None else np.full((len(ids), *values.shape[1:]), fill, values.dtype)
            return None if values is None else np.concatenate([values, more])

        unknown = np.full(len(ids), -1)
        return replace(
            self,
            ids=np.concatenate([self.ids, ids]),
            sire=np.concatenate([self.sire, unknown]),
            dam=np.concatenate([self.dam, unknown]),
            parent_groups=longer(self.parent_groups, -1),
            grandsire=longer(self.grandsire, -1),
            selfing=longer(self.selfing, 0),
            unlisted=longer(self.unlisted, True),
            other_ids=None if self.other_ids is None else np.concatenate([self.other_ids, ids]),
        )

    def group_shares(self, relationship: PedigreeRelationship) -> np.ndarray:
        """Return Q, shape (relationship.size, groups): the share of each one's genes from each group (Quaas 1988)."""
        shares = np.zeros((relationship.size, len(self.group_names)))
        for groups, share in zip(
            () if self.parent_groups is None else self.parent_groups.T, _GENE_SHARES, strict=False
        ):
            shares[np.flatnonzero(groups >= 0), groups[groups >= 0]] += share
        return relationship.flow.down(shares)


def read_pedigree(
    source: Source,
    *,
    groups: GroupNames | None = None,
    pedigree_format: str | None = None,
    parent_ids: str | None = None,
    read: ReadOptions | None = None,
) -> Pedigree:
    """Read, check, complete and sort a pedigree. The arguments are those of `summarise_pedigree`."""
    if parent_ids is not None:
        check_choice("--parent-ids", parent_ids, PARENT_IDS)
    rows, named_groups = _with_unique_ids(read_pedigree_rows(source, read, pedigree_format), groups, parent_ids)
    codes, ids = rows.numbered
    warnings = list(rows.warnings)
    is_zero = zeros_for_unknown(codes, ids, rows, warnings)
    codes = np.where(is_zero[codes], -1, codes)
    is_group = np.zeros(len(ids) + 1, bool)
    if len(named_groups):
        is_group[:-1] = (IdIndex(named_groups).find(ids) >= 0) & ~is_zero[:-1]
        if isinstance(groups, str) and named_groups[0].startswith(groups):  # A group may have a row and no member.
            is_group |= starting_with(ids, groups)
    lines = own_rows(codes, is_group, rows)

    first = np.full(len(ids), -1)
    first[codes[0, lines[::-1]]] = lines[::-1]
    refuse_conflicts(codes, lines, first[codes[0, lines]], ids, rows)
    parents = np.where(first >= 0, codes[1:, first], -1)
    is_real = ~(is_zero | is_group)[:-1]
    if len(parents) > 2:
        warnings += _pass_grandsires_to_dams(parents, is_group, ids, first, rows)
        is_real &= (first >= 0) | (np.bincount(parents.ravel() + 1, minlength=len(ids) + 1)[1:] > 0)
    real = np.flatnonzero(is_real)
    group_order = np.flatnonzero(is_group)[natural_order(ids[is_group[:-1]])]
    parent_groups = ancestry.renumber(len(ids), group_order)[parents]
    parents = np.where(parent_groups >= 0, -1, parents)

    maternal = parents[1:].max(axis=0)
    generation = ancestry.count_generations(parents[0], maternal)
    if generation.min() < 0:
        raise InputError(loop_message(ancestry.find_loop(parents[0], maternal, generation), ids, first, rows))
    order = real[np.argsort(generation[real], kind="stable")]
    ids_kept, first = ids[order], first[order]
    parents, unlisted = ancestry.renumber(len(ids), order)[parents[:, order]], first < 0
    has_grandsires = "mgs" in rows.places and ("dam" not in rows.places or bool((parents[2] >= 0).any()))
    has_grandsires |= bool((parent_groups[2:] >= 0).any())
    sire, dam, grandsire = parents[0], parents[1], parents[2] if has_grandsires else None
    roles = "mgs" if has_grandsires else parent_ids
    warnings += check_unknown_parents(ids_kept, sire, _maternal(dam, grandsire), unlisted, rows.name, roles=roles)
    if unlisted.any():
        warnings += spelling_warnings(ids_kept, unlisted, rows.name)
    selfing = None if rows.selfing is None else np.where(unlisted, 0.0, rows.selfing[first])
    pedigree = Pedigree(
        ids=ids_kept,
        sire=sire,
        dam=dam,
        group_names=tuple(ids[group_order]),
        parent_groups=parent_groups[: 2 + has_grandsires].T[order] if len(group_order) else None,
        warnings=tuple(warnings),
        grandsire=grandsire,
        selfing=selfing if selfing is not None and selfing.any() else None,
        unlisted=unlisted,
        parent_ids=parent_ids or "shared",
        by_position=rows.by_position,
    )
    pedigree = _with_other_ids(pedigree, rows, first)
    return replace(pedigree, notes=(_describe(pedigree, len(lines) - int((~unlisted).sum())), rows.understood))


def _maternal(dam: np.ndarray, grandsire: np.ndarray | None) -> np.ndarray:
    return dam if grandsire is None else np.maximum(dam, grandsire)


def _with_unique_ids(
    rows: PedigreeRows, groups: GroupNames | None, parent_ids: str | None
) -> tuple[PedigreeRows, np.ndarray]:
    """Return rows in which one label is one individual, and the labels that are genetic groups."""
    names = np.array(rows.groups, dtype=object)
    if groups is not None:
        names = group_names(groups, number_labels(np.concatenate(rows.parents))[1], rows.name)
    elif rows.groups:
        said = f" The parents numbered above the last animal ({listed(rows.groups, 5)}) are genetic groups."
        rows = replace(rows, understood=rows.understood + said)

    def is_nobody(labels: np.ndarray) -> np.ndarray:
        return (IdIndex(names).find(labels) >= 0) | np.array([is_plain_code(label) for label in labels], bool)

    rows = within_families(rows, is_nobody)
    if parent_ids in ("separate", "nested"):
        rows = separate_parents(rows, parent_ids == "nested", is_nobody)
    return rows, names


def _with_other_ids(pedigree: Pedigree, rows: PedigreeRows, first: np.ndarray) -> Pedigree:
    """Give each individual its second name, if those tell everyone apart. `first` is each one's row, or -1."""
    if rows.other_id is None or rows.prefer_other_id is False:
        return pedigree
    other = np.where(first >= 0, rows.other_id[first], pedigree.ids)
    if rows.family is not None:  # A parent with no row is of its offspring's family.
        for parent in (pedigree.sire, pedigree.dam):
            children = np.flatnonzero((parent >= 0) & (first[parent] < 0))
            other[parent[children]] = with_family(rows.family[first[children]], pedigree.ids[parent[children]])
    if len(number_labels(other)[1]) < len(other):
        if rows.prefer_other_id:
            raise InputError(
                f"The original ids in {rows.name} are not all there and different, so they cannot be used."
            )
        return pedigree
    return replace(pedigree, ids=other) if rows.prefer_other_id else replace(pedigree, other_ids=other)


def _pass_grandsires_to_dams(
    parents: np.ndarray, is_group: np.ndarray, ids: np.ndarray, first: np.ndarray, rows: PedigreeRows
) -> list[str]:
    """Where both a dam and her sire are given, make him her sire, unless her own row names one. Works in place."""
    sire, dam, grandsire = parents
    both = np.flatnonzero((dam >= 0) & ~is_group[dam] & (grandsire >= 0))
    unsired = both[sire[dam[both]] < 0][::-1]
    sire[dam[unsired]] = grandsire[unsired]
    differ = both[(sire[dam[both]] != grandsire[both]) & ~is_group[sire[dam[both]]] & ~is_group[grandsire[both]]]
    warnings = [
        f"{rows.where(first[one])}: the maternal grandsire is {quoted(ids[grandsire[one]])}, but the dam's sire is "
        f"{quoted(ids[sire[dam[one]]])} elsewhere, and that was used. They differ in {len(differ):,} row(s)."
        for one in differ[:1]
    ]
    grandsire[dam >= 0] = -1
    return warnings


def both_roles(sire: np.ndarray, dam: np.ndarray) -> np.ndarray:
    """Return the individuals who are the sire of some and the dam of some."""
    is_sire, is_dam = np.zeros((2, len(sire) + 1), bool)
    is_sire[sire] = is_dam[dam] = True
    return np.flatnonzero((is_sire & is_dam)[:-1])


def _describe(pedigree: Pedigree, repeats: int) -> str:
    sire, dam, grandsire = pedigree.sire, pedigree.dam, pedigree.grandsire
    counts = {
        "parents with no row, added as founders": 0 if pedigree.unlisted is None else int(pedigree.unlisted.sum()),
        "exact repeats dropped": repeats,
        "genetic groups": len(pedigree.group_names),
        "used as both sire and dam": len(both_roles(sire, dam)),
        "from selfing": int(((sire == dam) & (sire >= 0)).sum()),
        "with a maternal grandsire in place of a dam": 0 if grandsire is None else int((grandsire >= 0).sum()),
        "inbred by generations of selfing": 0 if pedigree.selfing is None else np.count_nonzero(pedigree.selfing),
    }
    details = "".join(f"; {what}: {count:,}" for what, count in counts.items() if count)
    return f"Pedigree: {len(sire):,} individuals{details}."
