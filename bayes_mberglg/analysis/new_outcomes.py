"""Tables of new outcomes from a fit."""

from typing import Any

import numpy as np
import pandas as pd

from ..design.design import Design
from ..design.resampling import draw_outcomes, new_rows
from ..errors import check_count
from ..tables.frames import as_pandas
from .survival import simulated_times
from .uncertainty.draws import Draws, on_index


def simulate(
    design: Design, draws: Draws, size: int, data: Any, rng: np.random.Generator
) -> pd.DataFrame:
    """The table behind `Fit.simulate`."""
    check_count("size", size)
    if design.follow_up is not None:
        return simulated_times.simulate(design, draws, size, data, rng)
    if data is not None:
        design = new_rows(design, as_pandas(data))
    out = np.empty((len(design.y), size), np.int64)
    for k, s in enumerate(rng.integers(len(draws.centre), size=size)):
        out[:, k] = draw_outcomes(rng, design, draws.family, draws.centre[s])
    return on_index(out, design.kept, design.full_index).rename_axis(columns="replicate")
