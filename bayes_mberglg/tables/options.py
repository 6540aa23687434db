"""The choices made in one call of read_table, and how they pick a file's columns."""

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from ..errors import DataError, quoted
from .dates import DateFormat
from .frames import require_columns
from .numbers import Number, parse

# What the user said a column holds.
Kind = Literal["text", "numeric"] | DateFormat | None

ONLY_SOME = "If you do not need that column, name those that you do with columns=[...]."
_PADDING = re.compile(r"^[\s\0\x1a\u200b\ufeff]+|[\s\0\x1a\u200b\ufeff]+$")


class IfPresent(str):
    """The name of a column that is read if the file has it, and is otherwise not missed."""


@dataclass(frozen=True)
class Options:
    """The arguments of `read_table`.

    `missing` holds every cell that counts as missing, and `na_values` those that the user named.
    `date_format` is for any column that it suits, and `dates` has the formats of named columns.
    """

    columns: tuple[str, ...] | None
    sheet: str | None
    encoding: str | None
    sep: str | None
    decimal: str | None
    header_line: int | None
    skip_lines: frozenset[int]
    missing: frozenset[str]
    na_values: frozenset[str]
    text: tuple[str, ...]
    numeric: tuple[str, ...]
    date_format: DateFormat | None
    dates: Mapping[str, DateFormat]

    @cached_property
    def missing_codes(self) -> set[Number]:
        """The numbers that mark a missing value, such as -99."""
        return {code for word in self.missing if (code := parse(word, ".")) is not None}

    def is_missing(self, cell: object) -> bool:
        """Whether a tidied cell marks a missing value."""
        if self.missing_codes and parse(cell, self.decimal or ".") in self.missing_codes:
            return True
        return cell in self.missing

    def select(self, names: Sequence[str]) -> dict[str, int]:
        """Map each column of the result to its position among the file's `names`."""
        for name in (*self.text, *self.numeric, *self.dates):
            _position(name, names)
        wanted = [name for name in names if name] if self.columns is None else self.columns
        wanted = [name for name in wanted if not isinstance(name, IfPresent) or name in names]
        with self.reading_column():
            return {str(name): _position(name, names) for name in wanted}

    @contextmanager
    def reading_column(self) -> Iterator[None]:
        """Let an error about a column that nobody asked for say how to leave it out."""
        try:
            yield
        except DataError as error:
            if self.columns is None:
                error.args = (f"{error} {ONLY_SOME}",)
            raise

    def found_in(self, names: Sequence[str]) -> bool:
        """Whether columns were asked for, and all are among `names`."""
        needed = {_fold(name) for name in self.columns or () if not isinstance(name, IfPresent)}
        return bool(needed) and needed <= set(map(_fold, names))

    def kinds(self, names: Sequence[str]) -> dict[int, Kind]:
        """Map the positions of the columns whose kind was given to that kind."""
        given: dict[str, Kind] = dict.fromkeys(self.text, "text")
        given.update(dict.fromkeys(self.numeric, "numeric"))
        given.update(self.dates)
        return {_position(name, names): kind for name, kind in given.items()}

    def choose(self, tables: Mapping[str, Sequence[str] | None], noun: str) -> str:
        """Pick a sheet or object, given the column names of each (None where it is no table)."""
        if self.sheet is not None:
            if self.sheet not in tables:
                raise DataError(f"It has no {noun} {self.sheet!r}, only {quoted(tables, 20)}.")
            return self.sheet
        usable = {name: names for name, names in tables.items() if names is not None}
        likely = [name for name, names in usable.items() if self.found_in(names)]
        likely = likely or list(usable or tables)
        if len(likely) > 1:
            raise DataError(
                f"It has several {noun}s: {quoted(likely, 20)}. Choose one, as in "
                f"sheet={likely[0]!r}."
            )
        return likely[0]


def tidy(cell: object) -> str:
    """Write a cell without padding, and with each accent in one standard form."""
    text = str(cell).strip()
    if text.isascii() and text.isprintable():
        return text
    return unicodedata.normalize("NFC", _PADDING.sub("", text))


def _fold(name: str) -> str:
    return re.sub(r"[\s_.]+", "_", tidy(name).casefold())


def _position(name: str, names: Sequence[str]) -> int:
    """Find a column by its exact name, or else by its only other spelling."""
    if name not in names:
        alike = [other for other in names if _fold(other) == _fold(name)]
        name = alike[0] if len(set(alike)) == 1 else name
    require_columns([name], [other for other in names if other])
    return names.index(name)
