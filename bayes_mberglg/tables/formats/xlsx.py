"""What openpyxl leaves out of an .xlsx file, read from its XML."""

import re
import zipfile
from collections.abc import Iterator
from functools import cached_property
from io import BytesIO

_WORKBOOK = "xl/workbook.xml"
_STRICT = b"http://purl.oclc.org/ooxml/"
_STRICT_NAME = re.compile(rb"""(?<=["'])http://purl\.oclc\.org/ooxml/(\w+)/""")
_MERGE = re.compile(rb"<(?:\w+:)?mergeCell\s[^>]*?ref=[\"']([A-Z]+\d+:[A-Z]+\d+)")
_HAS_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>]")
_FORMULA = re.compile(
    rb"<(?:\w+:)?c\s(?P<attributes>[^>]*)>\s*<(?:\w+:)?f\b(?:[^>]*/>|[^>]*>[^<]*<[^>]*>)"
    rb"\s*(?:<(?:\w+:)?v(?:\s[^>]*)?>(?P<value>[^<]*))?"
)
_PLACE = re.compile(rb"""\br=["']([A-Z]+\d+)""")
_HOLDS_TEXT = re.compile(rb"""\bt=["'](str|inlineStr)""")
_NEEDS_CALCULATING = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")
_CONTROL = re.compile(r"_x(00[01][0-9A-Fa-f])_")


def is_xlsx(raw: bytes) -> bool:
    """Whether a workbook is in Office Open XML."""
    if not raw.startswith(b"PK"):
        return False
    with zipfile.ZipFile(BytesIO(raw)) as archive:
        return _WORKBOOK in map(str.lower, archive.namelist())


def _workbook_part(archive: zipfile.ZipFile) -> str:
    return next(name for name in archive.namelist() if name.lower() == _WORKBOOK)


def transitional(raw: bytes) -> bytes:
    """The workbook with the usual namespaces in place of those of Strict Open XML."""
    with zipfile.ZipFile(BytesIO(raw)) as archive:
        if _STRICT not in archive.read(_workbook_part(archive)):
            return raw
        image = BytesIO()
        usual = rb"http://schemas.openxmlformats.org/\1/2006/"
        with zipfile.ZipFile(image, "w") as copy:
            for name in archive.namelist():
                copy.writestr(name, _STRICT_NAME.sub(usual, archive.read(name)))
    return image.getvalue()


def unescaped(text: str) -> str:
    """A cell's text with its control characters, such as the carriage return `_x000D_`."""
    return _CONTROL.sub(lambda match: chr(int(match[1], 16)), text) if "_x00" in text else text


class Sheet:
    """One sheet. Its rows count from 1 and its columns from 0."""

    def __init__(self, raw: bytes, name: str) -> None:
        from openpyxl.reader.workbook import WorkbookParser

        with zipfile.ZipFile(BytesIO(raw)) as archive:
            part = _workbook_part(archive)
            parser = WorkbookParser(archive, part, keep_links=False)
            parser.parse()
            target = next(r.target for s, r in parser.find_sheets() if s.name == name)
            self._workbook, self._content = archive.read(part), archive.read(target)

    def spans(self) -> Iterator[tuple[int, int, int]]:
        """The column, first row and last row of each merged cell."""
        from openpyxl.utils import range_boundaries

        for reference in _MERGE.findall(self._content):
            left, top, _, bottom = range_boundaries(reference.decode())
            yield left - 1, top, bottom

    @cached_property
    def uncalculated(self) -> dict[int, list[int]]:
        """By row, the columns of the formulas that have no result.

        A program that writes formulas without computing them stores nothing, or stores 0 for each
        and asks the spreadsheet to calculate them when it opens the file.
        """
        from openpyxl.utils import coordinate_to_tuple

        cells = list(_FORMULA.finditer(self._content)) if _HAS_FORMULA.search(self._content) else []
        only_zeros = all(cell["value"] == b"0" for cell in cells)
        if not (only_zeros and _NEEDS_CALCULATING.search(self._workbook)):
            cells = [c for c in cells if not (c["value"] or _HOLDS_TEXT.search(c["attributes"]))]
        found: dict[int, list[int]] = {}
        for place in filter(None, (_PLACE.search(cell["attributes"]) for cell in cells)):
            row, column = coordinate_to_tuple(place[1].decode())
            found.setdefault(row, []).append(column - 1)
        return found
