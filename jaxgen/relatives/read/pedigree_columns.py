"""Which column of a pedigree has which role: as the user says, by the header, by the format, or else by position."""

import functools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from jaxgen.core.errors import InputError
from jaxgen.core.messages import listed, quoted
from jaxgen.io.tables import Table
from jaxgen.relatives.ids import has_digit
from jaxgen.relatives.read import headers
from jaxgen.relatives.read.headers import header_role, likely_parent
from jaxgen.relatives.read.pedigree_formats import is_blupf90, starts_with_family

FLAG = "--pedigree-format"
TITLES = {
    "family": "family",
    "individual": "individual",
    "sire": "sire",
    "dam": "dam",
    "mgs": "maternal grandsire",
    "selfing": "generations of selfing",
    "original": "original id",
}
_FORMATS = {
    "plink": {"family": 0, "individual": 1, "sire": 2, "dam": 3},
    "linkage": {"family": 0, "individual": 1, "sire": 2, "dam": 3},
    "blupf90": {"individual": 0, "sire": 1, "dam": 2, "original": 9},
    "blupf90-original": {"individual": 0, "sire": 1, "dam": 2, "original": 9},
}
# In `bull,sire,dam` a bull is the individual, and in `calf,bull,cow` a parent.
_SEXED = dict.fromkeys(("bull", "ram", "boar", "stallion", "buck"), "sire") | dict.fromkeys(
    ("cow", "ewe", "sow", "mare", "doe", "hen"), "dam"
)
_MOST_NAMES = 500  # Later columns are markers.


class Columns:
    """The columns of a pedigree's table, less any row numbers, below any header."""

    def __init__(self, table: Table, is_file: bool) -> None:
        self.table = table
        self._columns = list(table.columns[:_MOST_NAMES])
        names: list[str | None] = list(table.row(0)[:_MOST_NAMES] if is_file else self._columns)
        self._read = functools.cache(table.labels)
        is_second = is_file and len(table) > 2 and not _count_parents(names) and _is_second_header(table)
        if is_second:  # The first row only groups the columns under titles.
            names = list(table.row(1)[:_MOST_NAMES])
        has_header = not is_file or is_second or self._is_header(names)
        if not is_file and table.row_names is not None:
            self._columns, names = ["row_names", *self._columns], [None, *names]
        if has_header and names[0] is None and len(names) > 2:
            is_numbering = "individual" in map(header_role, names) or _loose_roles(names)[1] is None
            if len(names) > 3 and is_numbering:  # Row numbers, from R or pandas.
                self._columns, names = self._columns[1:], names[1:]
            else:
                names[0] = "id"
        self.skip = int(is_file and has_header) + is_second
        if len(table) == self.skip:
            raise InputError(f"{table.name} has a header but no rows below it.")
        is_placeholder = all(re.fullmatch(r"(?:V|X|column[ _])?\d+", name or "") for name in names)
        self.is_named = has_header and not is_placeholder
        self.names = names if has_header else [None] * len(names)

    def labels(self, place: int) -> np.ndarray:
        return self._read(self._columns[place])[self.skip :]

    def numbered(self, places: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        return self.table.numbered(*(self._columns[place] for place in places), first_row=self.skip)

    def title(self, place: int) -> str:
        return quoted(self.names[place]) if self.is_named and self.names[place] else f"column {place + 1}"

    def _is_header(self, first: Sequence[str | None]) -> bool:
        """Known names make a header, unless one is also an id. So do other words above ids that all hold digits."""
        words = [name for name in first[:4] if name]
        # P1 and P2 are as often the names of two parents as of two columns.
        if len(set(_roles([name for name in first if not re.fullmatch(r"[Pp]\d", name or "")])) - {None}) > 1:
            return True
        below = {label for column in self._columns[:3] for label in self._read(column)[1:30] if label}
        if len(words) < 2 or below & set(words):
            return False
        if "individual" in _roles(first) or (len(words) > 2 and all(re.fullmatch(r"[VX]\d", name) for name in words)):
            return True
        if _count_parents(first) > 1:
            return True
        return bool(below) and not any(map(has_digit, words)) and all(map(has_digit, below))


@dataclass(frozen=True)
class Layout:
    """`how` is "stated", "header", "position", or the name of a format that was recognised."""

    places: dict[str, int]  # a key of TITLES -> its column
    how: str
    warnings: list[str] = field(default_factory=list)
    format: str = ""


def find_layout(columns: Columns, stated: str | None) -> Layout:
    if stated is not None:
        return _stated(columns, stated)
    name, width = columns.table.name, len(columns.names)
    if columns.is_named and (layout := _by_header(columns)):
        return layout
    if width < 3:
        raise InputError(
            f"{name} has {width} column{'s' * (width > 1)}, but a pedigree has three: individual, sire, dam. With only "
            f"one parent, add {FLAG} id,sire or {FLAG} id,dam. If the columns were not told apart, --separator says "
            "what divides them."
        )
    if is_blupf90(columns.labels, width):
        return Layout(_FORMATS["blupf90"], "BLUPF90's renumbered pedigree", format="blupf90")
    has_family, is_sure = starts_with_family(columns.labels, width, name)
    either = f"Say which with {FLAG} plink or {FLAG} id,sire,dam."
    if has_family:
        doubt = f"{name} was read as family, individual, sire, dam, but may start with the individual. {either}"
        return Layout(_FORMATS["plink"], "a PLINK or LINKAGE pedigree", [] if is_sure else [doubt], "plink")
    doubt = f"{name} was read as individual, sire, dam, but may start with a family, as in PLINK. {either}"
    return Layout({"individual": 0, "sire": 1, "dam": 2}, "position", _doubts(columns) if is_sure else [doubt])


def _doubts(columns: Columns) -> list[str]:
    """What tells against reading the first three columns as individual, sire and dam."""
    name, confirm = columns.table.name, f"If it is right, {FLAG} id,sire,dam says so."
    if columns.is_named:
        return [
            f"The header of {name} names no parent, so {listed(columns.names[:3])} were taken as individual, sire and "
            f"dam. If that is wrong, give each column's role, as in {FLAG} id,dam,sire or id,sire,mgs. {confirm}"
        ]
    doubts = []
    sire, dam = columns.labels(1)[:20_000], columns.labels(2)[:20_000]
    sires, dams = set(sire) - {None, "0"}, set(dam) - {None, "0"}
    shared = sires & dams & set(columns.labels(0)) if 2 * len(sires & dams) > len(dams) else set()
    if len(shared) > 2 and ((sire == dam) & pd.notna(dam) & (dam != "0")).sum() < len(shared) / 2:
        doubts.append(
            f"{name} has no header, and its third column was taken as the dam, yet most in it are also sires. If it "
            f"is the maternal grandsire, add {FLAG} id,sire,mgs. {confirm}"
        )
    is_count = re.compile(r"1?\d|0\.\d+").fullmatch
    if len(columns.names) == 4 and is_count(columns.table.row(-1)[-1] or "0"):
        fourth = set(columns.labels(3)) - {None}
        if all(map(is_count, fourth)) and not fourth <= {"0", "1", "2"}:
            doubts.append(
                f"The fourth column of {name} was not used. If it counts generations of selfing, add {FLAG} "
                f"id,sire,dam,selfing. If not, {FLAG} id,sire,dam says so."
            )
    return doubts


def _stated(columns: Columns, stated: str) -> Layout:
    name, width = columns.table.name, len(columns.names)
    usage = (
        f"{FLAG} takes plink, linkage, blupf90, blupf90-original, or roles such as id,dam,sire or id=ring,dam=4. The "
        "roles are id, sire, dam, mgs, family, selfing and skip."
    )
    if not isinstance(stated, str):
        raise InputError(f"{usage} Give it as text, not {stated!r}.")
    format_ = stated.strip().lower() if stated.strip().lower() in _FORMATS else ""
    places = dict(_FORMATS.get(format_, {}))
    for place, entry in enumerate([] if format_ else stated.split(",")):
        word, _, column = (part.strip() for part in entry.partition("="))
        if word.lower() in ("skip", "-", "_", "") and not column:
            continue
        role = header_role(word) or ("family" if headers.is_family(word) else "selfing" * headers.is_selfing(word))
        if not role:
            raise InputError(f"{usage} {quoted(word)} is none of them.")
        if role in places:
            raise InputError(f"{FLAG} names the {TITLES[role]} twice.")
        places[role] = _place_of(column, columns) if column else place
    if "individual" not in places or not {"sire", "dam", "mgs"} & set(places):
        raise InputError(f"{usage} It needs the id and at least one parent.")
    if len(set(places.values())) < len(places):
        raise InputError(f"{FLAG} {stated} gives one column two roles.")
    if (needed := max(places.values()) + 1) > width:
        raise InputError(f"{FLAG} {stated} needs {needed} columns, but {name} has {width}.")
    return Layout(places, "stated", format=format_)


def _place_of(column: str, columns: Columns) -> int:
    if not columns.skip and not columns.is_named and not column.isdecimal():
        first = [(label or "").casefold() for label in columns.table.row(0)[:_MOST_NAMES]]
        if column.casefold() in first:  # The user knows a header that was not recognised.
            columns.names, columns.skip, columns.is_named = list(columns.table.row(0)[:_MOST_NAMES]), 1, True
    for place, name in enumerate(columns.names):
        if columns.is_named and (name or "").casefold() == column.casefold():
            return place
    if column.isdecimal() and 0 < len(column) < 9 and int(column) > 0:
        return int(column) - 1
    known = f"Its columns are {listed(columns.names)}." if columns.is_named else "Give its number, from 1."
    raise InputError(f"{FLAG} names the column {quoted(column)}, which {columns.table.name} does not have. {known}")


def _is_second_header(table: Table) -> bool:
    """Parents may be called Sire and Dam in a row of data, but not beside a column's name such as `id`."""
    second = table.row(1)[:50]
    is_title = any(label is None for label in table.row(0)[:50]) and not any(has_digit(name or "") for name in second)
    return _count_parents(second) > 1 and (is_title or "individual" in _roles(list(second)))


def _count_parents(names: Iterable[str | None]) -> int:
    return len({likely_parent(name) for name in names if not has_digit(name or "")} - {None})


def _roles(names: Sequence[str | None]) -> list[str | None]:
    sexed = [_SEXED.get((name or "").casefold()) for name in names]
    plain = [None if sex else header_role(name) for name, sex in zip(names, sexed, strict=True)]
    return [
        role or (sex and (sex if "individual" in plain and sex not in plain else "individual"))
        for role, sex in zip(plain, sexed, strict=True)
    ]


def _loose_roles(names: Sequence[str | None]) -> list[str | None]:
    """A name that only holds a word for a parent has that role if no other is sure to."""
    roles, words = _roles(names), [headers.squeezed(name) for name in names]
    likely = [likely_parent(name) for name in names]
    if "mid" in words and "sire" not in roles and "fid" in words and "pid" not in words:
        likely[len(words) - 1 - words[::-1].index("fid")] = "sire"  # LINKAGE's father and mother: `famid id fid mid`.
    if "sire" in roles and "dam" in roles:
        return roles
    return [role or (None if guess in roles else guess) for role, guess in zip(roles, likely, strict=True)]


def _by_header(columns: Columns) -> Layout | None:
    names, file = columns.names, columns.table.name
    roles = _loose_roles(names)
    parents = [place for place, role in enumerate(roles) if role in ("sire", "dam", "mgs")]
    if not parents or (len(parents) == 1 and parents[0] > 2 and not headers.is_bare_parent(names[parents[0]])):
        return None
    places, warnings = {}, []
    for role in ("sire", "dam", "mgs"):
        if found := _best([place for place in parents if roles[place] == role], role, names):
            if len(found) > 1 and role != "mgs":
                raise InputError(
                    f"{file}: the {role} could be {listed([names[place] for place in found])}. Keep one, or name "
                    f"the columns to use, as in {_example(roles)}."
                )
            places[role] = found[0]
            if headers.is_other_parent(names[found[0]]):
                warnings.append(
                    f"{columns.title(found[0])} in {file} was taken as the genetic {TITLES[role]}. If it is, "
                    f"{_example(roles)} says so."
                )
    spare = [place for place, role in enumerate(roles) if role is None]
    for role, is_role in (("family", headers.is_family), ("selfing", headers.is_selfing)):
        if found := [place for place in spare if is_role(names[place])]:
            places[role] = min(found, key=lambda place: headers.squeezed(names[place]) != "fid")
            spare.remove(places[role])
    places["individual"] = _individual(columns, roles, places, spare)
    if places.get("family") == places["individual"]:
        del places["family"]
    warnings += _unnamed_parent(columns, places, [place for place in spare if place != places["individual"]])
    return Layout({role: places[role] for role in TITLES if role in places}, "header", warnings)


def _individual(columns: Columns, roles: list[str | None], places: dict[str, int], spare: list[int]) -> int:
    """Choose the column of individuals: by its name, then by holding the names that parents go by, then by place."""
    parents = [places[role] for role in ("sire", "dam", "mgs") if role in places]
    named = [place for place, role in enumerate(roles) if role == "individual"][:12]
    unnamed = [place for place in spare if not headers.is_attribute(columns.names[place])]
    leading = [place for place in unnamed if place < max(parents)][:12]

    def is_distinct(place: int) -> bool:
        """Whether the column's labels seldom repeat, and then with the same parents."""
        labels, *others = (columns.labels(own)[:20_000] for own in (place, *parents))
        return len(set(labels)) > max(0.5 * len(labels), 0.9 * len(set(zip(labels, *others, strict=True))))

    if not named:
        if "family" in places and not leading and (not unnamed or is_distinct(places["family"])):
            return places["family"]  # In `family,sire,dam,year` the families are what has parents.
        candidates = leading or (unnamed or spare)[:1]
    elif leading and min(named) > max(parents) and is_distinct(leading[0]):  # As in `tag,sire,dam,line`.
        named = [
            place
            for place in named
            if is_distinct(place) and (columns.labels(place) != columns.labels(parents[0])).all()
        ]
        is_bare = any(headers.is_bare_parent(columns.names[place]) for place in parents)
        candidates = [*named, leading[0]] if is_bare else [leading[0], *named]
    else:
        candidates = named
    if not candidates:
        raise InputError(
            f"{columns.table.name} has no column for the individual. Its columns are {listed(columns.names)}."
        )
    if len(candidates) == 1:
        return candidates[0]
    ids = {label for place in parents for label in columns.labels(place)} - {None, "0"}
    if places.get("family", candidates[0]) >= candidates[0]:  # Ids that follow a family may well repeat.
        candidates = list(filter(is_distinct, candidates)) or candidates
    return max(candidates, key=lambda place: len(ids.intersection(columns.labels(place))))


def _best(found: list[int], role: str, names: Sequence[str | None]) -> list[int]:
    """Of several columns for one parent, prefer the plainest name, and a genetic parent to a social one."""

    def rank(place: int) -> tuple[bool, ...]:
        name = names[place]
        is_genetic = bool(re.search("genetic|biological", headers.squeezed(name)))
        return str(name).casefold() == role, headers.is_bare_parent(name), is_genetic, not headers.is_other_parent(name)

    return [place for place in found if rank(place) == max(map(rank, found))]


def _unnamed_parent(columns: Columns, places: dict[str, int], spare: list[int]) -> list[str]:
    """Deal with a header that names one parent, beside a column that may be the other."""
    absent = [role for role in ("sire", "dam") if role not in places and not (role == "dam" and "mgs" in places)]
    if not absent or not spare:
        return []
    role, file, usual = absent[0], columns.table.name, {"individual": 0, "sire": 1, "dam": 2}
    other = next((place for place in spare if not headers.is_attribute(columns.names[place])), spare[0])

    def flag(**more: int) -> str:
        return flag_for_places(places | more)

    as_grandsire = f" If it is the maternal grandsire, add {flag(mgs=other)}." * (role == "dam")
    is_bare = any(headers.is_bare_parent(columns.names[place]) for place in places.values())
    if places | {role: other} == usual and not is_bare and not headers.is_attribute(columns.names[other]):
        warning = f"{columns.title(other)} in {file} was taken as the {role}, by its place.{as_grandsire}"
        warning += f" If no {role} is known, add {flag()}. If it is right, {flag(**{role: other})} says so."
        places[role] = other
        return [warning]
    raise InputError(
        f"{file} has no column named for the {role}. If it is {columns.title(other)}, add {flag(**{role: other})}."
        f"{as_grandsire} If no {role} is known, add {flag()}."
    )


def _example(roles: list[str | None]) -> str:
    first: dict[str, int] = {role: roles.index(role) for role in ("sire", "dam", "mgs") if role in roles}
    individual = next((place for own in ("individual", None) for place, role in enumerate(roles) if role == own), 0)
    return flag_for_places({"individual": individual, **first})


def flag_for_places(places: dict[str, int]) -> str:
    """Spell the flag that gives these columns these roles."""
    roles = sorted(places, key=places.__getitem__)
    return f"{FLAG} " + ",".join(f"{role.replace('individual', 'id')}={places[role] + 1}" for role in roles)
