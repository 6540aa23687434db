"""Read one sheet of an Excel or OpenDocument workbook."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from io import BytesIO
from itertools import islice
from typing import Any

import pandas as pd

from ...errors import DataError
from ..options import Options, tidy
from ..text.cells import UNCALCULATED
from ..text.grid import HEAD_LINES, content_lines, read_grid
from ..text.header import Line, find_header
from ..text.merged import fill_merged, merged_rows
from . import xlsx


def read_workbook(raw: bytes, options: Options) -> pd.DataFrame:
    """Read the sheet that was named, or else the only one that holds the table."""
    lines: Callable[[pd.ExcelFile, str], Iterator[Line]]
    engine = "calamine"
    lines = _other_lines
    if xlsx.is_xlsx(raw):
        engine = "openpyxl"
        raw = xlsx.transitional(raw)
        lines = partial(_xlsx_lines, raw)
    with warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it would not write back.
        warnings.filterwarnings("ignore", module="openpyxl")
        with pd.ExcelFile(BytesIO(raw), engine) as book:
            only = options.sheet or len(book.sheet_names) == 1
            headers = {
                name: None if only else _header(lines(book, name), options)
                for name in book.sheet_names
            }
            return read_grid(lines(book, options.choose(headers, "sheet")), options)


def _header(lines: Iterator[Line], options: Options) -> list[str] | None:
    """Return a sheet's column names, or None if it is empty or holds only notes."""
    head = list(islice(content_lines(lines, options), HEAD_LINES))
    try:
        at = find_header(head, options)
    except DataError:
        return None
    names = [name for cell in head[at][1] if (name := tidy(cell))]
    return names if len(names) > 1 and at + 1 < len(head) else None


def _xlsx_lines(raw: bytes, book: pd.ExcelFile, name: str) -> Iterator[Line]:
    """Streamed, since pandas would fill the whole rectangle out to the farthest stray cell."""
    cells = book.book[name]
    sheet = xlsx.Sheet(raw, name)
    cells.reset_dimensions()

    def lines() -> Iterator[Line]:
        for number, row in enumerate(cells.iter_rows(values_only=True), 1):
            line = [xlsx.unescaped(v) if isinstance(v, str) else _cell(v) for v in row]
            for column in sheet.uncalculated.get(number, ()):
                line[column] = UNCALCULATED
            yield number, line

    return fill_merged(lines(), merged_rows(sheet.spans()))


def _other_lines(book: pd.ExcelFile, name: str) -> Iterator[Line]:
    rows = pd.read_excel(book, name, header=None, dtype=object, na_filter=False).to_numpy()
    lines = ((number, [_cell(value) for value in row]) for number, row in enumerate(rows, 1))
    ranges = _sheet_with_merges(book.book, name).merged_cell_ranges or ()
    spans = [(left, top + 1, bottom + 1) for (top, left), (bottom, _) in ranges]
    return fill_merged(lines, merged_rows(spans))


def _sheet_with_merges(book: Any, name: str) -> Any:
    from python_calamine import CalamineError

    try:
        return book.get_sheet_by_name(name, load_merged_cells=True)
    except (TypeError, CalamineError):  # older releases always load them, and ODS never does
        return book.get_sheet_by_name(name)


def _cell(value: Any) -> Any:
    if value is None or value != value:
        return ""
    return str(value) if isinstance(value, bool) else value
