"""What a cell means: a number, a label or a missing value; and how a label is written so that it stays one."""

import math
import re
import unicodedata
from collections.abc import Iterable, Iterator
from decimal import Decimal
from typing import TYPE_CHECKING

import numpy as np

from jaxgen.io.parsing.grid import Cells

if TYPE_CHECKING:
    import pandas as pd

_NUMBER = re.compile(r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eEdD][+-]?\d+)?|[+-]?\d{1,3}(?:[., ']\d{3})+(?:[.,]\d*)?", re.A)
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.A)
_PLAIN = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+|[dD][+-]\d+)?", re.A)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([, '])\d{3}(?:\1\d{3})*(?:\.\d*)?", re.A)
_SWAP_MARKS = str.maketrans(".,", ",.")
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})
_FULL_WIDTH = {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}
_TYPOGRAPHY |= _FULL_WIDTH
_WHOLE = {mark: re.compile(rf"(-?(?:0|[1-9]\d*))[{mark}]0+", re.A) for mark in ".,"}
# R writes 100000 as 1e+05, and NumPy every number in this form.
_EXPONENT = re.compile(r"-?\d(?:\.(\d+))?([eE])\+([01]\d)", re.A)
_RUNS_IN_A_SPREADSHEET = re.compile(r"'*[=+\-@\t\r]")
# Where every column is text, only its words tell a header from a row.
_USUAL_NAMES = frozenset(
    {"id", "animal", "individual", "sire", "dam", "father", "mother", "sample", "replicate", "generation", "allele"}
    | {"fid", "iid"}
)


def usual_names(row: Iterable[str]) -> int:
    """Count the words in a row that often name a column."""
    return len(_USUAL_NAMES.intersection(cell.casefold() for cell in row))


def is_number(text: str) -> bool:
    """Say whether the text is a number under either decimal mark."""
    return len(text) < 400 and _NUMBER.fullmatch(_typed(text)) is not None


def decimal_mark(text: str) -> str | None:
    """Return the decimal mark that this text proves, if it proves one. `1,234` proves none."""
    if not is_number(text):
        return None
    marks = [mark for mark in ".," if mark in text and not math.isnan(number(text, mark, grouping=True))]
    return marks[0] if marks and not reads_either_way(text) else None


def proves_grouping(text: str, mark: str) -> bool:
    """Say whether the text surely groups its thousands with the other mark, as `1,234.5` does."""
    return mark.translate(_SWAP_MARKS) in text and not math.isnan(number(text, mark))


def reads_either_way(text: str) -> bool:
    return _EITHER_WAY.fullmatch(_typed(text)) is not None


def number(text: str, mark: str, *, grouping: bool = False) -> float:
    """Read one finite number, or give NaN. A lone mark counts as grouping thousands only with `grouping`."""
    text = _typed(text) if mark == "." else _typed(text).translate(_SWAP_MARKS)
    if _GROUPED.fullmatch(text) and (grouping or not _EITHER_WAY.fullmatch(text)):
        text = re.sub("[, ']", "", text)
    value = float(text.lower().replace("d", "e")) if _PLAIN.fullmatch(text) else math.nan
    return value if math.isfinite(value) else math.nan


def labels_of(cells: Cells, missing: frozenset[str], mark: str, *, from_file: bool) -> np.ndarray:
    """Read a flat run of cells as an object array of labels, with None for a missing one."""
    labels = tidied_labels(cells, mark, from_file=from_file)[0]
    labels[np.fromiter(map(missing.__contains__, labels), bool, len(labels))] = None
    return labels


def tidied_labels(cells: Cells, mark: str, *, from_file: bool) -> tuple[np.ndarray, bool]:
    """Read a flat run of cells as an object array of labels, and say whether any differs from its cell."""
    texts = cells.texts()
    labels = np.fromiter(texts, object, len(texts))
    text, last = cells.bytes, np.maximum(cells.ends - 1, 0)
    joined = "".join(texts)
    signs = [sign for sign in ("'", "e+", "E+", "\n", "  ", "\t", '="') if sign[-1] in joined]  # the quicker search
    if not joined.isascii() or any(sign in joined for sign in signs):
        suspects = np.arange(len(texts))
    else:
        suspects = np.flatnonzero((text[last] == ord("0")) & (mark in joined))
    if len(suspects) and f"{mark}000" in joined:  # Beside 999 and 1.001, the id 1.000 is not the id 1.
        marked = {label for label in texts if mark in label}
        if all(map(reads_either_way, marked)) and any(not label.endswith("000") for label in marked):
            suspects = suspects[[texts[place] not in marked for place in suspects.tolist()]]
    odd = labels[suspects].tolist()
    tidied = {label: tidy_label(label, mark, from_file=from_file) for label in set(odd)}
    labels[suspects] = np.fromiter(map(tidied.__getitem__, odd), object, len(odd))
    return labels, list(tidied) != list(tidied.values())


def tidy_label(text: str, mark: str = ".", *, from_file: bool = True) -> str:
    """Give one spelling to the labels that mean the same: `12.0` is `12`, but `007` stays."""
    text = tidy_name(text, from_file=from_file)
    if whole := _WHOLE[mark].fullmatch(text):
        return whole[1]
    if (parts := _EXPONENT.fullmatch(text)) and (value := Decimal(text)) == int(value):
        may_be_rounded = parts[2] == "E" and int(parts[3]) > len(parts[1] or "")  # As Excel shortens long ids.
        return text if may_be_rounded else str(int(value))
    return text


def tidy_name(text: str, *, from_file: bool = True) -> str:
    """Take off blanks and the guards that keep a cell text in a spreadsheet."""
    if not text.isascii():
        text = unicodedata.normalize(
            "NFC", text.translate(_FULL_WIDTH).replace("\xa0", " ").replace("\ufeff", "").strip("\u200b")
        )
    text = text.strip()
    if from_file and text.startswith("'") and _RUNS_IN_A_SPREADSHEET.match(text):
        return text[1:]
    if from_file and text.startswith('="') and text.endswith('"') and text[2:-1].isalnum():
        return text[2:-1]
    return text


def text_of(value: object) -> str:
    """Write a value from a frame or a workbook as a cell would hold it."""
    if isinstance(value, str):
        return value
    if isinstance(value, float | np.floating):
        if math.isnan(value):
            return ""
        return str(int(value)) if math.fabs(value) < 1e18 and value.is_integer() else str(value)
    if isinstance(value, bytes):
        return value.decode("utf-8", "replace")
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return ""
    return str(value).removesuffix(" 00:00:00")


def csv_text(frame: "pd.DataFrame", separator: str, *, header: bool) -> Iterator[str]:
    """Yield a frame as CSV text, a block of rows at a time."""
    needs_quotes = re.compile(f'[{separator};\t"\r\n]|^#')
    may_need_guards = re.compile(f"[{separator};\t\"\r\n]|\0[#'=+@-]")  # in cells that each follow a zero byte

    def guarded(value: object) -> str:
        text = text_of(value)
        if _RUNS_IN_A_SPREADSHEET.match(text) and not _PLAIN.fullmatch(text):
            text = "'" + text
        return '"' + text.replace('"', '""') + '"' if needs_quotes.search(text) else text

    def written(column: "pd.Series") -> list[str]:
        values = column.tolist()
        kind = column.dtype.kind if isinstance(column.dtype, np.dtype) else "O"
        if kind == "f":
            texts = list(map(repr, values))
            for row in np.flatnonzero(~np.isfinite(column.to_numpy())).tolist():
                texts[row] = ""
            return texts
        if kind in "iub":
            return list(map(str, values))
        if set(map(type, values)) == {str} and not may_need_guards.search("\0" + "\0".join(values)):
            return values
        known = {value: guarded(value) for value in set(values) if isinstance(value, str)}
        return [known.get(value) or guarded(value) for value in values]

    if header:
        yield separator.join(map(guarded, frame.columns)) + "\n"
    step = max(1, 2**19 // max(1, frame.shape[1]))
    for first in range(0, len(frame), step):
        columns = [written(column) for _, column in frame.iloc[first : first + step].items()]
        yield "\n".join(map(separator.join, zip(*columns, strict=True))) + "\n"


def _typed(text: str) -> str:
    """Undo a word processor's minus signs and spaces."""
    return (text if text.isascii() else text.translate(_TYPOGRAPHY)).strip()
