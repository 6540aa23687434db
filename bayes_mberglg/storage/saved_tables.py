"""Columns, indexes and DataFrames in a saved fit, with their exact types."""

import base64
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

from . import scalars
from .netcdf import Reader, Writer

Spec = dict[str, Any]

_MASKED: dict[str, Any] = {
    "b": pd.arrays.BooleanArray,
    "i": pd.arrays.IntegerArray,
    "u": pd.arrays.IntegerArray,
    "f": pd.arrays.FloatingArray,
}


def write_values(writer: Writer, values: Any) -> Spec:
    """Store a Series, flat Index or one-dimensional array, and return its description."""
    dtype = values.dtype
    if isinstance(dtype, np.dtype):
        if dtype.kind in "biufcmM":
            return {"kind": "numpy", "values": writer.array(np.asarray(values))}
        return {"kind": "object", **_write_objects(writer, list(np.asarray(values, dtype=object)))}
    array = getattr(values, "array", values)
    match dtype:
        case pd.CategoricalDtype():
            return {
                "kind": "category",
                "codes": writer.array(array.codes),
                "categories": write_index(writer, dtype.categories),
                "ordered": bool(dtype.ordered),
            }
        case pd.StringDtype():
            codes, distinct = array.factorize()
            return {
                "kind": "string",
                "codes": writer.array(codes),
                "distinct": writer.document(distinct.tolist()),
                "storage": dtype.storage,
                "missing": scalars.encode(dtype.na_value),
            }
        case pd.DatetimeTZDtype():
            utc = writer.array(np.asarray(array.tz_convert(None)))
            return {"kind": "zoned", "utc": utc, "zone": scalars.encode_zone(dtype.tz)}
        case pd.PeriodDtype():
            return {"kind": "period", "ordinals": writer.array(array.asi8), "freq": array.freqstr}
        case pd.IntervalDtype():
            left, right = write_values(writer, array.left), write_values(writer, array.right)
            return {"kind": "interval", "left": left, "right": right, "closed": array.closed}
        case pd.SparseDtype():
            dense = write_values(writer, array.to_dense())
            return {"kind": "sparse", "dense": dense, "fill": scalars.encode(dtype.fill_value)}
        case pd.ArrowDtype():
            import pyarrow as pa

            schema = pa.schema([("values", dtype.pyarrow_dtype)]).serialize()
            items = _write_objects(writer, pa.array(array).to_pylist())
            return {"kind": "arrow", "schema": base64.b64encode(schema).decode(), **items}
    if type(array) in _MASKED.values():
        filled = array.to_numpy(dtype=dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
        return {
            "kind": "masked",
            "values": writer.array(filled),
            "mask": writer.array(array.isna()),
        }
    raise scalars.UnsupportedValue(str(dtype))


def _write_objects(writer: Writer, items: list[Any]) -> Spec:
    """Distinct values and codes. Only text is merged, since 1, 1.0 and True are equal."""
    distinct: list[Any] = []
    seen: dict[Any, int] = {}
    codes = np.empty(len(items), dtype=np.int64)
    for i, item in enumerate(items):
        code = seen.setdefault(item if type(item) is str else id(item), len(distinct))
        if code == len(distinct):
            distinct.append(scalars.encode(item))
        codes[i] = code
    return {"codes": writer.array(codes), "distinct": writer.document(distinct)}


def read_values(reader: Reader, spec: Spec) -> Any:
    """The NumPy or pandas array that `write_values` stored."""
    match spec["kind"]:
        case "numpy":
            return reader.array(spec["values"])
        case "object":
            return _read_objects(reader, spec)
        case "category":
            categories = read_index(reader, spec["categories"])
            dtype = pd.CategoricalDtype(categories, spec["ordered"])
            return pd.Categorical.from_codes(reader.array(spec["codes"]), dtype=dtype)
        case "string":
            return pd.array(_read_objects(reader, spec), dtype=_string_dtype(spec))
        case "zoned":
            utc = pd.DatetimeIndex(reader.array(spec["utc"])).tz_localize("UTC")
            zone = scalars.decode_zone(spec["zone"])
            # By name, so that each pandas uses its own library of zones.
            return utc.tz_convert(getattr(zone, "key", zone)).array
        case "period":
            ordinals = reader.array(spec["ordinals"])
            return pd.PeriodIndex.from_ordinals(ordinals, freq=spec["freq"]).array
        case "interval":
            left, right = read_values(reader, spec["left"]), read_values(reader, spec["right"])
            return pd.arrays.IntervalArray.from_arrays(left, right, spec["closed"])
        case "sparse":
            dense = read_values(reader, spec["dense"])
            return pd.arrays.SparseArray(dense, fill_value=scalars.decode(spec["fill"]))
        case "arrow":
            return _read_arrow(_read_objects(reader, spec).tolist(), spec["schema"])
        case "masked":
            values = reader.array(spec["values"])
            return _MASKED[values.dtype.kind](values, reader.array(spec["mask"]))
    raise ValueError(f"unknown kind of column {spec['kind']!r}")


def _read_objects(reader: Reader, spec: Spec) -> np.ndarray:
    distinct = [scalars.decode(code) for code in reader.document(spec["distinct"])]
    return scalars.objects([*distinct, None])[reader.array(spec["codes"])]


def _string_dtype(spec: Spec) -> Any:
    """The saved string type, or the nearest that this installation has."""
    storage = "pyarrow" if spec["storage"] != "python" and find_spec("pyarrow") else "python"
    if scalars.decode(spec["missing"]) is pd.NA:
        return pd.StringDtype(storage)
    try:
        return pd.StringDtype(storage, na_value=np.nan)
    except TypeError:  # pandas 2.2
        return object


def _read_arrow(items: list[Any], schema: str) -> Any:
    if not find_spec("pyarrow"):
        return pd.array(scalars.objects(items).tolist())
    import pyarrow as pa

    kind = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(schema))).types[0]
    return pd.arrays.ArrowExtensionArray(pa.array(items, type=kind))


def write_index(writer: Writer, index: pd.Index) -> Spec:
    """Store an index with its names."""
    spec: Spec = {"names": [scalars.encode(name) for name in index.names]}
    if isinstance(index, pd.RangeIndex):
        return spec | {"range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.MultiIndex):
        levels = [write_index(writer, level) for level in index.levels]
        return spec | {"levels": levels, "codes": [writer.array(codes) for codes in index.codes]}
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        spec["freq"] = index.freqstr
    return spec | {"values": write_values(writer, index)}


def read_index(reader: Reader, spec: Spec) -> pd.Index:
    """The index that `write_index` stored."""
    names = [scalars.decode(name) for name in spec["names"]]
    if "range" in spec:
        return pd.RangeIndex(*spec["range"], name=names[0])
    if "levels" in spec:
        levels = [read_index(reader, level) for level in spec["levels"]]
        return pd.MultiIndex(levels, [reader.array(codes) for codes in spec["codes"]], names=names)
    values = read_values(reader, spec["values"])
    index = pd.Index(values, dtype=values.dtype, name=names[0], tupleize_cols=False)
    if spec.get("freq"):
        try:
            return type(index)(index, freq=spec["freq"])
        except ValueError:  # A custom calendar has no complete name. The labels are unaffected.
            return index
    return index


def write_frame(writer: Writer, frame: pd.DataFrame) -> tuple[Spec, dict[Any, str]]:
    """Store a frame. Also returns the columns stored as text, with the type that forced it."""
    columns, as_text = [], {}
    for name, values in frame.items():
        try:
            columns.append(write_values(writer, values))
        except scalars.UnsupportedValue as error:
            as_text[name] = str(error)
            columns.append(write_values(writer, values.astype(object).map(str, na_action="ignore")))
    index, names = write_index(writer, frame.index), write_index(writer, frame.columns)
    return {"index": index, "names": names, "columns": columns}, as_text


def read_frame(reader: Reader, spec: Spec) -> pd.DataFrame:
    """The frame that `write_frame` stored."""
    arrays = (read_values(reader, column) for column in spec["columns"])
    frame = pd.DataFrame({i: pd.Series(a, dtype=a.dtype, copy=False) for i, a in enumerate(arrays)})
    frame.index = read_index(reader, spec["index"])
    frame.columns = read_index(reader, spec["names"])
    return frame
