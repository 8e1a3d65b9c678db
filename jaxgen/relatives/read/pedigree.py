"""The three columns of a pedigree, found by their header names or else by position."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from jaxgen.core.errors import InputError
from jaxgen.core.messages import listed, quoted
from jaxgen.io.tables import ReadOptions, Source, Table, read_table

_HEADERS = {
    "individual": "id animal individual ind indiv progeny offspring self iid name label tree line genotype clone plant "
    "tier calf lamb piglet foal kid chick cow child ego anim",
    "sire": "sire father dad male pat paternal fa pollen parent1 par1 p1 vater pere père padre pai",
    "dam": "dam mother mum mom female mat maternal mo seed parent2 par2 p2 mutter mere mère madre mae mãe",
}
_ROLES = {word: role for role, words in _HEADERS.items() for word in words.split()}
# In `bull,sire,dam` a bull is the individual, and in `calf,bull,cow` a parent.
_SEXED = dict.fromkeys(("bull", "ram", "boar", "stallion", "buck"), "sire") | dict.fromkeys(
    ("cow", "ewe", "sow", "mare", "doe", "hen"), "dam"
)
_TRIMMINGS = re.compile(r"(?:id)?(.+?)(?:parent)?(?:id|no|nr|number|code|name)?")


@dataclass(frozen=True, eq=False)
class PedigreeRows:
    """Labels as they were read, with None for a missing cell."""

    name: str
    individual: np.ndarray
    sire: np.ndarray
    dam: np.ndarray
    where: Callable[[int], str]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def header_role(name: str | None) -> str | None:
    """Return "individual", "sire" or "dam" for a name such as `Animal`, `sire_id` or `mother`."""
    word = re.sub(r"[\W_]", "", name or "").casefold()
    trimmed = _TRIMMINGS.fullmatch(word) if len(word) < 40 else None
    return _ROLES.get(word) or (_ROLES.get(trimmed[1]) if trimmed else None)


def read_pedigree_rows(source: Source, options: ReadOptions | None = None) -> PedigreeRows:
    """Read a pedigree's columns. Without a header they are individual, sire, dam."""
    is_file = isinstance(source, str | os.PathLike)
    table = read_table(source, options, what="pedigree", header=not is_file)
    columns: list[str] = list(table.columns)
    names: list[str | None] = list(table.row(0) if is_file else columns)
    has_header = not is_file or _is_header(names, table)
    if not is_file and table.row_names is not None:
        columns, names = ["row_names", *columns], [None, *names]
    if has_header and names[0] is None and len(names) > 2:
        if len(names) > 3 and ("individual" in map(header_role, names) or header_role(names[1]) is None):
            columns, names = columns[1:], names[1:]  # Row numbers, from R or pandas.
        else:
            names[0] = "id"
    skip = int(is_file and has_header)
    if len(table) == skip:
        raise InputError(f"{table.name} has a header but no rows below it.")

    def labels(place: int | None) -> np.ndarray:
        return np.full(len(table) - skip, None) if place is None else table.labels(columns[place])[skip:]

    roles = _roles(names if has_header else [None] * len(names))
    notes = []
    if "sire" in roles or "dam" in roles:
        places = _named_places(names, roles, labels, table.name)
    elif len(names) < 3:
        raise InputError(
            f"{table.name} has {len(names)} column{'s' * (len(names) > 1)}, but a pedigree has three: individual, "
            "sire, dam. With only one parent, give the columns a header such as id,dam. If the columns were not "
            "told apart, --separator says what divides them."
        )
    else:
        places = [0, 1, 2]
        if len(names) > 3 or (has_header and not str(names[1]).isdecimal()):
            notes.append(f"The first three columns of {table.name} were read as individual, sire, dam.")
    individual, sire, dam = map(labels, places)
    return PedigreeRows(
        table.name, individual, sire, dam, lambda row: table.where(int(row) + skip), tuple(notes), table.warnings
    )


def _roles(names: Sequence[str | None]) -> list[str | None]:
    sexed = [_SEXED.get((name or "").casefold()) for name in names]
    plain = [None if sex else header_role(name) for name, sex in zip(names, sexed, strict=True)]
    return [
        role or (sex and (sex if "individual" in plain and sex not in plain else "individual"))
        for role, sex in zip(plain, sexed, strict=True)
    ]


def _is_header(first: Sequence[str | None], table: Table) -> bool:
    """Known names make a header, unless one is also an id. So do other words above ids that all hold digits."""
    roles = set(_roles(first)) - {None}
    words = [name for name in first[:4] if name]
    # P1 and P2 are as often the names of two parents as of two columns.
    if len(set(_roles([name for name in first if not re.fullmatch(r"[Pp]\d", name or "")])) - {None}) > 1:
        return True
    below = {label for row in range(1, min(len(table), 30)) for label in table.row(row)[:3] if label}
    if len(words) < 2 or below & set(words):
        return False
    if "individual" in roles or (len(words) > 2 and all(re.fullmatch(r"[VX]\d", name) for name in words)):
        return True
    return bool(below) and not any(map(_has_digit, words)) and all(map(_has_digit, below))


def _has_digit(label: str) -> bool:
    return any(character.isdigit() for character in label)


def _named_places(
    names: Sequence[str | None], roles: list[str | None], labels: Callable[[int | None], np.ndarray], file: str
) -> list[int | None]:
    spare = [place for place, role in enumerate(roles) if role is None]
    found = {role: [place for place, own in enumerate(roles) if own == role] for role in _HEADERS}
    if not found["individual"]:
        if not spare:
            raise InputError(f"{file} has no column for the individual. Its columns are {listed(names)}.")
        found["individual"] = [spare.pop(0)]
    parents: list[int | None] = []
    for role in ("sire", "dam"):
        places = [place for place in found[role] if str(names[place]).casefold() == role] or found[role]
        if len(places) > 1:
            raise InputError(f"{file}: the {role} could be {listed([names[p] for p in places])}. Keep one.")
        if not places and spare:
            raise InputError(
                f"{file} has no column named for the {role}; it may be {quoted(names[spare[0]])}. Name that column "
                f"{role}, or add an empty one if no {role} is known."
            )
        parents.append(places[0] if places else None)
    if len(found["individual"]) > 1:  # Say `id` counts the rows and `animal` holds the names that parents go by.
        named = {*labels(parents[0]), *labels(parents[1])}
        found["individual"].sort(key=lambda place: -len(named.intersection(labels(place))))
    return [found["individual"][0], *parents]
