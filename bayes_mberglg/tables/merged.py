"""Give a cell that is merged down a column to each of the rows that it spans."""

import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from io import BytesIO
from typing import Any

import pandas as pd

from .header import Line

# For each row number, the position and last row of every merged cell that starts there.
Merges = dict[int, list[tuple[int, int]]]

_MERGE = re.compile(rb"<(?:\w+:)?mergeCell\s[^>]*?ref=[\"']([A-Z]+\d+:[A-Z]+\d+)")


def merged_rows(raw: bytes, book: pd.ExcelFile, sheet: str) -> Merges:
    """Find the sheet's cells that span several rows."""
    if book.engine == "openpyxl":
        spans = list(_xlsx_spans(raw, sheet))
    else:
        ranges = book.book.get_sheet_by_name(sheet).merged_cell_ranges or ()
        spans = [(left, top + 1, bottom + 1) for (top, left), (bottom, _) in ranges]
    merges: Merges = defaultdict(list)
    for position, first, last in spans:
        if last > first:
            merges[first].append((position, last))
    return merges


def _xlsx_spans(raw: bytes, sheet: str) -> Iterator[tuple[int, int, int]]:
    """Search the sheet's XML, since openpyxl leaves merged cells out when it streams."""
    from openpyxl.reader.workbook import WorkbookParser
    from openpyxl.utils import range_boundaries

    with zipfile.ZipFile(BytesIO(raw)) as archive:
        part = next(name for name in archive.namelist() if name.lower() == "xl/workbook.xml")
        parser = WorkbookParser(archive, part, keep_links=False)
        parser.parse()
        content = archive.read(next(r.target for s, r in parser.find_sheets() if s.name == sheet))
    for reference in _MERGE.findall(content):
        left, top, _, bottom = range_boundaries(reference.decode())
        yield left - 1, top, bottom


def fill_merged(lines: Iterator[Line], merges: Merges) -> Iterator[Line]:
    """Repeat merged cells in their rows. A header of several tiers becomes its lowest row."""
    if not merges:
        yield from lines
        return
    spanning: dict[int, tuple[Any, int]] = {}
    tier_above: dict[int, Any] = {}
    in_table = False
    for number, line in lines:
        cells = {j: cell for j, cell in enumerate(line) if cell != ""}
        if cells or not in_table:
            carried = {j: cell for j, (cell, last) in spanning.items() if last >= number}
            cells = tier_above | cells | carried
        spanning |= {j: (cells.get(j, ""), last) for j, last in merges.get(number, ())}
        continues = any(last > number for _, last in spanning.values())
        if continues and not in_table and all(isinstance(cell, str) for cell in cells.values()):
            tier_above = cells
            continue
        tier_above, in_table = {}, in_table or len(cells) > 1
        yield number, [cells.get(j, "") for j in range(max(len(line), max(cells, default=0) + 1))]
