"""Read formats that store each column's type: Parquet, Stata, SAS, SPSS and R."""

import warnings
from collections.abc import Mapping
from io import BytesIO
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, quoted, warn
from .cells import Column, convert
from .options import Options, tidy
from .source import check_size

_CELL_BYTES = 8


def read_parquet(raw: bytes, options: Options) -> pd.DataFrame:
    """Read only the columns that are needed, once their unpacked size is known to be safe."""
    from pyarrow import parquet

    file = parquet.ParquetFile(BytesIO(raw))
    stored, meta = file.schema_arrow.names, file.metadata
    needed = _needed([name for name in stored if not name.startswith("__index_level_")], options)
    groups = [meta.row_group(g) for g in range(meta.num_row_groups)]
    chunks = [group.column(j) for group in groups for j in range(group.num_columns)]
    check_size(sum(c.total_uncompressed_size for c in chunks if c.path_in_schema in needed))
    check_size(meta.num_rows * len(needed) * _CELL_BYTES)
    table = file.read(columns=needed)
    frame = table.to_pandas(ignore_metadata=True, integer_object_nulls=True, date_as_object=False)
    return _finish(frame, stored, options)


def read_statistical(raw: bytes, options: Options, kind: str) -> pd.DataFrame:
    """Read a file of Stata, SAS or SPSS. `kind` is the end of pyreadstat's function name."""
    import pyreadstat

    read = getattr(pyreadstat, f"read_{kind}")
    _, meta = read(BytesIO(raw), metadataonly=True, encoding=options.encoding)
    stored = meta.column_names
    needed = _needed(stored, options)
    check_size((meta.number_rows or 0) * len(needed) * _CELL_BYTES)
    frame, meta = read(BytesIO(raw), usecols=needed, encoding=options.encoding)
    kinds = options.kinds([tidy(name) for name in stored])
    for name, labels in meta.variable_value_labels.items():
        if name in frame and kinds.get(stored.index(name)) != "numeric":
            frame[name] = _labelled(frame[name], labels, options)
    return _finish(frame, stored, options)


def read_r(raw: bytes, options: Options) -> pd.DataFrame:
    """Read a data frame from an RDS file or a saved workspace. No R code is run."""
    import rdata

    is_workspace = raw.startswith(b"RD")
    with warnings.catch_warnings():
        # rdata warns of each class that it falls back from, such as a tibble's.
        warnings.simplefilter("ignore")
        parsed = rdata.parser.parse_data(raw, extension=".rda" if is_workspace else ".rds")
        classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": _r_dates, "POSIXct": _r_times}
        converter = rdata.conversion.SimpleConverter(
            classes, default_encoding=options.encoding or parsed.extra.encoding or "utf8"
        )
        # Functions and fitted models in a workspace are left alone: rdata cannot convert them all.
        frames = {}
        node = parsed.object
        while is_workspace and node.tag is not None:
            value, rest = node.value
            if _is_r_data_frame(value, converter):
                frames[str(converter.convert(node.tag))] = converter.convert(value)
            node = rest
        if not is_workspace and _is_r_data_frame(node, converter):
            frames[""] = converter.convert(node)
    if not frames:
        raise DataError("It holds no data frame. In R, save one with saveRDS(as.data.frame(x)).")
    name = options.choose({name: list(x.columns) for name, x in frames.items()}, "data frame")
    return _finish(frames[name], list(frames[name].columns), options)


def _is_r_data_frame(value: Any, converter: Any) -> bool:
    attribute = value.attributes
    while attribute is not None and attribute.tag is not None:
        if converter.convert(attribute.tag) == "class":
            return "data.frame" in converter.convert(attribute.value[0])
        attribute = attribute.value[1]
    return False


def _r_dates(days: Any, attributes: Any) -> Any:
    return _r_times(days * 86_400.0, attributes)


def _r_times(seconds: Any, attributes: Any) -> Any:
    return pd.to_datetime(np.ma.filled(seconds.astype(float), np.nan), unit="s").to_numpy()


def _needed(stored: list[str], options: Options) -> list[str]:
    positions = options.select([tidy(name) for name in stored])
    return [stored[j] for j in sorted(set(positions.values()))]


def _labelled(values: pd.Series, labels: Mapping[Any, str], options: Options) -> pd.Series:
    """Turn codes into a factor if every one has a label of its own."""
    values = values.mask(values.isin(options.missing_codes))
    codes = sorted(values.dropna().unique())
    used = {code: tidy(labels[code]) for code in codes if code in labels}
    if len(set(used.values())) == len(codes):
        return values.map(used).astype(pd.CategoricalDtype(list(used.values())))
    if used:
        warn(
            f"Column {values.name!r} keeps its codes, because not each has a label of its own. "
            f"{quoted(used)} stand for {quoted(used.values())}. Pass na_values= for codes that "
            f"mark missing values, or numeric=[{values.name!r}] if all are real numbers."
        )
    return values


def _finish(frame: pd.DataFrame, stored: list[str], options: Options) -> pd.DataFrame:
    if frame.empty:
        raise DataError(f"It has the column names {quoted(stored)} but no rows.")
    frame = frame.reset_index(drop=True)
    names = [tidy(name) for name in stored]
    kinds = options.kinds(names)
    return pd.DataFrame(
        {
            name: _column(name, frame[stored[j]], kinds.get(j), options)
            for name, j in options.select(names).items()
            if stored[j] in frame
        }
    )


def _column(name: str, values: pd.Series, kind: str | None, options: Options) -> pd.Series:
    held = pd.api.types.infer_dtype(values)
    if held == "decimal":
        values, held = values.astype(float), "floating"
    if held == "date" and kind is None:
        return values.astype("datetime64[s]")
    if held == "boolean":
        return values.astype("boolean" if values.hasnans else bool)
    if kind is None and values.dtype.kind in "iuf" and not (values.abs() >= 2**53).any():
        # Narrow integers would overflow in a formula such as I(age**2).
        values = values.astype(float).mask(values.isin(options.missing_codes))
        return values.astype(np.int64) if (values % 1 == 0).all() else values
    if kind is None and held not in ("string", "integer", "floating", "mixed-integer-float"):
        return values
    column = Column.of(name, values.astype(object), options, range(1, len(values) + 1), "row")
    if kind is None and held == "string":
        # Digits stored as text are codes, unless a word such as NA is what made the column text.
        written = map(tidy, values.dropna().unique())
        kind = "text" if all(cell.isdigit() or not cell for cell in written) else None
    return convert(column, kind, options, "")
