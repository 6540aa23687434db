"""A Design in a saved fit.

The file holds both the table and the arrays. Loading learns the encoding from the table again,
and checks that it reproduces the arrays, so the format does not depend on any library's state.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...design import Design, columns
from ...design.build import learn, used_functions
from ...design.encoder import Encoder
from ...design.formula import parse
from ...errors import DataError, Diagnosis, quoted, warn
from . import scalars, tables
from .netcdf import Reader, Writer
from .tables import Spec

_ARRAYS = ("X", "offset", "y", "trials", "cluster", "weights", "kept")
_TEXTS = ("response_name", "cluster_name", "event", "formula")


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
        "cluster_labels": tables.write_index(writer, design.cluster_labels),
        "full_index": tables.write_index(writer, design.full_index),
        "frame": frame,
        "notes": write_diagnoses(design.notes),
        "encoder": design.encoder and _describe(design.encoder, design.frame),
    }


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
    labels = tables.read_index(reader, spec["cluster_labels"])
    full_index = tables.read_index(reader, spec["full_index"])
    _check_arrays(arrays, len(frame), len(terms), len(labels), len(full_index))
    return Design(
        **arrays,
        **{name: spec[name] for name in _TEXTS},
        terms=terms,
        cluster_labels=labels,
        full_index=full_index,
        frame=frame,
        notes=read_diagnoses(spec["notes"]),
        encoder=spec["encoder"] and _relearn(spec, frame, arrays, functions or {}),
    )


def _check_arrays(arrays: dict[str, Any], n: int, p: int, clusters: int, full: int) -> None:
    """Compiled code trusts these shapes, types and ranges."""
    shapes = {"X": (n, p), "weights": (clusters,), "kept": (full,)}
    types = {"cluster": np.int64, "kept": bool}
    for name, array in arrays.items():
        fits = array.shape == shapes.get(name, (n,)) and array.dtype == types.get(name, float)
        if not (fits and np.isfinite(array).all()):
            raise ValueError(f"the array {name} does not fit the table")
    if not (
        np.array_equal(np.unique(arrays["cluster"]), np.arange(clusters))
        and arrays["kept"].sum() == n
        and ((arrays["y"] >= 0) & (arrays["y"] <= arrays["trials"])).all()
    ):
        raise ValueError("its arrays contradict each other")


def _relearn(
    spec: Spec, frame: pd.DataFrame, arrays: dict[str, Any], functions: Mapping[str, Any]
) -> Encoder:
    formula, settings = parse(spec["formula"]), spec["encoder"]
    if absent := [name for name in settings["functions"] if name not in functions]:
        raise DataError(
            f"The saved formula {formula.text!r} uses {quoted(absent)}, and a file never holds "
            f"code. If you trust it, pass your own: load(path, functions={{{absent[0]!r}: ...}})."
        )
    encoder, _, X, offset = learn(
        formula,
        frame,
        used_functions(formula, {name: functions[name] for name in settings["functions"]}),
        event=scalars.decode(settings["event"]),
        has_counts=settings["has_counts"],
        trials=settings["trials"],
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
