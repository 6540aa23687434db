"""Find the table among the lines of a text file or the rows of a sheet."""

import re
from array import array
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any

import pandas as pd

from ...errors import DataError, quoted
from ..numbers import marks_used
from ..options import Options, tidy
from .cells import CellColumn, convert
from .header import Line, find_header

HEAD_LINES = 200
_RULE = re.compile(r"[\s\0\x1a\ufeff=_-]*")
_TOTALS = {"total", "totals", "grand total", "sum", "mean", "average"}


def content_lines(lines: Iterator[Line], options: Options) -> Iterator[Line]:
    """Leave out blank lines, ruled lines and those that the user skips."""
    for number, row in lines:
        if number in options.skip_lines or number < (options.header_line or 0):
            continue
        for cell in row:
            if not (isinstance(cell, str) and _RULE.fullmatch(cell)):
                yield number, row
                break


def read_grid(lines: Iterator[Line], options: Options, sep: str | None = None) -> pd.DataFrame:
    """Build the table from numbered lines. `sep` is None for a sheet, whose rows may be short."""
    lines = content_lines(lines, options)
    head = list(islice(lines, HEAD_LINES))
    at = find_header(head, options)
    header = head[at][1]
    body = head[at + 1 :]
    names = _names(header, body, max(len(row) for _, row in head) if sep is None else len(header))
    positions = options.select(names)

    numbers = array("q")
    cells: dict[int, list[Any]] = {j: [] for j in positions.values()}
    row: Sequence[Any] = ()
    for number, row in _data_lines(chain(body, lines), header, len(names), sep):
        numbers.append(number)
        for j, own in cells.items():
            own.append(row[j])
    if not numbers:
        raise DataError(f"It has the column names {quoted(filter(None, names))} but no rows.")
    _refuse_totals(numbers[-1], row, body)

    mark = _usual_mark(body, sep)
    kinds = options.kinds(names)
    table = {}
    for name, j in positions.items():
        with options.reading_column():
            column = CellColumn.of(name, cells[j], options, numbers, "line")
            table[name] = convert(column, kinds.get(j), options, mark)
    return pd.DataFrame(table)


def _names(header: Sequence[Any], body: Sequence[Line], width: int) -> list[str]:
    """Name each column. One without a name gets its position, or "" if it is also empty."""
    names = [" ".join(tidy(cell).split()) for cell in header] + [""] * (width - len(header))
    for j, name in enumerate(names):
        if not name and any(tidy(row[j]) for _, row in body if j < len(row)):
            names[j] = f"column_{j + 1}"
    return names


def _data_lines(
    lines: Iterator[Line], header: Sequence[Any], width: int, sep: str | None
) -> Iterator[Line]:
    """Yield the lines below the header that are data, each with at least `width` cells."""
    named = max((j + 1 for j, cell in enumerate(header) if tidy(cell)), default=0)
    for number, line in lines:
        if line == header:
            raise DataError(f"Line {number} repeats the column names. {_skip(number)}")
        if len(line) == width:
            yield number, line
        elif sep is None or _fits(number, line, named, sep):
            yield number, [*line, *[""] * (width - len(line))]


def _usual_mark(body: Sequence[Line], sep: str | None) -> str | None:
    """The decimal mark that the file shows: "" if it shows none, and None if that is in doubt."""
    marks = marks_used(c for _, line in body for c in map(str.strip, filter(_is_text, line)))
    return None if len(marks) > 1 or (not marks and sep == ";") else "".join(marks)


def _is_text(cell: object) -> bool:
    return isinstance(cell, str)


def _skip(number: int) -> str:
    return f"Correct it, or leave it out with skip_lines=[{number}]."


def _fits(number: int, row: Sequence[str], named: int, sep: str) -> bool:
    """Whether a line of unusual length is data. It is not if it is a comment or a code fence."""
    if len(row) >= named and not any(map(tidy, row[named:])):
        return True
    if row[0].startswith(("# ", "```")):
        return False
    cause = f" A value that contains {sep!r} needs quotes around it." if len(row) > named else ""
    raise DataError(
        f"There are {named} column names, but {len(row)} values on line {number} ({quoted(row)}) "
        f"when split at {sep!r}.{cause} {_skip(number)} For another separator pass sep=."
    )


def _refuse_totals(number: int, row: Sequence[Any], body: Sequence[Line]) -> None:
    j, label = next(((j, tidy(cell)) for j, cell in enumerate(row) if tidy(cell)), (0, ""))
    elsewhere = any(n != number and label in map(tidy, other[j : j + 1]) for n, other in body)
    if label.casefold().rstrip(":") in _TOTALS and not elsewhere:
        raise DataError(f"Line {number} ({quoted(row)}) looks like a total. {_skip(number)}")
