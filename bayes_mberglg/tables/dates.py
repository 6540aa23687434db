"""Make dates and durations from counts since an origin, and from text in a stated format."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd

ISO, EXCEL = "ISO", "Excel"
_EXCEL_ORIGIN = datetime(1899, 12, 30)
_FIRST_TRUE_SERIAL = 61  # Excel counts a 29 February 1900, which there never was.
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


def from_days(days: np.ndarray, origin: str) -> pd.Series:
    """Dates from days since `origin`."""
    return pd.Series(np.datetime64(origin, "s") + _counts(days * 86_400, "s"))


def from_seconds(seconds: np.ndarray, origin: str) -> pd.Series:
    """Times from seconds since `origin`."""
    return np.datetime64(origin, "us") + durations(seconds)


def from_months(months: np.ndarray, origin: str) -> pd.Series:
    """The first day of each month, counted from `origin`."""
    return pd.Series((np.datetime64(origin, "M") + _counts(months, "M")).astype("datetime64[s]"))


def durations(seconds: np.ndarray) -> pd.Series:
    """Lengths of time, to the microsecond."""
    finite = np.where(np.isfinite(seconds), seconds, np.nan)
    whole = np.floor(finite)
    return pd.Series(_counts(whole * 1e6, "us") + _counts((finite - whole) * 1e6, "us"))


def _counts(numbers: np.ndarray, unit: str) -> np.ndarray:
    present = np.isfinite(numbers)
    if (np.abs(numbers[present]) >= 2**62).any():
        raise OverflowError("a value is too large to be a date or a time")
    counts = np.where(present, np.round(numbers), 0).astype(np.int64).astype(f"m8[{unit}]")
    counts[~present] = "NaT"
    return counts


@dataclass(frozen=True)
class DateFormat:
    """How dates are written: the codes of `datetime.strptime`, "ISO", or "Excel" for serials."""

    pattern: str

    def __post_init__(self) -> None:
        if self.pattern not in (ISO, EXCEL) and not re.search("%[YyG]", str(self.pattern)):
            raise ValueError(
                "A date format needs codes such as '%d/%m/%Y', with a year among them, or the "
                f"word 'ISO' or 'Excel', not {self.pattern!r}."
            )

    def read(self, cell: Any) -> datetime | None:
        """The cell's date, or None if it is not written in this way."""
        if isinstance(cell, datetime):
            return cell
        text = re.sub(r"^(\d+)\.0$", r"\1", str(cell))
        try:
            if self.pattern == ISO:
                return datetime.fromisoformat(text) if _ISO_DATE.match(text) else None
            if self.pattern == EXCEL:
                days = float(text.replace(",", "."))
                since = timedelta(seconds=round(days * 86_400))
                return _EXCEL_ORIGIN + since if days >= _FIRST_TRUE_SERIAL else None
            value = datetime.strptime(text, self.pattern)
        except (ValueError, OverflowError):
            return None
        # Without separators, 2020111 could be in January or in November.
        return None if text.isdigit() and value.strftime(self.pattern) != text else value

    def suits(self, cells: Sequence[Any]) -> bool:
        """Whether most cells are dates of this format, or look like those that are."""
        shapes = [re.sub(r"\d+", "0", str(cell)) for cell in cells]
        is_date = [self.read(cell) is not None for cell in cells]
        if all(isinstance(cell, int | float) or str(cell).isdigit() for cell in cells):
            return bool(cells) and all(is_date)
        dated = {shape for shape, yes in zip(shapes, is_date, strict=True) if yes}
        return sum(shape in dated for shape in shapes) > len(cells) / 2
