"""Read from a file just the columns that a model uses."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import DataError
from ..formula.parsing import columns_used, parse
from ..tables import read_table
from ..tables.frames import AbsentColumn
from ..tables.options import IfPresent
from ..tables.text.cells import StrayWords

_FACTOR = re.compile(r"\b(?:C|factor|ordered|relevel)\(\s*(`[^`]+`|[\w.]+)\s*[,)]")


def read_data(
    path: Path, formula: str, others: Sequence[str], options: dict[str, Any], period: str = "period"
) -> pd.DataFrame:
    """Read the formula's columns and `others`, but not the `period` that `Surv` makes.

    Without `Surv`, that column is read if it is there, for the hint that the rows may be times to
    an event. `options` are the flags for `read_table`.
    """
    options = options | {"date_format": _date_format(options.get("date_format", []))}
    factors = {name.strip("`") for name in _FACTOR.findall(formula)}
    factors -= set(options.get("numeric", ()))
    made = {period} if parse(formula).surv else set()
    others = others if made else [*others, IfPresent(period)]
    guessed = [name for name in columns_used(formula) if name not in made]
    try:
        return _read(path, [*guessed, *others], factors, options)
    except AbsentColumn as error:
        # Only the file's own names tell whether pi or birth.year is a column.
        settled = [name for name in columns_used(formula, error.present) if name not in made]
        if settled == guessed:
            raise
    return _read(path, [*settled, *others], factors, options)


def _read(
    path: Path, columns: list[str], factors: set[str], options: dict[str, Any]
) -> pd.DataFrame:
    """Read the columns. One that the formula calls a factor may mix numbers and words."""
    columns = list(dict.fromkeys(columns))
    try:
        return read_table(path, columns=columns, **options)
    except DataError as error:
        unreadable = [c for c in columns if isinstance(c, IfPresent) and repr(c) in str(error)]
        if isinstance(error, StrayWords) and error.column in factors:
            text = [*options.get("text", ()), error.column]
            factors = factors - set(text)
            options = options | {"text": text}
        elif unreadable:
            columns = [name for name in columns if name not in unreadable]
        else:
            raise
    return _read(path, columns, factors, options)


def _date_format(given: list[str]) -> str | dict[str, str] | None:
    if all("=" in item for item in given):
        pairs = (item.rpartition("=") for item in given)
        return {name: pattern for name, _, pattern in pairs} or None
    if len(given) > 1:
        raise DataError("With several date formats, write each as COLUMN=FORMAT.")
    return given[0]
