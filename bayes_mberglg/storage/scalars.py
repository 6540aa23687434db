"""Single Python values as JSON and back. Only the types listed here are ever constructed."""

import base64
import datetime as dt
import math
import re
from decimal import Decimal
from fractions import Fraction
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

_AS_TEXT: dict[str, Any] = {"complex": complex, "decimal": Decimal, "float": float, "uuid": UUID}
_CONTAINERS: dict[str, Any] = {"list": list, "tuple": tuple, "set": set, "frozenset": frozenset}


class UnsupportedValue(TypeError):
    """A value of a type that the format cannot hold."""


def encode(value: Any) -> Any:
    """JSON's own null, booleans, numbers and strings as they are, and otherwise [tag, ...]."""
    kind = type(value)
    if value is None or kind in (bool, int, str) or (kind is float and math.isfinite(value)):
        return value
    if value is pd.NA or value is pd.NaT:
        return ["NA" if value is pd.NA else "NaT"]
    if isinstance(value, np.generic | np.ndarray):
        return _encode_numpy(value)
    for tag, known in _AS_TEXT.items():
        if kind is known:
            return [tag, str(value)]
    for tag, known in _CONTAINERS.items():
        if isinstance(value, known):
            return [tag, *map(encode, value)]
    match value:
        case dict():
            return ["dict", *([encode(k), encode(v)] for k, v in value.items())]
        case bytes():
            return ["bytes", base64.b64encode(value).decode()]
        case Fraction():
            return ["fraction", value.numerator, value.denominator]
        case pd.Timestamp():
            return ["timestamp", encode(value.asm8), encode_zone(value.tzinfo)]
        case pd.Timedelta():
            return ["duration", encode(value.asm8)]
        case pd.Period():
            return ["period", value.ordinal, value.freqstr]
        case pd.Interval():
            return ["interval", encode(value.left), encode(value.right), value.closed]
        case dt.datetime() | dt.time():
            tag = "time" if isinstance(value, dt.time) else "datetime"
            zone = encode_zone(value.tzinfo)
            return [tag, value.replace(tzinfo=None).isoformat(), zone, value.fold]
        case dt.date():
            return ["date", value.isoformat()]
        case dt.timedelta():
            return ["timedelta", value.days, value.seconds, value.microseconds]
    raise UnsupportedValue(kind.__name__)


def _encode_numpy(value: Any) -> list[Any]:
    array = np.asarray(value)
    if array.dtype.kind == "V" or array.dtype.char in "gG":
        raise UnsupportedValue(str(array.dtype))
    items = array.astype(np.int64) if array.dtype.kind in "mM" else array
    shape = None if isinstance(value, np.generic) else list(array.shape)
    dtype = array.dtype.kind if array.dtype.kind in "OSTU" else array.dtype.name
    return ["numpy", dtype, shape, *map(encode, items.ravel().tolist())]


def decode(code: Any) -> Any:
    """The inverse of `encode`."""
    if not isinstance(code, list):
        return code
    tag, *parts = code
    if tag in _AS_TEXT:
        return _AS_TEXT[tag](parts[0])
    if tag in _CONTAINERS:
        return _CONTAINERS[tag](map(decode, parts))
    match code:
        case ["NA"]:
            return pd.NA
        case ["NaT"]:
            return pd.NaT
        case ["numpy", dtype, shape, *items]:
            array = objects([decode(item) for item in items])
            if dtype not in ("O", "S", "T", "U") and plain_dtype(dtype).kind in "mM":
                array = array.astype(np.int64)
            array = array.astype(dtype)
            return array[0] if shape is None else array.reshape(shape)
        case ["dict", *pairs]:
            return {decode(key): decode(item) for key, item in pairs}
        case ["bytes", text]:
            return base64.b64decode(text)
        case ["fraction", int(numerator), int(denominator)]:
            return Fraction(numerator, denominator)
        case ["timestamp", moment, zone]:
            stamp = pd.Timestamp(decode(moment))
            return stamp if zone is None else stamp.tz_localize("UTC").tz_convert(decode_zone(zone))
        case ["duration", length]:
            return pd.Timedelta(decode(length))
        case ["period", ordinal, frequency]:
            return pd.Period(ordinal=ordinal, freq=frequency)
        case ["interval", left, right, closed]:
            return pd.Interval(decode(left), decode(right), closed)
        case ["datetime", text, zone, fold]:
            return dt.datetime.fromisoformat(text).replace(tzinfo=decode_zone(zone), fold=fold)
        case ["time", text, zone, fold]:
            return dt.time.fromisoformat(text).replace(tzinfo=decode_zone(zone), fold=fold)
        case ["date", text]:
            return dt.date.fromisoformat(text)
        case ["timedelta", days, seconds, microseconds]:
            return dt.timedelta(days, seconds, microseconds)
    raise ValueError(f"unknown kind of value {tag!r}")


def objects(items: list[Any]) -> np.ndarray:
    """A one-dimensional object array, even of tuples."""
    return np.fromiter(items, dtype=object, count=len(items))


def plain_dtype(name: str) -> np.dtype:
    """A NumPy type of booleans, numbers or times, by name."""
    dtype = np.dtype(name)
    if dtype.kind not in "biufcmM":
        raise ValueError(f"unknown type {name!r}")
    return dtype


def encode_zone(zone: Any) -> str | float | None:
    """A time zone's IANA name, or else its fixed offset in seconds."""
    if zone is None:
        return None
    from_file = re.search(r"zoneinfo/(.+)", getattr(zone, "_filename", ""))  # dateutil
    name = getattr(zone, "key", None) or getattr(zone, "zone", None) or (from_file and from_file[1])
    if name:
        return name
    if zone.utcoffset(None) is None:
        raise UnsupportedValue(f"time zone {zone!r}")
    return zone.utcoffset(None).total_seconds()


def decode_zone(code: str | float | None) -> dt.tzinfo | None:
    """The inverse of `encode_zone`."""
    if code is None:
        return None
    return ZoneInfo(code) if isinstance(code, str) else dt.timezone(dt.timedelta(seconds=code))
