"""Find the table among the lines of a text file or the rows of a sheet."""

import re
from array import array
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from statistics import median_low
from typing import Any

import pandas as pd

from ..errors import DataError, quoted
from .cells import Column, convert
from .numbers import is_number, marks_used
from .options import Options, tidy

Line = tuple[int, Sequence[Any]]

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


def find_header(head: Sequence[Line], options: Options) -> int:
    """Return the position in `head` of the line that names the columns."""
    if not head:
        raise DataError(
            "It holds no table" + (" from header_line on." if options.header_line else ".")
        )
    if options.header_line:
        return 0
    rows = [[tidy(cell) for cell in row] for _, row in head]
    filled = [sum(map(bool, row)) for row in rows]
    usual = median_low(filled[len(rows) // 2 :])
    # The column of row names that R and pandas write has no name itself.
    wide = [n + (row[0] == "" and n > 0) > usual / 2 for n, row in zip(filled, rows, strict=True)]
    for k in range(len(rows)):
        if wide[k] and options.found_in(rows[k]):
            return k

    # A line of data has a number, or a value that comes again in its column.
    seen = Counter(pair for row in set(map(tuple, rows)) for pair in enumerate(row) if pair[1])
    is_data = [any(is_number(c) or seen[j, c] > 1 for j, c in enumerate(row)) for row in rows]
    start = next((k for k in range(len(rows)) if is_data[k] and filled[k] >= usual), len(rows))
    above = [k for k in range(start) if not is_data[k] and wide[k]]
    if above:
        return max(above, key=lambda k: (not rows[k][0].startswith("#"), len({"", *rows[k]})))
    # Some names may be numbers, as in id, 2019, 2020. Then a word stands over a number.
    for k in range(min(start + 1, len(rows) - 1)):
        pairs = zip(rows[k], rows[k + 1], strict=False)
        words = [
            a for a, b in pairs if a not in options.missing and not is_number(a) and is_number(b)
        ]
        if words and wide[k]:
            return k
    number, row = head[min(start, len(head) - 1)]
    raise DataError(
        f"No line of column names was found above the data on line {number} ({quoted(row)}). "
        f"Add one, or say where it is, as in header_line={number}."
    )


def read_grid(lines: Iterator[Line], options: Options, sep: str | None = None) -> pd.DataFrame:
    """Build the table from numbered lines. `sep` is None for a sheet, whose rows may be short."""
    lines = content_lines(lines, options)
    head = list(islice(lines, HEAD_LINES))
    at = find_header(head, options)
    header, body = head[at][1], head[at + 1 :]
    names = [" ".join(tidy(cell).split()) for cell in header]
    named = max((j + 1 for j, name in enumerate(names) if name), default=0)
    if sep is None:
        names += [""] * (max(len(row) for _, row in head) - len(names))
    for j, name in enumerate(names):
        if not name and any(tidy(row[j]) for _, row in body if j < len(row)):
            names[j] = f"column_{j + 1}"
    positions = options.select(names)

    numbers = array("q")
    cells: dict[int, list[Any]] = {j: [] for j in positions.values()}
    row: Sequence[Any] = ()
    for number, line in chain(body, lines):
        if len(line) != len(header):
            if sep is not None and not _fits(number, line, named, sep):
                continue
            line = [*line, *[""] * (len(names) - len(line))]
        elif line == header:
            raise DataError(f"Line {number} repeats the column names. {_skip(number)}")
        row = line
        numbers.append(number)
        for j, column in cells.items():
            column.append(row[j])
    if not numbers:
        raise DataError(f"It has the column names {quoted(filter(None, names))} but no rows.")
    _refuse_totals(numbers[-1], row, body)

    marks = marks_used(c for _, line in body for c in map(str.strip, filter(_is_text, line)))
    doubtful = len(marks) > 1 or (not marks and sep == ";")
    mark, kinds = None if doubtful else "".join(marks), options.kinds(names)
    return pd.DataFrame(
        {
            name: convert(
                Column.of(name, cells[j], options, numbers, "line"), kinds.get(j), options, mark
            )
            for name, j in positions.items()
        }
    )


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
