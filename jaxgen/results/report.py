"""A result's lines and tables, as plain text for a terminal and as HTML for a notebook."""

import html
import math
import shutil
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxgen.core.messages import printable

if TYPE_CHECKING:
    import pandas as pd

_GAP = "  "
_ABSENT = "-"


@dataclass(frozen=True, eq=False)
class Block:
    """A table with a title. Its index is shown unless it only counts the rows.

    Numbers are rounded for reading, to at least `digits` significant figures in a column's typical value.
    Rows past `max_rows` are counted, not shown.
    """

    title: str
    table: "pd.DataFrame"
    digits: int = 4
    max_rows: int = 60


@dataclass(frozen=True)
class _Column:
    heading: str
    cells: list[str]
    numeric: bool

    @property
    def width(self) -> int:
        return max(map(_width, [self.heading, *self.cells]))

    def padded(self) -> list[str]:
        width = self.width
        gaps = [(text, " " * (width - _width(text))) for text in (self.heading, "-" * width, *self.cells)]
        return [gap + text if self.numeric else text + gap for text, gap in gaps]


def as_text(parts: Sequence[str | Block], warnings: Sequence[str] = (), width: int | None = None) -> str:
    """Lay out a report. A table wider than the terminal goes on below, so that no number is ever cut."""
    width = width or max(40, shutil.get_terminal_size((120, 24)).columns)
    lines: list[str] = []
    for part in parts:
        if isinstance(part, Block):
            lines += ["", *_table_lines(part, width), ""]
        else:
            lines += _wrapped(part, width)
    if warnings:
        lines += ["", *(line for warning in warnings for line in _wrapped(f"Warning: {warning}", width))]
    kept = [line for before, line in zip(["", *lines], lines, strict=False) if line or before]
    return "\n".join(kept).rstrip()


def as_html(parts: Sequence[str | Block], warnings: Sequence[str] = ()) -> str:
    """Lay out a report for a notebook, with every label escaped."""
    pieces = [_table_html(part) if isinstance(part, Block) else _paragraph(part) for part in parts if part]
    pieces += [_paragraph(warning, "<strong>Warning:</strong> ") for warning in warnings]
    # The two classes stop a notebook from reading the dollar signs in a label as mathematics.
    return f'<div class="jaxgen tex2jax_ignore mathjax_ignore">{"".join(pieces)}</div>'


def _wrapped(text: str, width: int) -> list[str]:
    wrapper = textwrap.TextWrapper(width, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)
    return [piece for line in text.split("\n") for piece in wrapper.wrap(printable(line)) or [""]]


def _table_lines(block: Block, width: int) -> list[str]:
    labels, columns = _columns(block)
    panels: list[list[_Column]] = [[]]
    for column in columns:
        if panels[-1] and sum(shown.width + len(_GAP) for shown in (*labels, *panels[-1])) + column.width > width:
            panels.append([])
        panels[-1].append(column)
    lines = _wrapped(block.title, width) if block.title else []
    for panel in panels:
        lines += [_GAP.join(row).rstrip() for row in zip(*(shown.padded() for shown in labels + panel), strict=True)]
        lines.append("")
    return lines[:-1] + _rows_left_out(block)


def _paragraph(text: str, opening: str = "") -> str:
    return f'<p style="margin:0.3em 0">{opening}{"<br>".join(_escaped(printable(x)) for x in text.split(chr(10)))}</p>'


def _table_html(block: Block) -> str:
    labels, columns = _columns(block)
    shown = labels + columns

    def row(texts: Sequence[str], n_headings: int) -> str:
        cells = []
        for place, (text, column) in enumerate(zip(texts, shown, strict=True)):
            tag, side = "th" if place < n_headings else "td", "right" if column.numeric else "left"
            cells.append(f'<{tag} style="text-align:{side};white-space:nowrap">{_escaped(text)}</{tag}>')
        return f"<tr>{''.join(cells)}</tr>"

    head = row([column.heading for column in shown], len(shown))
    body = "".join(row(texts, len(labels)) for texts in zip(*(column.cells for column in shown), strict=True))
    return (
        f'<p style="margin:0.8em 0 0.2em"><strong>{_escaped(printable(block.title))}</strong></p>'
        f'<div style="overflow-x:auto"><table style="margin-left:0"><thead>{head}</thead><tbody>{body}</tbody></table>'
        f"</div>{''.join(map(_paragraph, _rows_left_out(block)))}"
    )


def _escaped(text: str) -> str:
    return html.escape(text).replace("$", "<span>$</span>")


def _rows_left_out(block: Block) -> list[str]:
    more = len(block.table) - block.max_rows
    return [f"... and {more:,} more row{'s' * (more > 1)}"] if more > 0 else []


def _columns(block: Block) -> tuple[list[_Column], list[_Column]]:
    """Return the columns that name the rows, which every panel repeats, and the others."""
    table = block.table.head(block.max_rows)
    index = table.index
    counts_rows = index.names == [None] and type(index).__name__ == "RangeIndex" and index.start == 0
    levels = [] if counts_rows else range(index.nlevels)
    labels = [_column(index.names[level], index.get_level_values(level), None) for level in levels]
    columns = [_column(name, values, block.digits) for name, values in table.items()]
    if not labels:
        n_labels = next((place for place, column in enumerate(columns) if column.numeric), 0) or 1
        return columns[: min(n_labels, 3)], columns[min(n_labels, 3) :]
    return labels, columns


def _column(name: object, values: Any, digits: int | None) -> _Column:
    items = [None if absent else item for item, absent in zip(values.tolist(), values.isna(), strict=True)]
    items = [item.item() if isinstance(item, np.generic) else item for item in items]
    present = [item for item in items if item is not None]
    numeric = all(_is_number(item) for item in present)
    sizes = [abs(item) for item in present if isinstance(item, float) and math.isfinite(item) and item]
    # Rounding error, such as the zero eigenvalues of a reduced-rank matrix, must not set the decimals.
    sizes = sorted(size for size in sizes if size > 1e-6 * max(sizes)) if sizes else [1.0]
    heading = "" if name is None else " ".join(map(str, name)) if isinstance(name, tuple) else _cell(name, 1.0, None)
    return _Column(printable(heading), [_cell(item, sizes[len(sizes) // 2], digits) for item in items], numeric)


def _is_number(item: object) -> bool:
    if isinstance(item, str):  # A number that the result wrote itself lines up like the others.
        return item in ("", _ABSENT) or item.lstrip("<>+-").replace(",", "").replace(".", "", 1)[:2].isdecimal()
    return isinstance(item, int | float) and not isinstance(item, bool)


def _cell(item: object, typical: float, digits: int | None) -> str:
    if item is None:
        return _ABSENT
    if isinstance(item, bool):
        return "yes" if item else "no"
    if not isinstance(item, float):
        return printable(str(item))
    if digits is None or not math.isfinite(item):
        return f"{item:.10g}"
    # Two decimals stay on large numbers because log-likelihoods are compared by their differences.
    decimals = max(digits - 1 - math.floor(math.log10(typical)), 2 if typical < 1e8 else 0)
    if item == 0:
        return f"{0:.{decimals}f}" if decimals <= digits + 3 else "0"
    if decimals > digits + 3 or abs(item) >= 1e12:
        return f"{item:.{digits - 1}e}"
    return f"{item:.{decimals}f}" if abs(item) >= 10.0**-decimals else f"{item:.1e}"


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text)
