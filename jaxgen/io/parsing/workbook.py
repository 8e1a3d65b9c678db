"""One sheet of an Excel workbook as rows of cells."""

import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxgen.core.errors import InputError
from jaxgen.core.limits import check_limit
from jaxgen.core.messages import listed, quoted
from jaxgen.core.types import FilePath
from jaxgen.io.parsing.cells import text_of
from jaxgen.io.parsing.grid import Rows, gather


def read_sheet(path: FilePath, sheet: str | int | None, what: str) -> Rows:
    """Read the chosen sheet; or else the only one with data; or else the one named after `what`."""
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            f"Reading {path} needs openpyxl: run pip install openpyxl, or save the sheet as CSV."
        ) from None
    with Path(path).expanduser().open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # openpyxl remarks on styles, which do not matter here.
        check_limit("unpacked size", sum(m.file_size for m in zipfile.ZipFile(file).infolist()), source=str(path))
        try:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            rows = list(_rows_of(_choose(book.worksheets, sheet, what, path)))
        except (InputError, MemoryError):
            raise
        except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise.
            raise InputError(f"{path} is a damaged workbook. Save it again, or save the sheet as CSV.") from error
    width = max((len(row) for _, row in rows), default=0)
    return gather((line, row + [""] * (width - len(row))) for line, row in rows)


def _rows_of(sheet: Any) -> Iterator[tuple[int, list[str]]]:
    sheet.reset_dimensions()  # Some programs write a wrong size, which would cut the table short.
    for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        row = [text_of(value) for value in values]
        while row and not row[-1]:
            row.pop()
        if row:
            yield line, row


def _choose(sheets: list[Any], wanted: str | int | None, what: str, path: FilePath) -> Any:
    by_title = {sheet.title.strip().casefold(): sheet for sheet in sheets}
    if wanted is not None:
        key = str(wanted).strip().casefold()
        if key in by_title:
            return by_title[key]
        if key.isdecimal() and 1 <= int(key) <= len(sheets):
            return sheets[int(key) - 1]
        raise InputError(f"{path} has no sheet {quoted(wanted)}. Its sheets are {listed([s.title for s in sheets])}.")
    used = [sheet for sheet in sheets if sheet.sheet_state == "visible" and next(_rows_of(sheet), None)] or sheets[:1]
    if len(used) == 1:
        return used[0]
    if (key := what.casefold().removeprefix("the ")) in by_title:
        return by_title[key]
    raise InputError(
        f"{path} has several sheets with data: {listed([sheet.title for sheet in used])}. Choose one with --sheet, "
        f"or name it {quoted(key)}."
    )
