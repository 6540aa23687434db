"""Read numbers written with either decimal mark, and with or without thousands separators."""

import re
from collections.abc import Iterable

Number = int | float

_WIDE_FORMS = str.maketrans("．，－＋−\u00a0\u202f\u2009’", ".,-+-   '")
_PLAIN = re.compile(r"[+-]?[0-9]{1,300}(\.[0-9]+)?")


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<group>[{group} '])(?:\d{{2,3}}(?P=group))*\d{{3}}"
    return re.compile(
        rf"[+-]?(?:(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?"
        rf"|{grouped}(?:[{mark}]\d+)?|inf|infinity)",
        re.IGNORECASE,
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def parse(cell: object, mark: str) -> Number | None:
    """Return the cell's value given the decimal mark, or None if it is not a number."""
    if not isinstance(cell, str):
        return cell if isinstance(cell, Number) else None
    plain = _PLAIN.fullmatch(cell)
    if plain and not plain[1]:
        return int(cell)
    if plain and mark == ".":
        return float(cell)
    text = cell if cell.isascii() else cell.translate(_WIDE_FORMS)
    match = _PATTERNS[mark].fullmatch(text)
    if match is None or (match["group"] == "." and re.search(r"\.\d\d\.", text)):
        return None
    if match["group"]:
        text = text.replace(match["group"], "")
    return float(text.replace(mark, "."))


def is_number(cell: object) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def marks_used(cells: Iterable[object]) -> set[str]:
    """Return the decimal marks shown by cells that can be read in one way only."""
    readings = {(parse(cell, ".") is None, parse(cell, ",") is None) for cell in cells}
    return {
        mark for mark, only in {".": (False, True), ",": (True, False)}.items() if only in readings
    }
