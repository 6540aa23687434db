"""A survey's design in a saved fit, whose table lacks the rows that were not in use."""

from dataclasses import asdict

import numpy as np

from ..design.sample_design import BY_ROW, SampleDesign
from ..design.survey_options import Survey
from .netcdf import Reader, Writer
from .saved_tables import Spec

_ARRAYS = (*BY_ROW, "strata")


def write_sample(writer: Writer, sample: SampleDesign) -> Spec:
    """Store the design, and return its description."""
    return {
        "survey": asdict(sample.survey),
        "arrays": {name: writer.array(getattr(sample, name), name) for name in _ARRAYS},
        "divisor": sample.divisor,
        "unit_name": sample.unit_name,
        "outside": sample.outside,
    }


def read_sample(
    reader: Reader, spec: Spec | None, rows: int, groupings: int
) -> SampleDesign | None:
    """The design that `write_sample` stored, for so many rows and groupings."""
    if spec is None:
        return None
    sample = SampleDesign(
        Survey(**spec["survey"]),
        **{name: reader.array(spec["arrays"][name]) for name in _ARRAYS},
        divisor=float(spec["divisor"]),
        unit_name=spec["unit_name"],
        outside=spec["outside"],
    )
    weights = sample.row_weights, sample.population, sample.group_weights
    shapes = [own.shape for own in (sample.unit, *weights)]
    if not (
        shapes == [(rows,)] * 3 + [(rows, max(groupings, 1))]
        and all(own.dtype == float and ((own > 0) & (own < np.inf)).all() for own in weights)
        and np.isin(sample.unit, np.arange(len(sample.strata))).all()
        and np.isin(sample.strata, np.arange(len(sample.strata))).all()
        and sample.sizes.all()
    ):
        raise ValueError("its survey design does not fit the table")
    return sample
