"""The groups of a posterior in a saved fit, laid out so that ArviZ and xarray open them too."""

import re
from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np
import pandas as pd
import xarray as xr

from ..inference.bayes.pointwise import without_pending
from . import saved_tables, scalars
from .netcdf import Reader, Writer
from .saved_tables import Spec

# Names such as "sd(Intercept | site)" are valid. A slash or a space at the end is not.
_NETCDF_NAME = re.compile(r"\w[\w (),.:|\[\]*+-]{0,200}(?<! )")


def write_groups(writer: Writer, groups: Mapping[str, xr.Dataset]) -> list[Spec]:
    """Store each dataset as a top-level netCDF group."""
    if "log_likelihood" in groups:
        groups = {**groups, "log_likelihood": without_pending(groups["log_likelihood"])}
    return [_write_group(writer, name, dataset) for name, dataset in groups.items()]


def _is_netcdf_name(name: Any) -> bool:
    return isinstance(name, str) and bool(_NETCDF_NAME.fullmatch(name)) and name != "mberglg"


def _write_group(writer: Writer, name: str, dataset: xr.Dataset) -> Spec:
    group = writer.file.create_group(writer.prefix + name) if _is_netcdf_name(name) else None
    stacked = {k: v for k, v in dataset.indexes.items() if isinstance(v, pd.MultiIndex)}
    variables = []
    for key, variable in dataset.variables.items():
        if key in stacked and key not in variable.dims:
            continue  # A level of a MultiIndex, which comes back with that index.
        spec: Spec = {
            "name": scalars.encode(key),
            "dims": [scalars.encode(dim) for dim in variable.dims],
            "coordinate": key in dataset.coords,
            "attrs": _attributes(variable.attrs),
        }
        dims = [str(dim) for dim in variable.dims]
        is_public = group is not None and all(map(_is_netcdf_name, (key, *variable.dims)))
        is_label = key in dims and variable.ndim == 1
        if isinstance(variable.dtype, np.dtype) and variable.dtype.kind in "biufcmM":
            if is_public and (is_label or key not in dataset.dims):
                spec["array"] = writer.variable(group, str(key), dims, variable.values)
            else:
                spec["array"] = writer.array(variable.values)
        elif is_label and variable.dtype.kind != "U":
            spec["index"] = saved_tables.write_index(writer, dataset.indexes[key])
        else:
            spec["value"] = writer.document(scalars.encode(variable.values))
        if is_public and is_label and "array" not in spec:
            _write_labels(group, str(key), variable.values)
        variables.append(spec)
    return {"name": name, "attrs": _attributes(dataset.attrs), "variables": variables}


def _write_labels(group: Any, name: str, labels: np.ndarray) -> None:
    """A copy of the labels as netCDF text, for other programs only."""
    if name not in group.dimensions:
        group.dimensions[name] = len(labels)
    texts = [str(x).replace("\0", "").encode("utf-8", "replace").decode() for x in labels]
    group.create_variable(name, (name,), h5py.string_dtype(), data=scalars.objects(texts))


def _attributes(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """Attributes only describe a run, so one of an unknown type is kept as its text."""
    encoded = {}
    for key, value in attributes.items():
        try:
            encoded[str(key)] = scalars.encode(value)
        except scalars.UnsupportedValue:
            encoded[str(key)] = str(value)
    return encoded


def read_groups(reader: Reader, specs: list[Spec]) -> dict[str, xr.Dataset]:
    """The datasets that `write_groups` stored."""
    return {spec["name"]: _read_group(reader, spec) for spec in specs}


def _read_group(reader: Reader, group: Spec) -> xr.Dataset:
    data: dict[Any, Any] = {}
    coords: dict[Any, Any] = {}
    stacked = []
    for spec in group["variables"]:
        name = scalars.decode(spec["name"])
        dims = [scalars.decode(dim) for dim in spec["dims"]]
        if "array" in spec:
            values = reader.array(spec["array"])
        elif "index" in spec:
            values = saved_tables.read_index(reader, spec["index"])
        else:
            values = scalars.decode(reader.document(spec["value"]))
        if isinstance(values, pd.MultiIndex):
            stacked.append(xr.Coordinates.from_pandas_multiindex(values, name))
        else:
            (coords if spec["coordinate"] else data)[name] = (dims, values, _decoded(spec["attrs"]))
    dataset = xr.Dataset(data, coords, _decoded(group["attrs"]))
    for coordinates in stacked:
        dataset = dataset.assign_coords(coordinates)
    return dataset


def _decoded(attributes: dict[str, Any]) -> dict[str, Any]:
    return {key: scalars.decode(value) for key, value in attributes.items()}
