"""A checked pedigree: complete, free of loops, and sorted with parents first."""

import re
from dataclasses import dataclass, replace

import numpy as np

from jaxgen.core.errors import InputError
from jaxgen.core.messages import quoted
from jaxgen.io.tables import ReadOptions, Source
from jaxgen.relatives import ancestry
from jaxgen.relatives.ids import all_zeros, natural_order, number_labels, starting_with
from jaxgen.relatives.read.pedigree import PedigreeRows, read_pedigree_rows
from jaxgen.relatives.relationship import PedigreeRelationship

_CODE_LIKE = re.compile(r"-\d*|\?+|unk(nown)?|missing|none|null|nil|n/?a|9{3,}", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Pedigree:
    """Parents come before their offspring."""

    ids: np.ndarray  # (N,) text
    sire: np.ndarray  # (N,) index into `ids`; -1 is unknown
    dam: np.ndarray  # (N,)
    group_names: tuple[str, ...] = ()
    parent_groups: np.ndarray | None = None  # (N, 2) the group of an unknown sire and dam; -1 is none
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def relationship(self) -> PedigreeRelationship:
        return PedigreeRelationship(self.sire, self.dam)

    def with_founders(self, ids: np.ndarray) -> "Pedigree":
        """Return the pedigree with these new individuals at its end, unrelated to everyone."""
        if not len(ids):
            return self
        unknown = np.full(len(ids), -1)
        groups = self.parent_groups
        return replace(
            self,
            ids=np.concatenate([self.ids, ids]),
            sire=np.concatenate([self.sire, unknown]),
            dam=np.concatenate([self.dam, unknown]),
            parent_groups=None if groups is None else np.concatenate([groups, np.full((len(ids), 2), -1)]),
        )

    def group_shares(self, relationship: PedigreeRelationship) -> np.ndarray:
        """Return Q, shape (N, groups): the share of each individual's genes from each group (Quaas 1988)."""
        shares = np.zeros((len(self.ids), len(self.group_names)))
        for groups in () if self.parent_groups is None else self.parent_groups.T:
            shares[groups >= 0, groups[groups >= 0]] += 0.5
        return relationship.flow.down(shares)


def read_pedigree(source: Source, *, groups: str | None = None, read: ReadOptions | None = None) -> Pedigree:
    """Read, check, complete and sort a pedigree. A parent whose name starts with `groups` is a genetic group."""
    rows = read_pedigree_rows(source, read)
    codes, ids = number_labels(np.concatenate([rows.individual, rows.sire, rows.dam]))
    codes = codes.reshape(3, -1)
    warnings = list(rows.warnings)
    is_zero = _zeros_for_unknown(codes, ids, rows, warnings)
    codes[is_zero[codes]] = -1
    is_group = _group_codes(codes, ids, groups, rows)
    lines = _own_rows(codes, is_group, rows)

    first = np.full(len(ids), -1)
    first[codes[0, lines[::-1]]] = lines[::-1]
    _refuse_conflicts(codes, lines, first[codes[0, lines]], ids, rows)
    parents = np.where(first >= 0, codes[1:, first], -1)
    real = np.flatnonzero(~(is_zero | is_group)[:-1])
    group_order = np.flatnonzero(is_group)[natural_order(ids[is_group[:-1]])]
    parent_groups = ancestry.renumber(len(ids), group_order)[parents]
    sire, dam = np.where(parent_groups >= 0, -1, parents)

    generation = ancestry.count_generations(sire, dam)
    if generation.min() < 0:
        raise InputError(_loop_message(ancestry.find_loop(sire, dam, generation), ids, first, rows))
    order = real[np.argsort(generation[real], kind="stable")]
    place = ancestry.renumber(len(ids), order)
    ids_kept, sire, dam, unlisted = ids[order], place[sire[order]], place[dam[order]], first[order] < 0
    warnings += _check_unknown_codes(ids_kept, sire, dam, unlisted, rows.name)
    repeats = len(lines) - int((first >= 0).sum())
    if unlisted.any():
        warnings += _spelling_warnings(ids_kept, unlisted, rows.name)
    return Pedigree(
        ids=ids_kept,
        sire=sire,
        dam=dam,
        group_names=tuple(ids[group_order]),
        parent_groups=parent_groups.T[order] if len(group_order) else None,
        notes=(*rows.notes, *_describe(sire, dam, int(unlisted.sum()), repeats, len(group_order))),
        warnings=tuple(warnings),
    )


def both_roles(sire: np.ndarray, dam: np.ndarray) -> np.ndarray:
    """Return the individuals who are the sire of some and the dam of some."""
    is_sire, is_dam = np.zeros((2, len(sire) + 1), bool)
    is_sire[sire] = is_dam[dam] = True
    return np.flatnonzero((is_sire & is_dam)[:-1])


def _zeros_for_unknown(codes: np.ndarray, ids: np.ndarray, rows: PedigreeRows, warnings: list[str]) -> np.ndarray:
    """Mark `0`, `000` and so on, unless 0 is plainly an individual: it has a row, whose parents are not 0."""
    is_zero = all_zeros(ids)
    own = np.flatnonzero(is_zero[codes[0]])
    if len(own) and not is_zero[codes[1:, own]].any():
        is_zero[codes[0, own]] = False
        warnings.append(
            f"{rows.where(own[0])}: 0 has a row of its own, so it is taken as an individual and not as an unknown "
            "parent. If it means unknown, remove that row."
        )
    return is_zero


def _group_codes(codes: np.ndarray, ids: np.ndarray, prefix: str | None, rows: PedigreeRows) -> np.ndarray:
    if prefix is None:
        return np.zeros(len(ids) + 1, bool)
    if not isinstance(prefix, str) or not prefix:
        raise InputError(f"--groups takes the text that the names of genetic groups start with, not {prefix!r}.")
    is_group = starting_with(ids, prefix)
    if not is_group[codes[1:]].any():
        raise InputError(f"No parent in {rows.name} starts with {quoted(prefix)}, which --groups says marks a group.")
    return is_group


def _own_rows(codes: np.ndarray, is_group: np.ndarray, rows: PedigreeRows) -> np.ndarray:
    """Return the rows that describe an individual. The others may not name a parent."""
    nobody = (codes[0] < 0) | is_group[codes[0]]
    for row in np.flatnonzero(nobody & (codes[1:] >= 0).any(axis=0))[:1]:
        if codes[0, row] < 0:
            raise InputError(f"{rows.where(row)}: there are parents but no individual.")
        raise InputError(
            f"{rows.where(row)}: {quoted(rows.individual[row])} has parents, but --groups makes it a genetic group. "
            "Choose a prefix that no individual's id starts with."
        )
    if nobody.all():
        raise InputError(f"{rows.name} lists no individuals.")
    return np.flatnonzero(~nobody)


def _refuse_conflicts(
    codes: np.ndarray, lines: np.ndarray, first: np.ndarray, ids: np.ndarray, rows: PedigreeRows
) -> None:
    def parents(row: int) -> str:
        return " and ".join("unknown" if code < 0 else quoted(ids[code]) for code in codes[1:, row])

    again, first = lines[lines != first], first[lines != first]
    for i in np.flatnonzero((codes[1:, again] != codes[1:, first]).any(axis=0))[:1]:
        raise InputError(
            f"{quoted(ids[codes[0, again[i]]])} is listed twice with different parents: {parents(first[i])} "
            f"({rows.where(first[i])}), then {parents(again[i])} ({rows.where(again[i])})."
        )


def _loop_message(loop: list[int], ids: np.ndarray, first: np.ndarray, rows: PedigreeRows) -> str:
    if len(loop) == 1:
        return f"{rows.where(first[loop[0]])}: {quoted(ids[loop[0]])} is its own parent, which makes a loop."
    names = [quoted(ids[member]) for member in loop]
    shown = names if len(names) <= 20 else [*names[:20], f"({len(names) - 20:,} more)"]
    return (
        f"{rows.where(first[loop[0]])}: the pedigree has a loop, so {names[0]} is its own ancestor. "
        f"Each of these is an offspring of the next: {' -> '.join([*shown, names[0]])}."
    )


def _check_unknown_codes(
    ids: np.ndarray, sire: np.ndarray, dam: np.ndarray, unlisted: np.ndarray, name: str
) -> list[str]:
    """Taking a code for "unknown" as a parent would make sibs of strangers. In both roles it is refused."""
    as_sire, as_dam = (np.bincount(parent + 1, minlength=len(ids) + 1)[1:] for parent in (sire, dam))
    suspects = np.flatnonzero(unlisted & (as_sire + as_dam > 1))
    suspects = suspects[np.array([bool(_CODE_LIKE.fullmatch(label)) for label in ids[suspects]], bool)]
    advice = "If it means unknown, add --na={}. For a genetic group use --groups; give an individual a row."
    for code in ids[suspects[as_sire[suspects] * as_dam[suspects] > 0]][:1]:
        raise InputError(f"In {name}, {quoted(code)} is both a sire and a dam, and has no row. {advice.format(code)}")
    return [
        f"In {name}, {quoted(code)} has no row, and was taken as a real parent. {advice.format(code)}"
        for code in ids[suspects[:1]]
        if not code.startswith("9")
    ]


def _spelling_warnings(ids: np.ndarray, unlisted: np.ndarray, name: str) -> list[str]:
    """A parent that is spelled a little differently from its own row cuts the pedigree apart."""
    loose = {label.casefold().lstrip("0").rstrip("."): label for label in ids[unlisted]}
    twins = [
        (loose[key], label) for label in ids[~unlisted] if (key := label.casefold().lstrip("0").rstrip(".")) in loose
    ]
    if not twins:
        return []
    return [
        f"In {name}, {len(twins):,} parent(s) with no row differ from a listed individual only in leading zeros, "
        f"letter case or a final point, such as {quoted(twins[0][0])} and {quoted(twins[0][1])}. They were taken as "
        "different individuals."
    ]


def _describe(sire: np.ndarray, dam: np.ndarray, added: int, repeats: int, groups: int) -> list[str]:
    counts = {
        "parents with no row, added as founders": added,
        "exact repeats dropped": repeats,
        "genetic groups": groups,
        "used as both sire and dam": len(both_roles(sire, dam)),
        "from selfing": int(((sire == dam) & (sire >= 0)).sum()),
    }
    details = "".join(f"; {what}: {count:,}" for what, count in counts.items() if count)
    return [f"Pedigree: {len(sire):,} individuals{details}."]
