"""Convert the columns of an R data frame, each according to its class."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from ...errors import quoted
from .. import dates
from ..options import Kind, Options
from .typed import Stored, Unreadable, labelled

_LATIN1, _UTF8 = 1 << 2, 1 << 3
# Classes that add nothing to the meaning of the stored values.
_PLAIN = {
    "AsIs", "array", "basis", "bs", "character", "double", "integer", "labelled", "list", "logical",
    "matrix", "ns", "numeric", "poly", "Surv", "table", "ts", "vctrs_list_of", "vctrs_vctr",
}  # fmt: skip
_LABELLED = {"haven_labelled", "haven_labelled_spss", "labelled_spss"}
_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
_CONVERT = "In R, convert it to numbers, text, a factor or dates"


@dataclass(frozen=True)
class Node:
    """One parsed R object. `encoding` is that of the strings which do not state their own."""

    parsed: Any
    encoding: str

    @property
    def type(self) -> str:
        """How it is stored: LGL, INT, REAL, STR, VEC (a list) and so on."""
        return self.parsed.info.type.name

    @cached_property
    def attributes(self) -> dict[str, "Node"]:
        """Its attributes by name."""
        return Node(self.parsed.attributes, self.encoding).pairs()

    @property
    def classes(self) -> list[str]:
        """Its class attribute."""
        return self.strings("class")

    def pairs(self) -> dict[str, "Node"]:
        """The entries of a pair list by name."""
        entries = {}
        link = self.parsed
        while link is not None and link.tag is not None:
            symbol = link.tag.referenced_object or link.tag
            value, link = link.value
            entries[self._text(symbol.value, "replace")] = Node(value, self.encoding)
        return entries

    def items(self) -> list["Node"]:
        """The entries of a list."""
        return [Node(item, self.encoding) for item in self.parsed.value]

    def strings(self, attribute: str) -> list[Any]:
        """An attribute's text, or nothing if it is absent."""
        node = self.attributes.get(attribute)
        return node.values().tolist() if node and node.type == "STR" else []

    def values(self) -> np.ndarray:
        """The stored values, with NaN or None for NA."""
        value = self.parsed.value
        if self.type == "STR":
            return np.array([self._text(item) for item in value], dtype=object)
        if self.type == "LGL" and np.ma.is_masked(value):
            return np.where(value.mask, np.array(None), value.data)
        if self.type == "LGL":
            return np.asarray(value)
        if self.type in ("INT", "REAL"):
            # haven's tagged NAs are signalling NaNs, on which arithmetic would warn.
            numbers = np.ma.filled(value.astype(float), np.nan)
            return np.where(np.isnan(numbers), np.nan, numbers)
        kind = {"CPLX": "complex numbers", "RAW": "raw bytes"}.get(self.type, "R objects")
        raise Unreadable(f"it holds {kind}. {_CONVERT}")

    def _text(self, item: Any, errors: str = "strict") -> Any:
        if item.value is None:
            return None
        flags = item.info.gp
        unless_utf8 = "cp1252" if flags & _LATIN1 else self.encoding
        encoding = "utf8" if flags & _UTF8 else unless_utf8
        try:
            return item.value.decode(encoding, errors)
        except UnicodeDecodeError:
            raise Unreadable(
                f"{item.value[:40]!r} is not {encoding} text. Name the code page, as in "
                "encoding='cp1252'"
            ) from None


def columns_of(frame: Node, options: Options, prefix: str = "") -> Iterator[Stored]:
    """List the columns. Those of a matrix or an inner data frame are named as R prints them."""
    for k, (name, node) in enumerate(zip(frame.strings("names"), frame.items(), strict=False), 1):
        name = prefix + (name or f"column_{k}")
        shape = node.attributes["dim"].values().tolist() if "dim" in node.attributes else []
        if "data.frame" in node.classes:
            yield from columns_of(node, options, f"{name}.")
        elif len(shape) > 2 and np.prod(shape[1:]) != 1:
            yield name, _refuse_array
        elif len(shape) == 2 and shape[1] != 1:
            for j, part in enumerate(_matrix_names(node, int(shape[1]))):
                rows = slice(j * int(shape[0]), (j + 1) * int(shape[0]))
                yield f"{name}.{part}", partial(_part, name, node, options, rows)
        else:
            yield name, partial(_convert, name, node, options)


def _refuse_array(kind: Kind) -> pd.Series:
    raise Unreadable("it is an array of three or more dimensions. In R, split it into columns")


def _matrix_names(matrix: Node, count: int) -> list[str]:
    names = matrix.attributes["dimnames"].items()[1] if "dimnames" in matrix.attributes else None
    given = names.values() if names and names.type == "STR" else [""] * count
    return [name or str(j) for j, name in enumerate(given, 1)]


def _part(name: str, matrix: Node, options: Options, rows: slice, kind: Kind) -> pd.Series:
    return _convert(name, matrix, options, kind).iloc[rows]


def _convert(name: str, node: Node, options: Options, kind: Kind) -> pd.Series:
    classes = set(node.classes)
    if "factor" in classes:
        return _factor(node)
    if "Date" in classes:
        return dates.from_days(node.values(), "1970-01-01")
    if "POSIXct" in classes:
        return _instants(node)
    if "POSIXlt" in classes:
        return _clock_times(node)
    if classes & {"difftime", "ITime", "Duration"}:
        unit = _SECONDS[(node.strings("units") or ["secs"])[0]]
        values = node.values()
        return pd.Series(values) if kind == "numeric" else dates.durations(values * unit)
    if classes - _PLAIN == {"integer64"}:
        whole = node.parsed.value.view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
    if classes & _LABELLED or ("labelled" in classes and "labels" in node.attributes):
        return _haven(name, node, options, kind)
    if classes - _PLAIN and node.type != "STR":
        raise Unreadable(f"its R class {quoted(node.classes)} is not known. {_CONVERT}")
    return _list(node) if node.type == "VEC" else pd.Series(node.values())


def _factor(node: Node) -> pd.Series:
    merged, levels = pd.factorize(np.array(node.strings("levels"), dtype=object))
    codes = np.append(-1, merged)[np.nan_to_num(node.values()).astype(int)]
    return pd.Series(pd.Categorical.from_codes(codes, list(levels), "ordered" in node.classes))


def _haven(name: str, node: Node, options: Options, kind: Kind) -> pd.Series:
    """Apply the value labels and declared missing values that haven keeps from SPSS and Stata."""
    values = pd.Series(node.values(), name=name)
    attributes = node.attributes
    if "na_values" in attributes:
        values = values.mask(values.isin(attributes["na_values"].values()))
    if "na_range" in attributes:
        values = values.mask(values.between(*attributes["na_range"].values()))
    if "labels" not in attributes:
        return values
    codes = attributes["labels"]
    labels = dict(zip(codes.values(), codes.strings("names"), strict=False))
    return labelled(values, labels, options, kind)


def _list(node: Node) -> pd.Series:
    """Read a list that holds one plain value, or none, in each row."""
    items = node.items()
    cells = [np.empty(0) if item.type == "NILVALUE" else item.values() for item in items]
    if any(len(cell) > 1 for cell in cells) or any(item.classes for item in items):
        raise Unreadable(f"it is a list with more than a plain value in a row. {_CONVERT}")
    return pd.Series([cell[0] if len(cell) else None for cell in cells], dtype=object)


def _zone(node: Node) -> str:
    return (node.strings("tzone") or [""])[0] or ""


def _instants(node: Node) -> pd.Series:
    """Times without a zone of their own are shown, as in R, by this computer's clock."""
    from dateutil.tz import tzlocal

    zone = _zone(node)
    times = dates.from_seconds(node.values(), "1970-01-01")
    if zone in ("UTC", "GMT"):
        return times
    times = times.dt.tz_localize("UTC")
    if zone:
        return times.dt.tz_convert(_known(zone))
    return times.dt.tz_convert(tzlocal()).dt.tz_localize(None)


def _clock_times(node: Node) -> pd.Series:
    fields = dict(zip(node.strings("names"), node.items(), strict=True))
    year, month, day, hour, minute, second, summer = np.broadcast_arrays(
        *(fields[key].values() for key in ("year", "mon", "mday", "hour", "min", "sec", "isdst"))
    )
    times = dates.from_months(12 * year + month, "1900-01") + dates.durations(
        86_400 * (day - 1) + 3600 * hour + 60 * minute + second
    )
    if (zone := _zone(node)) in ("", "UTC", "GMT"):
        return times
    return times.dt.tz_localize(_known(zone), ambiguous=summer > 0, nonexistent="shift_forward")


def _known(zone: str) -> str:
    try:
        ZoneInfo(zone)
    except (KeyError, OSError, ValueError):
        raise Unreadable(
            f"its time zone {zone!r} is not known. In R, give it one of OlsonNames()"
        ) from None
    return zone
