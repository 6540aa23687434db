"""Read one sheet of an Excel or OpenDocument workbook."""

import warnings
import zipfile
from collections.abc import Iterable, Iterator
from io import BytesIO
from itertools import islice
from typing import Any

import pandas as pd

from ..errors import DataError
from .grid import HEAD_LINES, content_lines, read_grid
from .header import Line, find_header
from .merged import fill_merged, merged_rows
from .options import Options, tidy


def read_workbook(raw: bytes, options: Options) -> pd.DataFrame:
    """Read the sheet that was named, or else the only one that holds the table."""
    with warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it would not write back.
        warnings.filterwarnings("ignore", module="openpyxl")
        with pd.ExcelFile(BytesIO(raw), _engine(raw)) as book:

            def lines(name: str) -> Iterator[Line]:
                return fill_merged(_lines(book, name), merged_rows(raw, book, name))

            only = options.sheet or len(book.sheet_names) == 1
            headers = {
                name: None if only else _header(lines(name), options) for name in book.sheet_names
            }
            return read_grid(lines(options.choose(headers, "sheet")), options)


def _engine(raw: bytes) -> str:
    if raw.startswith(b"PK"):
        with zipfile.ZipFile(BytesIO(raw)) as archive:
            if "xl/workbook.xml" in map(str.lower, archive.namelist()):
                return "openpyxl"
    return "calamine"


def _header(lines: Iterator[Line], options: Options) -> list[str] | None:
    """Return a sheet's column names, or None if it is empty or holds only notes."""
    head = list(islice(content_lines(lines, options), HEAD_LINES))
    try:
        at = find_header(head, options)
    except DataError:
        return None
    names = [name for cell in head[at][1] if (name := tidy(cell))]
    return names if len(names) > 1 and at + 1 < len(head) else None


def _lines(book: pd.ExcelFile, name: str) -> Iterator[Line]:
    rows: Iterable[Iterable[Any]]
    if book.engine == "openpyxl":
        # Streamed, since pandas would fill the whole rectangle out to the farthest stray cell.
        sheet = book.book[name]
        sheet.reset_dimensions()
        rows = sheet.iter_rows(values_only=True)
    else:
        rows = pd.read_excel(book, name, header=None, dtype=object, na_filter=False).to_numpy()
    for number, row in enumerate(rows, 1):
        yield number, [_cell(value) for value in row]


def _cell(value: Any) -> Any:
    if value is None or value != value:
        return ""
    return str(value) if isinstance(value, bool) else value
