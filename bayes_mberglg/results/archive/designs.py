"""A Design in a saved fit.

The file holds both the table and the arrays. Loading learns the encoding from the table again,
and checks that it reproduces the arrays, so the format does not depend on any library's state.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...core.grouping import Grouping
from ...design import Design, columns
from ...design.build import learn, used_functions
from ...design.encoder import Encoder
from ...design.formula import parse
from ...errors import DataError, Diagnosis, quoted, warn
from . import scalars, tables
from .netcdf import Reader, Writer
from .tables import Spec

_ARRAYS = ("X", "offset", "y", "trials", "weights", "kept")
_TEXTS = ("response_name", "event", "formula")


def write_diagnoses(diagnoses: Iterable[Diagnosis]) -> list[Spec]:
    """Diagnoses as JSON."""
    return [{"name": d.name, "message": d.message, "parameters": d.parameters} for d in diagnoses]


def read_diagnoses(specs: list[Spec]) -> tuple[Diagnosis, ...]:
    """The inverse of `write_diagnoses`."""
    return tuple(Diagnosis(d["name"], d["message"], tuple(d["parameters"])) for d in specs)


def write_design(writer: Writer, design: Design) -> Spec:
    """Store a design, and return its description."""
    frame, as_text = tables.write_frame(writer, design.frame)
    if as_text:
        needed = {n for e in parse(design.formula).expressions for n in e.names}
        for name in as_text.keys() & needed:
            raise scalars.UnsupportedValue(f"{as_text[name]} in the column {name!r}")
        warn(
            f"The file cannot hold values of the type {quoted(set(as_text.values()))}, so "
            f"{quoted(as_text)} was saved as text. The model does not use it."
        )
    return {
        **{name: getattr(design, name) for name in _TEXTS},
        "arrays": {name: writer.array(getattr(design, name), name) for name in _ARRAYS},
        "terms": design.terms,
        "groupings": [_write_grouping(writer, grouping) for grouping in design.groupings],
        "full_index": tables.write_index(writer, design.full_index),
        "frame": frame,
        "notes": write_diagnoses(design.notes),
        "encoder": design.encoder and _describe(design.encoder, design.frame),
    }


def _write_grouping(writer: Writer, grouping: Grouping) -> Spec:
    return {
        "name": grouping.name,
        "codes": writer.array(grouping.codes, "cluster"),
        "labels": tables.write_index(writer, grouping.labels),
        "columns": grouping.columns,
        "Z": writer.array(grouping.Z, "Z"),
        "terms": grouping.terms,
    }


def _read_groupings(reader: Reader, spec: Spec) -> tuple[Grouping, ...]:
    if "groupings" not in spec:  # Format 1 has one intercept at most.
        name, codes = spec["cluster_name"], reader.array(spec["arrays"]["cluster"])
        labels = tables.read_index(reader, spec["cluster_labels"])
        return () if name is None else (Grouping.intercepts(name, codes, labels),)
    return tuple(
        Grouping(
            name=g["name"],
            codes=reader.array(g["codes"]),
            labels=tables.read_index(reader, g["labels"]),
            columns=tuple(g["columns"]),
            Z=reader.array(g["Z"]),
            terms=tuple(map(tuple, g["terms"])),
        )
        for g in spec["groupings"]
    )


def _describe(encoder: Encoder, frame: pd.DataFrame) -> Spec:
    calls = {call for expression in encoder.formula.expressions for call in expression.calls}
    return {
        "has_counts": encoder.coding is None,
        "event": encoder.coding and scalars.encode(encoder.coding.event),
        "trials": encoder.trials,
        "functions": sorted(n for n in encoder.functions if n in calls or n not in frame.columns),
    }


def read_design(reader: Reader, spec: Spec, functions: Mapping[str, Any] | None) -> Design:
    """The design that `write_design` stored."""
    arrays: dict[str, Any] = {name: reader.array(spec["arrays"][name]) for name in _ARRAYS}
    frame, terms = tables.read_frame(reader, spec["frame"]), tuple(spec["terms"])
    groupings = _read_groupings(reader, spec)
    full_index = tables.read_index(reader, spec["full_index"])
    clusters = len(groupings[0].labels) if groupings else len(frame)
    _check_arrays(arrays, len(frame), len(terms), clusters, len(full_index))
    for grouping in groupings:
        _check_grouping(grouping, len(frame))
    return Design(
        **arrays,
        **{name: spec[name] for name in _TEXTS},
        terms=terms,
        groupings=groupings,
        full_index=full_index,
        frame=frame,
        notes=read_diagnoses(spec["notes"]),
        encoder=spec["encoder"] and _relearn(spec, frame, arrays, groupings, functions or {}),
    )


def _check_arrays(arrays: dict[str, Any], n: int, p: int, clusters: int, full: int) -> None:
    """Compiled code trusts these shapes, types and ranges."""
    shapes = {"X": (n, p), "weights": (clusters,), "kept": (full,)}
    types = {"kept": bool}
    for name, array in arrays.items():
        fits = array.shape == shapes.get(name, (n,)) and array.dtype == types.get(name, float)
        if not (fits and np.isfinite(array).all()):
            raise ValueError(f"the array {name} does not fit the table")
    if not (
        arrays["kept"].sum() == n and ((arrays["y"] >= 0) & (arrays["y"] <= arrays["trials"])).all()
    ):
        raise ValueError("its arrays contradict each other")


def _check_grouping(grouping: Grouping, n: int) -> None:
    codes, Z, q = grouping.codes, grouping.Z, len(grouping.columns)
    if not (
        (codes.shape, codes.dtype, Z.shape, Z.dtype) == ((n,), np.int64, (n, q), float)
        and np.isfinite(Z).all()
        and np.array_equal(np.unique(codes), np.arange(len(grouping.labels)))
        and sorted(j for term in grouping.terms for j in term) == list(range(q))
    ):
        raise ValueError("its arrays contradict each other")


def _relearn(
    spec: Spec,
    frame: pd.DataFrame,
    arrays: dict[str, Any],
    groupings: tuple[Grouping, ...],
    functions: Mapping[str, Any],
) -> Encoder:
    formula, settings = parse(spec["formula"]), spec["encoder"]
    if absent := [name for name in settings["functions"] if name not in functions]:
        raise DataError(
            f"The saved formula {formula.text!r} uses {quoted(absent)}, and a file never holds "
            f"code. If you trust it, pass your own: load(path, functions={{{absent[0]!r}: ...}})."
        )
    encoder, _, X, offset, _ = learn(
        formula,
        frame,
        used_functions(formula, {name: functions[name] for name in settings["functions"]}),
        event=scalars.decode(settings["event"]),
        has_counts=settings["has_counts"],
        trials=settings["trials"],
        cluster=groupings[0].name if groupings else None,
        check=False,
    )
    differing = list(set(encoder.predictors.terms) ^ set(spec["terms"]))
    if not differing:
        differing = [t for j, t in enumerate(spec["terms"]) if _differ(X[:, j], arrays["X"][:, j])]
        differing += ["offset"] * _differ(offset, arrays["offset"])
    if differing:
        remedy = (
            f"Pass the same {quoted(settings['functions'])} that the model was fitted with."
            if settings["functions"]
            else "The file was altered, or formulaic now computes it differently: fit again."
        )
        raise DataError(
            f"The saved formula no longer gives the saved values of "
            f"{columns.count(len(differing), 'term')}: {quoted(sorted(differing))}. {remedy}"
        )
    return encoder


def _differ(computed: np.ndarray, saved: np.ndarray) -> bool:
    return bool(np.abs(computed - saved).max() > 1e-9 * np.abs(saved).max())
