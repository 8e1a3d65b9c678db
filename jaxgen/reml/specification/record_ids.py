"""Give the records, the pedigree and the matrices one name for each individual, where their files use two."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from jaxgen.core.messages import quoted
from jaxgen.io.tables import Table
from jaxgen.relatives.ids import IdIndex, all_zeros, join_family_ids, with_family
from jaxgen.relatives.matrices import LabelledMatrix
from jaxgen.relatives.pedigree import Pedigree
from jaxgen.relatives.read.headers import header_role, is_family, likely_parent, squeezed
from jaxgen.relatives.read.parent_ids import separate_names
from jaxgen.relatives.unknown_parents import is_plain_code
from jaxgen.reml.specification.columns import Factor, as_factor, read_factor_column
from jaxgen.reml.specification.record_parents import RecordParents, labels_of

if TYPE_CHECKING:
    from jaxgen.reml.specification.inputs import Inputs


def match_ids(inputs: "Inputs", table: Table, looked_up: Mapping[str, str]) -> "Inputs":
    """Return the inputs with ids that match, with the parents in `looked_up`, and with what there is to say of both.

    `looked_up` maps each dam's or sire's column that the records lack to the column of the animal.
    """
    if not inputs.parsed.random:
        return inputs
    names = _Names(inputs, table, looked_up)
    names.choose_pedigree_ids()
    names.join_families()
    names.drop_families()
    names.separate_parents()
    parents = RecordParents(inputs.parsed, table, names.factors, names.pedigree, looked_up)
    parents.check()
    return replace(
        inputs,
        factors={name: one for name, one in parents.factors.items() if name in inputs.factors or name in looked_up},
        pedigree=parents.pedigree,
        kinship=names.matrices.get("genetic"),
        dominance=names.matrices.get("dominance"),
        relationships={name: names.matrices[f"related {name}"] for name in inputs.relationships},
        notes=(*inputs.notes, *names.notes, *parents.notes),
        warnings=(*inputs.warnings, *names.warnings, *parents.warnings),
    )


class _Names:
    """Each step renames ids in `factors`, `pedigree` or `matrices`, and only if more of them then match."""

    def __init__(self, inputs: "Inputs", table: Table, looked_up: Mapping[str, str]) -> None:
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.pedigree, self._table = inputs.pedigree, table
        self._is_renamed = False
        matrices = {"genetic": inputs.kinship, "dominance": inputs.dominance}
        matrices |= {f"related {name}": matrix for name, matrix in inputs.relationships.items()}
        self.matrices = {key: matrix for key, matrix in matrices.items() if matrix is not None}
        specs = inputs.parsed.random
        self._random = [
            name for name in dict.fromkeys(c for spec in specs for c in spec.columns) if name not in looked_up
        ]
        self._sources: dict[str, str] = {}  # column -> "pedigree", or a key of `matrices`
        for spec in specs:
            key = f"related {spec.matrix}" if spec.matrix else "pedigree" if self.pedigree else spec.kind
            for column in () if spec.kind == "iid" else spec.columns:
                if column not in looked_up:
                    self._sources.setdefault(column, key)
        self.factors = {name: factor for name, factor in inputs.factors.items() if name not in looked_up}
        in_formula = {table.find(name) for name in self.factors if table.has(name)}
        for place, name in enumerate(table.columns[:500]):  # Parents that no term uses can still show a fault.
            if name not in in_formula and name not in inputs.numbers and header_role(name) in ("sire", "dam"):
                self.factors[name] = read_factor_column(table, place)
                self._random.append(name)

    def _ids(self, key: str) -> np.ndarray:
        return self.pedigree.ids if key == "pedigree" and self.pedigree else self.matrices[key].ids

    def choose_pedigree_ids(self) -> None:
        """Name the pedigree's individuals as the records do, and the matrices' as the pedigree then does."""
        pedigree = self.pedigree
        if pedigree is None or pedigree.other_ids is None:
            return
        column = next(column for column, key in self._sources.items() if key == "pedigree")
        if self._fit_other_ids(self.factors[column].levels, pedigree, f"column {quoted(column)}"):
            example = f"{quoted(pedigree.other_ids[-1])} for {quoted(pedigree.ids[-1])}"
            self.notes.append(f"The pedigree's individuals are named as in the records, such as {example}.")
            pedigree = replace(pedigree, ids=pedigree.other_ids, other_ids=pedigree.ids)
            self._is_renamed = True
        assert pedigree.other_ids is not None
        for key, matrix in self.matrices.items():
            if self._fit_other_ids(matrix.ids, pedigree, "the markers" if matrix.from_markers else "a matrix"):
                place = IdIndex(pedigree.other_ids).find(matrix.ids)
                self._rename(key, matrix, np.where(place >= 0, pedigree.ids[place], matrix.ids))
        self.pedigree = replace(pedigree, other_ids=None)

    def _fit_other_ids(self, labels: np.ndarray, pedigree: Pedigree, what: str) -> bool:
        assert pedigree.other_ids is not None
        first, second = IdIndex(pedigree.ids).find(labels), IdIndex(pedigree.other_ids).find(labels)
        fewer, more = sorted([int((first >= 0).sum()), int((second >= 0).sum())])
        is_other = (second >= 0).sum() > (first >= 0).sum()
        if fewer > 0.9 * more and ((first != second) & (first >= 0) & (second >= 0)).any():
            used = "original" if is_other != self._is_renamed else "renumbered"
            self.warnings.append(
                f"The ids in {what} fit both the renumbered and the original ids of the pedigree, and were taken as "
                f"the {used} ones. Say which with --pedigree-format blupf90 or --pedigree-format blupf90-original."
            )
        return bool(is_other)

    def _rename(self, key: str, matrix: LabelledMatrix, ids: np.ndarray) -> None:
        if len(set(ids)) == len(ids):
            changed = int((ids != matrix.ids).argmax())
            example = f"{quoted(ids[changed])} for {quoted(matrix.ids[changed])}"
            what = "markers" if matrix.from_markers else "matrix"
            self.notes.append(f"The individuals of the {what} are named as in the records, such as {example}.")
            self.matrices[key] = replace(matrix, ids=ids)

    def join_families(self) -> None:
        """Turn the records' own FID and IID columns into `FID_IID`, where the pedigree or matrix has that."""
        before, done = dict(self.factors), dict[str, str]()
        named = [name for name in self._table.columns[:500] if is_family(name)]
        fid = next((name for name in named if squeezed(name) == "fid"), None)
        for column in self._random:
            ids = self._ids(self._sources[column]) if column in self._sources else None
            family = self._family_that_matches(column, ids, named) if ids is not None else None
            if family is None and fid and (ids is not None or squeezed(column) == "iid") and not likely_parent(column):
                if not join_family_ids(self._table.labels(fid), labels_of(before[column]))[1]:
                    continue
                if ids is None:
                    family = fid
                else:
                    self.warnings.append(
                        f"In {self._table.name}, some ids in {quoted(column)} are in several families ({quoted(fid)}), "
                        "but the relationships know them by the id alone, so each was taken as one individual. If "
                        "they are several, give them ids of their own in every file."
                    )
            if family is not None:
                self.factors[column], done[column] = self._joined(column, family), family
        if not done:
            return
        anchor, family = next(iter(done.items()))
        index = IdIndex(self._ids(self._sources[anchor]) if anchor in self._sources else np.zeros(0, object))
        for column in sorted(set(self._random) - set(done), key=lambda name: (not likely_parent(name), name)):
            is_copy = any((labels_of(before[column]) == labels_of(before[other])).mean() > 0.9 for other in done)
            if (likely_parent(column) or is_copy) and not (index.find(before[column].levels) >= 0).any():
                self.factors[column], done[column] = self._joined(column, family), family
        columns = ", ".join(map(quoted, done))
        self.notes.append(f"Ids are within families, so {quoted(family)} was joined to {columns}, as FAMILY_ID.")

    def _family_that_matches(self, column: str, ids: np.ndarray, named: list[str]) -> str | None:
        """Try the columns that are named as families, and the one before the ids, as in a file with no header."""
        if "_" not in ids[-1] and "_" not in ids[0] and not named:
            return None
        index, factor, columns = IdIndex(ids), self.factors[column], self._table.columns
        most, best = int(np.append(index.find(factor.levels) >= 0, False)[factor.codes].sum()), None
        if most == (factor.codes >= 0).sum():
            return None
        place = columns.index(self._table.find(column)) if self._table.find(column) in columns else 0
        for family in dict.fromkeys([*named, *columns[max(place - 1, 0) : place]]):
            joined = self._joined(column, family)
            if (count := int(np.append(index.find(joined.levels) >= 0, False)[joined.codes].sum())) > most:
                most, best = count, family
        return best

    def _joined(self, column: str, family: str) -> Factor:
        factor, groups = self.factors[column], set(self.pedigree.group_names if self.pedigree else ())
        is_nobody = np.array([*(level in groups or is_plain_code(level) for level in factor.levels), False])
        if likely_parent(column) or column not in self._sources or column != next(iter(self._sources)):
            is_nobody |= all_zeros(factor.levels)
        labels, families = labels_of(factor), self._table.labels(self._table.columns.index(family))
        return as_factor(np.where(is_nobody[factor.codes], labels, with_family(families, labels)))

    def drop_families(self) -> None:
        """Match records named `FID_IID` to a matrix that knows the IIDs alone."""
        for key, matrix in self.matrices.items():
            column = next((column for column, own in self._sources.items() if own == key), None)
            known = self.factors[column].levels if column else self.pedigree.ids if self.pedigree else None
            if known is None or "_" not in "".join(known[-1:]) or (IdIndex(known).find(matrix.ids) >= 0).any():
                continue
            own = set(matrix.ids)
            pairs = [(end, label) for label in known for end in _endings(label) if end in own]
            whole = dict(pairs)
            if len(whole) == len(set(whole.values())) == len(pairs) > min(len(known), len(own)) / 2:
                self._rename(key, matrix, np.array([whole.get(label, label) for label in matrix.ids], dtype=object))
                self.warnings.append(
                    f"No id matched as written, so ids such as {quoted(pairs[0][1])} were taken as FAMILY_ID and "
                    f"matched to {quoted(pairs[0][0])}. If those are different individuals, the files do not belong "
                    "together."
                )

    def separate_parents(self) -> None:
        """Name sires and dams as `--parent-ids` named them in the pedigree."""
        pedigree = self.pedigree
        if pedigree is None or pedigree.parent_ids == "shared":
            return
        index, before = IdIndex(pedigree.ids), dict(self.factors)
        roles = {column: likely_parent(column) for column in self._random}
        sires = next((labels_of(before[column]) for column, role in roles.items() if role == "sire"), None)
        if sires is None and pedigree.parent_ids == "nested":
            animals = before[next(column for column, key in self._sources.items() if key == "pedigree")]
            sire = np.append(pedigree.sire, -1)[np.append(index.find(animals.levels), -1)[animals.codes]]
            sires = np.array([*(label.removeprefix("sire_") for label in pedigree.ids), None], dtype=object)[sire]
        for column, role in roles.items():
            if role in ("sire", "dam"):
                labels = labels_of(before[column])
                names = separate_names(
                    role, labels, sires if (role, pedigree.parent_ids) == ("dam", "nested") else None
                )
                self.factors[column] = as_factor(np.where(index.find(names) >= 0, names, labels))


def _endings(label: str) -> list[str]:
    return [label[place + 1 :] for place, character in enumerate(label) if character == "_"]
