"""A table whose columns are read, and checked, as numbers or as labels when they are asked for."""

import copy
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from jaxgen.core.errors import InputError
from jaxgen.core.limits import check_memory
from jaxgen.core.messages import listed, nearest, printable, quoted
from jaxgen.io.frames import FrameColumn
from jaxgen.io.missing import Codes, declared_codes, suspect_codes, suspect_levels
from jaxgen.io.numbers import Reading, decimal_flag, read_numbers, read_plainly
from jaxgen.io.options import ReadOptions, columns_with_own_codes, flag_for
from jaxgen.io.parsing import cells as meaning
from jaxgen.io.parsing.dialect import Dialect
from jaxgen.io.parsing.distinct import number_cells, number_labels
from jaxgen.io.parsing.grid import Cells, pack
from jaxgen.io.parsing.separators import separator_flag

ROW_NAMES = "row_names"
_ROUNDED_ID = re.compile(r"\d([.,]\d+)?E\+\d\d")
_TRUTH = {"true": 1.0, "false": 0.0}


class Table:
    """The rows of a file or frame. A column is given by its name, in any letter case, or by its place from 0.

    Attributes:
        name: The file's name, or words such as "the records frame", for messages.
        columns: The names. A repeated name gets a suffix, as in `x (2)`; a column without one is `column 3`.
        warnings: What the user should hear. Reading a column may add to them, so collect them last.
    """

    def __init__(
        self,
        name: str,
        names: Sequence[str],
        store: Cells | Sequence[FrameColumn],
        lines: np.ndarray,
        options: ReadOptions,
        *,
        places: Sequence[int] | None = None,
        row_names: int | None = None,
        unit: str = "line",
        dialect: Dialect | None = None,
        warnings: Sequence[str] = (),
    ) -> None:
        """Column i is `places[i]` of `store`, and `row_names` is the place there of the unnamed first column."""
        self.name, self.warnings = name, tuple(warnings)
        self._store, self.lines, self._unit, self._options = store, lines, unit, options
        self._dialect = dialect or Dialect()
        if options.decimal:
            self._dialect = replace(self._dialect, decimal=options.decimal, decimal_is_stated=True)
        self._mark = self._dialect.decimal
        self._codes, self._own_codes = declared_codes(options)
        self._repeated = {text for text, count in Counter(names).items() if count > 1}
        self.columns = _distinct(names) if self._repeated else tuple(names)
        self._places = dict(zip(self.columns, range(len(names)) if places is None else places, strict=True))
        if row_names is not None:
            self._places.setdefault(ROW_NAMES, row_names)
        self._has_row_names = row_names is not None
        self._readings: dict[tuple[int, bool], Reading] = {}
        self._other: tuple[set[str], Callable[[], Table]] | None = None
        if self._own_codes:
            self._place_own_codes()

    def __len__(self) -> int:
        self._other = None
        return len(self.lines)

    def __repr__(self) -> str:
        return f"<Table {printable(self.name)}: {len(self):,} rows; {listed(self.columns)}>"

    @property
    def row_names(self) -> np.ndarray | None:
        """The labels in an unnamed first column or index, if there is one. It is not among `columns`."""
        return self.labels(ROW_NAMES) if self._has_row_names else None

    def understood(self, roles: str = "", *, header: bool | None = None, rows: int | None = None) -> str:
        """Say in one line how the table was read.

        Args:
            roles: What its columns were taken for.
            header: For a table that was read with `header=False`, whether row 0 was taken as a header.
            rows: The number of rows, if this table is one piece of several.
        """
        dialect, count, unit = self._dialect, len(self) if rows is None else rows, "row"
        if self._has_name_row():
            count -= 1
        elif isinstance(self._store, Cells) and not dialect.header:
            if header is None:
                unit = self._unit
            else:
                dialect, count = replace(dialect, header="header" if header else "no header"), count - header
        how = "; ".join(filter(None, [f"{count:,} {unit}{'s' * (count != 1)}", str(dialect)]))
        return f"Read {self.name} ({how}){f': {roles}' if roles else ''}."

    def roles(self, wanted: Iterable[str | None]) -> str:
        """For a table whose columns go by fixed names, say which of the `wanted` it has, and which others it has."""
        used = [self.find(name) for name in wanted if name and self.has(name)]
        left = [name for name in self.columns if name not in used]
        return f"columns {listed(used)}" + f"; not used: {listed(left, 5)}" * bool(left)

    def allow_other(self, names: Iterable[str], make: Callable[[], "Table"]) -> None:
        """Let the table become `make()`, its other reading, if one of that one's `names` is the first thing asked for.

        A first row such as `1 5 21` may be data or a header. Whoever asks for `V3`, or for `21`, has said which.
        """
        self._other = ({name.casefold() for name in names}, make)

    def take(self, rows: np.ndarray) -> "Table":
        """Return the same table with only these rows, which keep their lines."""
        part, store = copy.copy(self), self._store
        part.lines, part._readings = self.lines[rows], {}
        if isinstance(store, Cells):
            part._store = store[rows]
        else:
            own = rows[self.lines[rows] >= 0] - self._has_name_row()
            part._store = [FrameColumn(column.name, column.values[own], column.is_factor) for column in store]
        return part

    def where(self, row: int) -> str:
        """Name a row, counted from 0, as its user would find it: "records.csv, line 12"."""
        if self.lines[row] < 0:
            return f"{self.name}, column names"
        return f"{self.name}, {self._unit} {self.lines[row]}"

    def has(self, name: str) -> bool:
        return bool(self._matches(name))

    def find(self, name: str) -> str:
        """Return the column's real name. An exact match comes before one in another letter case."""
        matches = self._matches(name)
        if not matches:
            close = nearest(name, self.columns)
            hint = f" Did you mean {quoted(close)}?" if close else ""
            hint += self._layout_hint(name)
            raise InputError(f"{self.name} has no column {quoted(name)}.{hint} Its columns are {listed(self.columns)}.")
        if len(matches) > 1:
            raise InputError(f"{self.name}: {quoted(name)} could be {listed(matches)}. Spell it exactly.")
        if matches[0] in self._repeated:
            raise InputError(f"{self.name} has more than one column named {quoted(matches[0])}. Rename one.")
        return matches[0]

    def numbers(self, column: str | int, *, whole: bool = False) -> np.ndarray:
        """Return a new float64 array with NaN for missing values. A stray word is an error with its line.

        `whole` says that they are counts, so that a mark as in `2.400` stands between thousands.
        """
        column = self._named(column)
        reading = self._read(column, whole)
        if not len(reading.strays):
            return reading.values.copy()
        words = [text.lower() for text in self._cells(column)[reading.strays].texts()]
        if not (set(words) <= set(_TRUTH) and np.isnan(reading.values).all()):
            raise self._stray(column, reading)
        values = reading.values.copy()
        values[reading.strays] = [_TRUTH[word] for word in words]
        return values

    def labels(self, column: str | int) -> np.ndarray:
        """Return a new object array of str, with None for missing values. `12.0` is `12`, and `007` stays."""
        column = self._named(column)
        if (numbers := self._given_numbers(column)) is not None:
            return self._labels_of_numbers(column, numbers)
        cells = self._cells(column)
        labels = meaning.labels_of(
            cells, self._codes_of(column).texts, self._mark, from_file=isinstance(self._store, Cells)
        )
        self._check_rounded_ids(column, cells)
        return labels

    def numbered(self, *columns: str | int, first_row: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Return (columns, rows) places among the distinct labels, with -1 for missing, and those labels.

        They are the `labels` from `first_row` on, in order of first appearance, but each is read only once.
        """
        names = [self._named(column) for column in columns]
        missing = self._codes_of(names[0]).texts
        if not isinstance(self._store, Cells) or any(self._codes_of(name).texts != missing for name in names):
            codes, labels = number_labels(np.concatenate([self.labels(name)[first_row:] for name in columns]))
            return codes.reshape(len(names), -1), labels
        for name in names:
            self._check_rounded_ids(name, self._cells(name))
        cells = self._store[first_row:, [self._places[name] for name in names]]
        codes, cells = number_cells(Cells(cells.data, cells.starts.T, cells.ends.T).flat())
        labels, is_tidied = meaning.tidied_labels(cells, self._mark, from_file=True)
        is_missing = np.fromiter(map(missing.__contains__, labels), bool, len(labels))
        if is_tidied:
            merged, labels = number_labels(np.where(is_missing, np.array(None), labels))
            codes = merged[codes]
        elif is_missing.any():
            codes, labels = np.where(is_missing, -1, np.cumsum(~is_missing) - 1)[codes], labels[~is_missing]
        return codes.reshape(len(names), -1), labels

    def _check_rounded_ids(self, column: str, cells: Cells) -> None:
        if b"E" not in cells.data:
            return
        rows = np.flatnonzero(cells.bytes[np.maximum(cells.ends - 4, 0)] == ord("E"))[:1000]
        missing, from_file = self._codes_of(column).texts, isinstance(self._store, Cells)
        labels = meaning.labels_of(cells[rows], missing, self._mark, from_file=from_file)
        for row, label in zip(rows, labels, strict=True):
            if _ROUNDED_ID.fullmatch(label or ""):
                self._warn(
                    f"{self.where(row)}: {quoted(label)} in column {quoted(column)} looks like a long id that a "
                    "spreadsheet has rounded, so different ids may have become one. Export the column as text."
                )
                break

    def is_numeric(self, column: str | int) -> bool:
        """Say whether a column holds numbers or words. Mostly numbers with a stray word is an error."""
        column = self._named(column)
        if not isinstance(self._store, Cells) and self._store[self._places[column]].is_factor:
            return False
        if self._given_numbers(column) is not None:
            return True
        spread = self._cells(column)[:: len(self) // 50 or 1].texts()
        spread = [text for text in spread if text not in self._codes_of(column).texts]
        if len(spread) >= 30 and not any(map(meaning.is_number, spread)):
            return False
        reading = self._read(column)
        if not len(reading.strays):
            return True
        n_numbers = np.count_nonzero(~np.isnan(reading.values))
        if n_numbers < len(reading.strays):
            n_nearly = sum(map(meaning.is_number, self._cells(column)[reading.strays].texts()))
            if n_numbers + n_nearly < len(reading.strays) - n_nearly:
                return False
        raise self._stray(column, reading, " If the column holds categories, write it as C(...) in the formula.")

    def matrix(self, columns: Sequence[str | int], *, first_row: int = 0) -> np.ndarray:
        """Return (rows, columns) numbers from `first_row` on. This is the quick way to read a wide table."""
        names = [name if isinstance(name, str) and name in self._places else self._named(name) for name in columns]
        if len(names) > 1 and 0 in self._codes.numbers:
            raise InputError(f"--na 0 would make every 0 in {self.name} missing. Name its column, as in --na weight=0.")
        shape = (max(0, len(self) - first_row), len(names))
        check_memory(8 * shape[0] * shape[1], f"the numbers in {self.name}", "Keep fewer rows or columns.")
        values = np.empty(shape)
        if isinstance(self._store, Cells):
            places = np.array([self._places[name] for name in names], int)
            is_run = len(places) and (np.diff(places) == 1).all()
            span = slice(places[0], places[-1] + 1) if is_run else places
            step, unread = max(1, 2**16 // max(1, len(names))), np.zeros(len(names), bool)
            for top in range(0, shape[0], step):
                block = self._store[first_row + top : first_row + top + step, span]
                reading = read_plainly(block.flat(), self._mark, self._codes)
                if step >= shape[0] and not self._own_codes:  # A small matrix shows its marks better than one column.
                    together = read_numbers(block.flat(), self._dialect, self._codes)
                    if not len(together.strays):
                        if together.doubt:
                            self._warn(together.doubt.warning(self.name, "its numbers"))
                        reading = together
                values[top : top + step] = reading.values.reshape(block.starts.shape)
                unread[reading.strays % max(1, len(names))] = True
            slow = np.flatnonzero(
                unread | np.array([name.casefold() in self._own_codes for name in names], bool)
            ).tolist()
        else:
            values, slow = np.empty(shape, order="F"), list(range(len(names)))
        for place in slow:
            reading = self._read_from(names[place], first_row)
            if len(reading.strays):
                raise self._stray(names[place], reading, first_row=first_row)
            values[:, place] = reading.values
        return values

    def row(self, row: int) -> np.ndarray:
        """Return one row as labels, as for a header that the caller has recognised."""
        if isinstance(self._store, Cells):
            cells = self._store[row, [self._places[name] for name in self.columns]]
        else:
            cells = pack([meaning.text_of(self._value(self._store[self._places[n]], row)) for n in self.columns])
        return meaning.labels_of(cells, self._codes.texts, self._mark, from_file=isinstance(self._store, Cells))

    def missing_code_warning(self, column: str | int) -> str | None:
        """Return a warning if a trait or covariate seems to hold a code for a missing value, such as -9 or 0."""
        column = self._named(column)
        found, others = suspect_codes(self.numbers(column), column)
        if not found:
            return None
        counted, flags = self._codes_found(column, {f"{code:g}": count for code, count in found.items()})
        is_status = bool(np.isin(others, (1, 2)).all())
        span = (
            "are 1 and 2, as for controls and cases" if is_status else f"run from {others.min():g} to {others.max():g}"
        )
        return f"{counted}, while its other values {span}. That was used as data. If it means missing, add {flags}."

    def missing_level_warning(self, column: str | int) -> str | None:
        """Return a warning if a level of a factor seems to be a code for a missing value, such as -9 or 9999."""
        column = self._named(column)
        if isinstance(self._store, Cells):
            cells = self._cells(column)
            if not np.isin(cells.bytes[cells.starts], list(b"0-9")).any():  # Every code starts with one of these.
                return None
        codes, levels = self.numbered(column)
        counts = dict(zip(levels.tolist(), np.bincount(codes[0] + 1)[1:].tolist(), strict=True))
        if not (found := suspect_levels(counts, column)):
            return None
        counted, flags = self._codes_found(column, found)
        return (
            f"{counted}, which is unlike its other levels. That was used as a level. If it means missing, add {flags}."
        )

    def _codes_found(self, column: str, found: dict[str, int]) -> tuple[str, str]:
        """Count the codes, and spell their flags. One that is not negative may be an id or a value elsewhere."""
        counted = " and ".join(f"{code} in {count:,} row{'s' * (count > 1)}" for code, count in found.items())
        own = "" if "," in column else f"{column}="
        flags = [f"--na={code}" if code[0] == "-" else flag_for("na", self.name, own + code) for code in found]
        return f"{self.name}: {quoted(column)} is {counted}", " ".join(flags)

    def lookalike_warning(self, column: str | int) -> str | None:
        """Return a warning if two levels of a factor differ only in letter case or a final point, as `M` and `m`."""
        column, seen = self._named(column), dict[str, str]()
        for label in filter(None, dict.fromkeys(self.labels(column).tolist())):
            if (other := seen.setdefault(label.casefold().rstrip("."), label)) != label:
                return (
                    f"{self.name}: {quoted(other)} and {quoted(label)} in column {quoted(column)} were taken as "
                    "different levels. If they are one, spell them alike."
                )
        return None

    def _warn(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings += (warning,)

    def _matches(self, name: str) -> list[str]:
        wanted = name if name in self._places else meaning.tidy_name(str(name)).casefold()
        found = [name] if name in self._places else [column for column in self._places if column.casefold() == wanted]
        if found:
            self._other = None
        elif self._other and wanted in self._other[0]:
            vars(self).update(vars(self._other[1]()))
            return self._matches(name)
        return found

    def _layout_hint(self, name: str) -> str:
        """Say what may have kept a column from being found."""
        if not isinstance(self._store, Cells):
            return ""
        if len(self.columns) == 1 and self._dialect.is_text:
            return f" Only one column was found; {flag_for('separator', self.name, 'NAME')} says what divides them."
        if self._dialect.separator == "\t" and any(name.casefold() in c.casefold().split() for c in self.columns):
            return f" If spaces divide its columns as tabs do, add {separator_flag(self.name, ' ')}."
        has_none = self._dialect.header == "no header"
        if has_none or (not self._options.names and 2 * sum(map(meaning.is_number, self.columns)) > len(self.columns)):
            flag = flag_for("names", self.name, ",".join("abcdefgh"[: len(self.columns)]))
            start = "Its first row was read as data. Use V1, V2, ..., or" if has_none else "If it has no header,"
            return f" {start} name each column, as in {flag}{',...' * (len(self.columns) > 8)}."
        return ""

    def _place_own_codes(self) -> None:
        """Let `--na sire=9` reach a column that only row 0 names, and warn of a column that the file lacks."""
        known, own = {name.casefold() for name in self._places}, columns_with_own_codes(self._options)
        if len(self.lines) and self.columns[:1] == ("column 1",):
            for place, (column, top) in enumerate(zip(self.columns, self.row(0), strict=True), start=1):
                known |= (names := {(top or "").casefold(), f"v{place}" if own else ""})
                for name in names & set(self._own_codes):
                    self._own_codes[column] = self._own_codes[name]
        for name in own:
            if name.casefold() not in known:
                self._warn(f"{self.name} has no column {quoted(name)}, so the code that --na gives it was not used.")

    def _named(self, column: str | int) -> str:
        if isinstance(column, str):
            return self.find(column)
        self._other = None
        return self.columns[column]

    def _codes_of(self, column: str) -> Codes:
        return self._own_codes.get(column.casefold(), self._codes)

    def _has_name_row(self) -> bool:
        """A frame that is read without a header has its column names as a first row."""
        return len(self) > 0 and bool(self.lines[0] < 0)

    def _value(self, column: FrameColumn, row: int) -> object:
        row = range(len(self))[row] - self._has_name_row()
        return column.name if row < 0 else column.values[row]

    def _given_numbers(self, column: str, first_row: int = 0) -> np.ndarray | None:
        """Return a frame's own array of numbers from `first_row` on, if the column is one."""
        if isinstance(self._store, Cells) or first_row < self._has_name_row():
            return None
        values = self._store[self._places[column]].values
        return values[first_row - self._has_name_row() :] if values.dtype.kind in "iuf" else None

    def _cells(self, column: str) -> Cells:
        if isinstance(self._store, Cells):
            return self._store[:, self._places[column]]
        given = self._store[self._places[column]]
        texts = [value if type(value) is str else meaning.text_of(value) for value in given.values.tolist()]
        return pack([given.name, *texts] if self._has_name_row() else texts)

    def _labels_of_numbers(self, column: str, numbers: np.ndarray) -> np.ndarray:
        distinct, codes = np.unique(numbers, return_inverse=True)
        if numbers.dtype.kind == "f":
            too_long = np.abs(numbers) > 2.0 ** (np.finfo(numbers.dtype).nmant + 1)
            if too_long.any():
                self._warn(
                    f"{self.where(int(too_long.argmax()))}: column {quoted(column)} holds ids too long for "
                    f"{numbers.dtype}, so different ids may have become one. Read the column as text."
                )
        values = distinct.tolist() if numbers.dtype == float or numbers.dtype.kind != "f" else distinct
        texts = map(meaning.text_of if numbers.dtype.kind == "f" else str, values)
        missing = self._codes_of(column).texts
        return np.array([None if text in missing else text for text in texts], object)[codes]

    def _read(self, column: str, whole: bool = False) -> Reading:
        key = (self._places[column], whole)
        if key not in self._readings:
            self._readings[key] = self._read_from(column, 0, whole)
        return self._readings[key]

    def _read_from(self, column: str, first_row: int, whole: bool = False) -> Reading:
        codes = self._codes_of(column)
        if (numbers := self._given_numbers(column, first_row)) is not None:
            values = codes.blank(numbers.astype(float))
            return Reading(values, np.flatnonzero(np.isinf(values)))
        reading = read_numbers(self._cells(column)[first_row:], self._dialect, codes, whole=whole)
        if reading.doubt:
            self._warn(reading.doubt.warning(self.name, f"column {quoted(self._heading(column, first_row))}"))
        return reading

    def _heading(self, column: str, first_row: int) -> str:
        """Return a column's name for a message, from the first row if the caller has taken that as a header."""
        return (self.row(0)[self.columns.index(column)] if first_row else None) or column

    def _stray(self, column: str, reading: Reading, advice: str = "", first_row: int = 0) -> InputError:
        row = first_row + int(reading.strays[0])
        text = self._cells(column)[row : row + 1].texts()[0]
        start = f"{self.where(row)}: {quoted(text)} in column {quoted(self._heading(column, first_row))}"
        if meaning.reads_either_way(text):
            return InputError(
                f"{start} can be read two ways, with a decimal mark or with a mark between thousands. Give the "
                f"decimal mark with {decimal_flag(self.name, ',')} or {decimal_flag(self.name, '.')}."
            )
        if meaning.decimal_mark(text):
            other = "--decimal says" if self._options.decimal else "the column's other numbers have"
            flag = decimal_flag(self.name, str(meaning.decimal_mark(text)))
            advice = f"If this file has its own, add {flag}." if self._options.decimal else "Use one mark in a column."
            return InputError(f"{start} does not have the decimal mark that {other}. {advice}")
        more = f", nor are {len(reading.strays) - 1:,} more of its cells" if len(reading.strays) > 1 else ""
        kind = "a finite number" if meaning.is_number(text) or "inf" in text.lower() else "a number"
        remedy = "Correct it"
        if meaning.is_number(text.strip("()").removesuffix("-")) and not meaning.is_number(text):
            remedy = "Write a negative number with its minus in front"
        elif "," not in text and len(text) <= 40:
            remedy += f" or, if it means missing, add {flag_for('na', self.name, text)}"
        return InputError(f"{start} is not {kind}{more}. {remedy}.{advice}")


def _distinct(names: Sequence[str]) -> tuple[str, ...]:
    taken, seen, distinct = set(names), Counter[str](), []
    for name in names:
        seen[name] += 1
        while seen[name] > 1 and f"{name} ({seen[name]})" in taken:
            seen[name] += 1
        distinct.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return tuple(distinct)
