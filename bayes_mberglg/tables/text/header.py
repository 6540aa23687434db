"""Find the line that names the columns, below any titles and comments."""

from collections import Counter
from collections.abc import Sequence
from statistics import median_low
from typing import Any

from ...errors import DataError, quoted
from ..numbers import is_number
from ..options import Options, tidy

Line = tuple[int, Sequence[Any]]


def find_header(head: Sequence[Line], options: Options) -> int:
    """Return the position in `head`, the first lines of the file, of the column names.

    The first of these rules to find a row decides:

    1. It is the row that `header_line` names, with which `head` then begins.
    2. It holds every column that the user asked for.
    3. Of the rows of words above the data, it has the most different names.
    4. It has a word above a number, as in `id, 2019, 2020`, which otherwise passes for data.

    A row that is much narrower than the table, such as a title, is never the header.
    """
    if not head:
        where = " from header_line on" if options.header_line else ""
        raise DataError(f"It holds no table{where}.")
    if options.header_line:
        return 0
    rows = [[tidy(cell) for cell in row] for _, row in head]
    width = median_low(map(_filled, rows[len(rows) // 2 :]))
    wide = [k for k, row in enumerate(rows) if _is_wide(row, width)]

    for k in wide:
        if options.found_in(rows[k]):
            return k

    is_data = _data_rows(rows)
    full_data = (k for k, row in enumerate(rows) if is_data[k] and _filled(row) >= width)
    first_data = next(full_data, len(rows))
    if above := [k for k in wide if k < first_data and not is_data[k]]:
        return max(above, key=lambda k: _likeness_to_names(rows[k]))

    for k in wide:
        if k <= min(first_data, len(rows) - 2) and _word_over_number(rows[k], rows[k + 1], options):
            return k

    number, row = head[min(first_data, len(head) - 1)]
    raise DataError(
        f"No line of column names was found above the data on line {number} ({quoted(row)}). "
        f"Add one, or say where it is, as in header_line={number}."
    )


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))


def _is_wide(row: list[str], width: int) -> bool:
    """Whether the row fills more than half of the table's usual width."""
    # The column of row names that R and pandas write has no name itself.
    unnamed_first = row[0] == "" and any(row)
    return _filled(row) + unnamed_first > width / 2


def _data_rows(rows: list[list[str]]) -> list[bool]:
    """Which rows have a number, or a value that a different row has in the same column."""
    uses = Counter(pair for row in set(map(tuple, rows)) for pair in enumerate(row) if pair[1])
    return [any(is_number(c) or uses[j, c] > 1 for j, c in enumerate(row)) for row in rows]


def _likeness_to_names(row: list[str]) -> tuple[bool, int]:
    """A comment ranks below any other row, and then the number of different cells counts."""
    return not row[0].startswith("#"), len(set(row) - {""})


def _word_over_number(row: list[str], below: list[str], options: Options) -> bool:
    return any(
        upper not in options.missing and not is_number(upper) and is_number(lower)
        for upper, lower in zip(row, below, strict=False)
    )
