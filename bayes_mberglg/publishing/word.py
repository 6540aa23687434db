"""A table as a Word document."""

import io
from collections.abc import Sequence
from typing import Any

import docx
from docx.enum.section import WD_ORIENT
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Inches, Pt

from .rows import Row, unbroken

_POINTS = 9
_CHARACTER, _PADDING, _MARGIN = 0.068, 0.28, 1.0  # inches
_NARROWEST_LABELS = 1.7


def word_document(
    header: Sequence[Sequence[str]], rows: Sequence[Row], notes: Sequence[str], caption: str
) -> bytes:
    """The file's content: a table with three rules, on a page that is turned if it must be."""
    document = docx.Document()
    properties = document.core_properties
    properties.author, properties.comments = "", ""
    normal = document.styles["Normal"]
    normal.font.name = "Times New Roman"
    normal.font.size = Pt(_POINTS)
    normal.paragraph_format.space_before = Pt(1.5)
    normal.paragraph_format.space_after = Pt(1.5)
    if caption:
        title = document.add_paragraph()
        title.add_run(caption).bold = True
        title.paragraph_format.keep_with_next = True
    grid = document.add_table(0, len(header))
    grid.autofit = False
    for column, width in zip(grid.columns, _widths(document.sections[0], rows), strict=True):
        column.width = Inches(width)

    top = _add_row(grid, [unbroken("\n".join(lines)) for lines in header], bold=True)
    top._tr.get_or_add_trPr().append(OxmlElement("w:tblHeader"))  # repeated on each page
    _rule(top, "top", "bottom")
    for label, cells, heading in rows:
        last = _add_row(grid, [label, *cells], bold=heading)
    _rule(last, "bottom")
    for note in notes:
        document.add_paragraph(note)
    stream = io.BytesIO()
    document.save(stream)
    return stream.getvalue()


def _widths(page: Any, rows: Sequence[Row]) -> list[float]:
    """Inches for each column. The labels get what the numbers leave."""
    columns = zip(*((row.label, *row.cells) for row in rows), strict=True)
    labels, *numbers = (_CHARACTER * max(map(len, cells)) + _PADDING for cells in columns)
    page.left_margin, page.right_margin = Inches(_MARGIN), Inches(_MARGIN)
    if sum(numbers) + _NARROWEST_LABELS > page.page_width.inches - 2 * _MARGIN:
        page.orientation = WD_ORIENT.LANDSCAPE
        page.page_width, page.page_height = page.page_height, page.page_width
    room = page.page_width.inches - 2 * _MARGIN
    widths = [min(labels + _PADDING, max(room - sum(numbers), _NARROWEST_LABELS)), *numbers]
    return [width * min(room / sum(widths), 1.15) for width in widths]


def _add_row(grid: Any, texts: Sequence[str], bold: bool) -> Any:
    row = grid.add_row()
    row._tr.get_or_add_trPr().append(OxmlElement("w:cantSplit"))
    for k, (cell, text) in enumerate(zip(row.cells, texts, strict=True)):
        paragraph = cell.paragraphs[0]
        paragraph.add_run(text).bold = bold
        if k:
            paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER
        elif not bold:
            paragraph.paragraph_format.left_indent = Pt(_POINTS)
    return row


def _rule(row: Any, *edges: str) -> None:
    for cell in row.cells:
        borders = OxmlElement("w:tcBorders")
        for edge in edges:
            borders.append(OxmlElement(f"w:{edge}", {qn("w:val"): "single", qn("w:sz"): "6"}))
        cell._tc.get_or_add_tcPr().append(borders)
