"""Text cut into cells.

A cell is a pair of offsets into one buffer, so a column becomes strings or numbers only when it is asked for, and
every row keeps its line and its true number of cells. The readers in pandas and NumPy keep neither.
"""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxgen.core.errors import InputError
from jaxgen.core.limits import check_memory

_NEWLINE, _QUOTE, _SPACE, _TAB, _HASH = b'\n" \t#'
_ADVICE = "Keep only the rows and columns that are needed."


@dataclass(frozen=True, eq=False)
class Cells:
    """Cells of any shape: `data[start:end]` is each one's UTF-8 text, without quotes or the blanks around it."""

    data: bytes
    starts: np.ndarray
    ends: np.ndarray

    def __getitem__(self, index: np.ndarray | slice | tuple | int) -> "Cells":
        return Cells(self.data, self.starts[index], self.ends[index])

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def bytes(self) -> np.ndarray:
        return np.frombuffer(self.data, np.uint8)

    @property
    def filled(self) -> np.ndarray:
        return self.ends > self.starts

    def flat(self) -> "Cells":
        return Cells(self.data, self.starts.ravel(), self.ends.ravel())

    def texts(self) -> list[str]:
        """Return a flat run of cells as strings."""
        if len(self) < 64:
            spans = zip(self.starts.tolist(), self.ends.tolist(), strict=True)
            return [self.data[start:end].decode() for start, end in spans]
        texts: list[str] = []
        for first in range(0, len(self), 2**16):
            starts, ends = self.starts[first : first + 2**16], self.ends[first : first + 2**16]
            sizes = ends - starts + 1
            stops = np.cumsum(sizes)
            joined = self.bytes[np.arange(stops[-1]) + np.repeat(ends + 1 - stops, sizes)]
            joined[stops - 1] = 0
            texts += joined[:-1].tobytes().decode().split("\0")
        return texts


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows of any length. Row i is `cells[first[i] : first[i] + counts[i]]`, and starts on line `lines[i]`.

    `leads` holds each row's first byte, before any quotes were taken off.
    """

    cells: Cells
    first: np.ndarray
    counts: np.ndarray
    lines: np.ndarray
    leads: np.ndarray

    def __getitem__(self, index: np.ndarray | slice | tuple | int) -> "Rows":
        return Rows(self.cells, self.first[index], self.counts[index], self.lines[index], self.leads[index])

    def __len__(self) -> int:
        return len(self.first)

    @property
    def hashed(self) -> np.ndarray:
        return self.leads == _HASH

    def row(self, index: int, most: int | None = None) -> list[str]:
        first, count = int(self.first[index]), int(self.counts[index])
        return self.cells[first : first + min(count, most or count)].texts()

    def rectangle(self, width: int) -> Cells:
        """Return (rows, width) cells; short rows are filled with empty cells."""
        cells, n = self.cells, len(self)
        if n and (self.counts == width).all() and self.first[-1] - self.first[0] == (n - 1) * width:
            run = cells[self.first[0] : self.first[0] + n * width]
            return Cells(cells.data, run.starts.reshape(n, width), run.ends.reshape(n, width))
        check_memory(24 * n * width, f"a table of {n:,} rows and {width:,} columns", _ADVICE)
        present = np.arange(width) < self.counts[:, None]
        picked = cells[np.where(present, self.first[:, None] + np.arange(width), 0)]
        return Cells(cells.data, picked.starts, np.where(present, picked.ends, picked.starts))


def split(data: bytes, separator: str, name: str, first_line: int = 1) -> Rows:
    """Cut text into rows of cells, leaving out empty rows. A space as `separator` means any run of blanks."""
    if b"\0" in data:
        line = first_line + data.count(b"\n", 0, data.index(b"\0"))
        raise InputError(f"{name}, line {line}: this is not text. The file is damaged, or needs an --encoding.")
    if not data.endswith(b"\n"):
        data += b"\n"
    if len(data) > 2**20:
        sample = data[::101]
        n_cells = 101 * (sample.count(separator.encode()) + sample.count(b"\n"))
        check_memory(3 * len(data) + 24 * n_cells, f"reading {name}", _ADVICE)
    text = np.frombuffer(data, np.uint8)
    offset: type[np.signedinteger] = np.int32 if len(data) < 2**31 - 64 else np.int64
    breaks = text == _NEWLINE
    line_ends = np.flatnonzero(breaks)
    np.equal(text, ord(separator), out=breaks)
    breaks[line_ends] = True
    if separator == " ":
        breaks |= text == _TAB
    row_ends = line_ends
    if has_quotes := b'"' in data:
        is_quote = text == _QUOTE
        quotes = np.flatnonzero(is_quote)
        if len(quotes) % 2 or not (breaks[quotes[0::2] - 1].all() and breaks[quotes[1::2] + 1].all()):
            return _split_by_csv(data.decode(), separator, name, first_line)
        breaks &= ~np.logical_xor.accumulate(is_quote)
        row_ends = line_ends[breaks[line_ends]]
    row_starts = np.concatenate([[0], row_ends[:-1] + 1])
    if separator == " ":
        edges = _true_places(np.diff(breaks, prepend=True), offset)
        starts, ends = edges[0::2].copy(), edges[1::2].copy()
    else:
        ends = _true_places(breaks, offset)
        starts = np.zeros(len(ends), offset)
        np.add(ends[:-1], 1, out=starts[1:])
    del breaks
    first = np.searchsorted(starts, row_starts.astype(offset))
    if has_quotes:
        is_quoted = text[starts] == _QUOTE
        starts += is_quoted
        ends -= is_quoted
    if b" " in data or (separator != "\t" and b"\t" in data):
        _trim(text, starts, ends)
    lines = first_line + (np.arange(len(first)) if row_ends is line_ends else np.searchsorted(line_ends, row_starts))
    counts = np.diff(first, append=len(starts))
    return _without_empty(Rows(Cells(data, starts, ends), first, counts, lines, text[row_starts]))


def pack(texts: Sequence[str]) -> Cells:
    """Hold strings as a flat run of cells."""
    joined = "\0".join(texts)
    if joined.count("\0") >= len(texts) > 0:
        joined = "\0".join(text.replace("\0", "\ufffd") for text in texts)
    data = (joined + "\0").encode("utf-8", "replace")
    text = np.frombuffer(data, np.uint8)
    ends = np.flatnonzero(text == 0)[: len(texts)]
    starts = np.concatenate([[0], ends[:-1] + 1])[: len(texts)]
    if b" " in data or b"\t" in data:
        _trim(text, starts, ends)
    return Cells(data, starts, ends)


def gather(numbered_rows: Iterable[tuple[int, Sequence[str]]]) -> Rows:
    """Hold rows of strings, each given with its line, leaving out empty rows."""
    texts: list[str] = []
    lines, sizes = [], []
    for line, row in numbered_rows:
        if row:
            texts += row
            lines.append(line)
            sizes.append(len(row))
            if len(lines) % 2**12 == 0 and len(texts) > 2**22:
                check_memory(40 * len(texts), "this table", _ADVICE)
    cells, counts = pack(texts), np.array(sizes, np.int64)
    first = np.cumsum(counts) - counts
    return _without_empty(Rows(cells, first, counts, np.array(lines, int), cells.bytes[cells.starts[first]]))


def _true_places(mask: np.ndarray, offset: type[np.signedinteger]) -> np.ndarray:
    """`np.flatnonzero` in a narrower type, without ever holding the wide one."""
    places, done = np.empty(np.count_nonzero(mask), offset), 0
    for first in range(0, len(mask), 2**18):
        found = np.flatnonzero(mask[first : first + 2**18])
        places[done : done + len(found)] = found + first
        done += len(found)
    return places


def _without_empty(rows: Rows) -> Rows:
    rows = rows if rows.counts.all() else rows[rows.counts > 0]
    if rows.cells[rows.first].filled.all():
        return rows
    return rows[np.logical_or.reduceat(rows.cells.filled, rows.first)]


def _trim(text: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> None:
    """Move the offsets in past blanks."""
    for edge, look, step in ((starts, 0, 1), (ends, -1, -1)):
        byte = text[edge + look]
        moving = np.flatnonzero(((byte == _SPACE) | (byte == _TAB)) & (starts < ends))
        for _ in range(256):  # Wider padding is rare, and comes off when the cell is read.
            if not len(moving):
                break
            edge[moving] += step
            byte = text[edge[moving] + look]
            moving = moving[((byte == _SPACE) | (byte == _TAB)) & (starts[moving] < ends[moving])]


def _split_by_csv(text: str, separator: str, name: str, first_line: int) -> Rows:
    """The slower way, for quotes inside cells or with blanks around them."""
    if separator == " ":
        text = re.sub(r"(?m)(?<! ) +$", "", text.replace("\t", " "))
    sentinel = "end of the text"
    reader = csv.reader(io.StringIO(text + sentinel), delimiter=separator, skipinitialspace=True)

    def numbered() -> Iterable[tuple[int, list[str]]]:
        line, n_lines = first_line, text.count("\n")
        try:
            for row in reader:
                if reader.line_num > n_lines:
                    if line - first_line == n_lines:
                        return
                    break  # An open quote has swallowed the sentinel.
                yield line, row
                line = first_line + reader.line_num
        except csv.Error:
            pass
        raise InputError(f"{name}, line {line}: a quote opens here and never closes.")

    rows, raw = gather(numbered()), np.frombuffer(text.encode(), np.uint8)
    line_starts = np.concatenate([[0], np.flatnonzero(raw == _NEWLINE) + 1])
    return replace(rows, leads=raw[line_starts[rows.lines - first_line]])
