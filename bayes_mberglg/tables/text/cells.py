"""Decide whether cells are numbers, booleans, dates or labels, or say why that is unclear."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from ...errors import DataError
from ..dates import ISO, DateFormat
from ..numbers import Number, is_number, parse
from ..options import Kind, Options, tidy
from .bands import is_banded

MISSING_WORDS = frozenset(
    {".", "NA", "na", "N/A", "n/a", "<NA>", "NaN", "nan", "NAN", "NULL", "null", "\\N"}
    | {"#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!"}
)
UNCALCULATED = "=\N{HORIZONTAL ELLIPSIS}"  # stands for a formula whose result is not in the file
_TYPED = (int, float, datetime)
_ANSWERS = {"yes", "no", "y", "n", "true", "false"}
_ZERO_PADDED = re.compile(r"[+-]?0\d")
_NUMBERED = re.compile(r"\d+[.,][1-9]\d*")
_LIKE_DATE = re.compile(r"\d{1,4}([-/. ])\w{1,9}\1\d{1,4}")
_SYMBOLS = "%$€£¥ \u00a0"
_MOST_LABELS_WITH_SYMBOLS = 10
_EXACT_IN_FLOAT = 2**53
_NO_BREAK = str.maketrans("\u00a0\u202f\u2007", "   ")


class StrayWords(DataError):
    """A column of numbers holds something else too."""

    def __init__(self, message: str, column: str = "") -> None:
        super().__init__(message)
        self.column = column


@dataclass(frozen=True)
class CellColumn:
    """A column's distinct cells, with -1 in `codes` for each missing one."""

    name: str
    cells: list[Any]
    codes: np.ndarray
    places: Sequence[int]
    place_word: str

    @classmethod
    def of(
        cls, name: str, cells: Any, options: Options, places: Sequence[int], place_word: str
    ) -> "CellColumn":
        """Tidy the cells. `places` numbers them for messages, as lines or rows."""
        codes, distinct = pd.factorize(np.asarray(cells, dtype=object))
        tidied = [cell if isinstance(cell, _TYPED) else tidy(cell) for cell in distinct]
        present = [None if options.is_missing(cell) else cell for cell in _one_space(tidied)]
        if present == distinct.tolist():
            return cls(name, present, codes, places, place_word)
        merged, distinct = pd.factorize(np.array([*present, None], dtype=object))
        return cls(name, list(distinct), merged[codes], places, place_word)

    @property
    def counts(self) -> np.ndarray:
        """How often each distinct cell occurs."""
        return np.bincount(self.codes[self.codes >= 0], minlength=len(self.cells))

    def place(self, k: int) -> int:
        """Where distinct cell k first stands."""
        return self.places[int(np.argmax(self.codes == k))]

    def show(self, k: int) -> str:
        """Quote distinct cell k with the place where it first stands."""
        return f"{str(self.cells[k])[:60]!r} ({self.place_word} {self.place(k)})"

    def expand(self, values: Any) -> pd.Series:
        """Put one value for each distinct cell back in the rows."""
        return pd.Series(pd.api.extensions.take(values, self.codes, allow_fill=True))

    def as_text(self) -> pd.Series:
        """The cells as labels."""
        return self.expand(np.array([str(cell) for cell in self.cells], dtype=object))


def _one_space(cells: list[Any]) -> list[Any]:
    """Spell a label with an ordinary space if it occurs both so and with a no-break space."""
    known = set(cells)
    plain = (c.translate(_NO_BREAK) if isinstance(c, str) and not c.isascii() else c for c in cells)
    return [new if new in known else old for old, new in zip(cells, plain, strict=True)]


def convert(column: CellColumn, kind: Kind, options: Options, usual_mark: str | None) -> pd.Series:
    """Give a column its type.

    `kind` is what the user said it holds, if anything.
    `usual_mark` settles cells such as 1.234. It is the decimal mark that the rest of the file
    shows, "" if it shows none, and None if there is reason to doubt even a point.
    """
    if UNCALCULATED in column.cells:
        raise DataError(
            f"Column {column.name!r} has formulas whose results are not in the file, first in row "
            f"{column.place(column.cells.index(UNCALCULATED))}. Open the workbook in a spreadsheet "
            "program, recalculate it and save it."
        )
    if kind == "text":
        return column.as_text()
    if date_format := _date_format(column, kind, options):
        return _dates(column, date_format)
    values = _readings(column, options.decimal, usual_mark)
    numbers = [value for value in values if value is not None]
    if len(numbers) < len(values):
        if kind == "numeric" or not is_banded(column.cells):
            _refuse_stray_words(column, values, always=kind == "numeric")
        return _labels(column)
    if kind != "numeric":
        _refuse_merging_labels(column, numbers)
    return _numbers(column, numbers, kind)


def _date_format(column: CellColumn, kind: Kind, options: Options) -> DateFormat | None:
    """The format in which to read the column's text as dates, if it holds dates."""
    if isinstance(kind, DateFormat):
        return kind
    if kind is None and options.date_format and options.date_format.suits(column.cells):
        return options.date_format
    # A spreadsheet turns the dates that it recognises into date cells, and leaves the others.
    others = [cell for cell in column.cells if not isinstance(cell, datetime)]
    like_dates = all(isinstance(cell, str) and _LIKE_DATE.match(cell) for cell in others)
    if len(others) < len(column.cells) and like_dates:
        return DateFormat(ISO)
    return None


def _dates(column: CellColumn, date_format: DateFormat) -> pd.Series:
    values = [date_format.read(cell) for cell in column.cells]
    if None in values:
        k = values.index(None)
        raise DataError(
            f"In column {column.name!r}, {column.show(k)} is not a date in the format "
            f"{date_format.pattern!r}. Correct it, state the format with date_format=, or pass "
            f"na_values=[{str(column.cells[k])[:60]!r}] if it marks a missing value."
        )
    offsets = {value.utcoffset() for value in values if value}
    if None in offsets and len(offsets) > 1:
        raise DataError(
            f"In column {column.name!r}, only some times have a time zone. Write them in one way."
        )
    return column.expand(pd.to_datetime(values, utc=len(offsets) > 1).array)


def _readings(
    column: CellColumn, decimal: str | None, usual_mark: str | None
) -> list[Number | None]:
    """Read the cells with the decimal mark that makes numbers of the most."""
    point = [parse(cell, decimal or ".") for cell in column.cells]
    if decimal:
        return point
    if None not in point and any(parse(cell, ",") is None for cell in column.cells):
        return point
    comma = [parse(cell, ",") for cell in column.cells]
    if point.count(None) != comma.count(None):
        return min(point, comma, key=lambda values: values.count(None))
    if point == comma or None in point:
        return point
    k = next(k for k in range(len(point)) if point[k] != comma[k])
    if usual_mark == ",":
        return comma
    if usual_mark == "." or (usual_mark == "" and "," not in column.cells[k]):
        return point
    raise DataError(
        f"In column {column.name!r}, {column.show(k)} could be {point[k]:g} or {comma[k]:g}. "
        "Give the decimal mark with decimal='.' or decimal=','."
    )


def _refuse_stray_words(column: CellColumn, values: list[Number | None], always: bool) -> None:
    is_word = np.array([value is None for value in values])
    counts = column.counts
    k = int(np.argmax(is_word))
    as_labels = f"If the column holds labels, pass text=[{column.name!r}]."
    if always or counts[is_word].sum() <= counts.sum() / 2 or is_word.mean() < 0.5:
        others = counts[is_word].sum() - 1
        if is_number(column.cells[k]):
            cause, remedy = "has another decimal mark", "Write all its numbers in one way."
        else:
            cause = "is not a number"
            remedy = (
                f"Correct it, or pass na_values=[{str(column.cells[k])[:60]!r}] if it marks a "
                "missing value."
            )
            if not others and column.place_word == "line":
                remedy += f" If the line is not data, pass skip_lines=[{column.place(k)}]."
        more = f" It is the first of {others + 1:,} such cells." if others else ""
        raise StrayWords(
            f"Column {column.name!r} holds numbers, but {column.show(k)} {cause}.{more} "
            f"{remedy} {as_labels}",
            column.name,
        )
    if len(values) > _MOST_LABELS_WITH_SYMBOLS and all(
        is_number(str(cell).strip(_SYMBOLS)) for cell in column.cells
    ):
        raise DataError(
            f"Column {column.name!r} holds numbers with a symbol, such as {column.show(k)}. "
            f"Save them as plain numbers. {as_labels}"
        )


def _refuse_merging_labels(column: CellColumn, numbers: list[Number]) -> None:
    """Refuse 01 beside 1, and 2.1 beside 2.10 where every cell looks like a numbered item."""
    if len(set(numbers)) == len(numbers):
        return
    texts = [str(cell) for cell in column.cells]
    numbered = all(_NUMBERED.fullmatch(text) for text in texts)
    first: dict[Number, int] = {}
    for k, number in enumerate(numbers):
        j = first.setdefault(number, k)
        padded = _ZERO_PADDED.match(texts[j]) or _ZERO_PADDED.match(texts[k])
        if texts[j] != texts[k] and (padded or numbered):
            raise DataError(
                f"Column {column.name!r} holds {column.show(j)} and {column.show(k)}, which are "
                f"one number but two labels. Pass text=[{column.name!r}] to keep them apart, or "
                f"numeric=[{column.name!r}] if they are the same."
            )


def _numbers(column: CellColumn, numbers: list[Number], kind: Kind) -> pd.Series:
    floats = np.array(numbers, dtype=float)
    if (np.abs(floats) < _EXACT_IN_FLOAT).all():
        whole = len(floats) > 0 and (floats == np.round(floats)).all()
        return column.expand(floats.astype(np.int64) if whole else floats)
    if kind == "numeric" or not all(isinstance(number, int) for number in numbers):
        return column.expand(floats)
    # Identifiers this long would merge as floats.
    fits = all(abs(number) < 2**63 for number in numbers)
    return column.expand(pd.array(numbers, dtype="Int64")) if fits else column.as_text()


def _labels(column: CellColumn) -> pd.Series:
    texts = [str(cell) for cell in column.cells]
    keys = [
        " ".join(unicodedata.normalize("NFKC", t).casefold().split()).rstrip(".") for t in texts
    ]
    if set(keys) <= {"true", "false"}:
        truths = column.expand(pd.array([key == "true" for key in keys], dtype="boolean"))
        return truths if truths.hasnans else truths.astype(bool)
    counts = column.counts
    usual: dict[str, int] = {}
    for k in np.argsort(-counts, kind="stable"):
        j = usual.setdefault(keys[k], k)
        if keys[k] in _ANSWERS:
            texts[k] = texts[j]
        elif texts[j] != texts[k] and counts[counts > 1].sum() > counts.sum() / 2:
            raise DataError(
                f"Column {column.name!r} holds {column.show(j)} and {column.show(k)}, which look "
                f"like one label. Spell them alike, or pass text=[{column.name!r}] if they differ."
            )
    return column.expand(np.array(texts, dtype=object))
