"""Find the line that names the columns, below any titles and comments."""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from statistics import median_low
from typing import Any

from ..errors import DataError, quoted
from .numbers import is_number
from .options import Options, tidy

Line = tuple[int, Sequence[Any]]


def find_header(head: Sequence[Line], options: Options) -> int:
    """Return the position in `head`, the first lines of the file, of the column names."""
    if not head:
        raise DataError(
            "It holds no table" + (" from header_line on." if options.header_line else ".")
        )
    if options.header_line:
        return 0
    top = _Top([[tidy(cell) for cell in row] for _, row in head], options)
    for search in (top.with_requested_names, top.fullest_above_data, top.words_over_numbers):
        if (found := search()) is not None:
            return found
    number, row = head[min(top.first_data, len(head) - 1)]
    raise DataError(
        f"No line of column names was found above the data on line {number} ({quoted(row)}). "
        f"Add one, or say where it is, as in header_line={number}."
    )


class _Top:
    """The first rows of a file, and three ways to tell which is the header."""

    def __init__(self, rows: list[list[str]], options: Options) -> None:
        self.rows, self.options = rows, options
        self.filled = [sum(map(bool, row)) for row in rows]
        self.usual = median_low(self.filled[len(rows) // 2 :])

    def with_requested_names(self) -> int | None:
        """The first row that holds every column that the user asked for."""
        named = (k for k, row in enumerate(self.rows) if self.options.found_in(row))
        return next(filter(self._is_wide, named), None)

    def fullest_above_data(self) -> int | None:
        """The row of words above the data with the most different names, comments coming last."""
        above = [k for k in range(self.first_data) if self._is_wide(k) and not self._is_data(k)]
        return max(
            above,
            key=lambda k: (not self.rows[k][0].startswith("#"), len({"", *self.rows[k]})),
            default=None,
        )

    def words_over_numbers(self) -> int | None:
        """A row such as id, 2019, 2020, which passes for data but has a word above a number."""
        for k in range(min(self.first_data + 1, len(self.rows) - 1)):
            pairs = zip(self.rows[k], self.rows[k + 1], strict=False)
            if self._is_wide(k) and any(self._is_word(a) and is_number(b) for a, b in pairs):
                return k
        return None

    @cached_property
    def first_data(self) -> int:
        """The position of the first full row of data, or the number of rows if there is none."""
        full = (k for k, count in enumerate(self.filled) if count >= self.usual)
        return next(filter(self._is_data, full), len(self.rows))

    @cached_property
    def _repeated(self) -> set[tuple[int, str]]:
        """The values that come again in their column, each with that column's position."""
        distinct = set(map(tuple, self.rows))
        seen = Counter(pair for row in distinct for pair in enumerate(row) if pair[1])
        return {pair for pair, count in seen.items() if count > 1}

    def _is_data(self, k: int) -> bool:
        return any(is_number(c) or (j, c) in self._repeated for j, c in enumerate(self.rows[k]))

    def _is_wide(self, k: int) -> bool:
        # The column of row names that R and pandas write has no name itself.
        unnamed_first = self.rows[k][0] == "" and self.filled[k] > 0
        return self.filled[k] + unnamed_first > self.usual / 2

    def _is_word(self, cell: str) -> bool:
        return cell not in self.options.missing and not is_number(cell)
