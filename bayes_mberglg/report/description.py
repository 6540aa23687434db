"""The section of a report that describes the data."""

import numpy as np
import pandas as pd

from ..results.fit import Fit
from .blocks import Blocks, table

_MOST_LEVELS = 12


def _describe(column: pd.Series, shares: np.ndarray, factor: bool) -> str:
    if not factor and column.dtype.kind in "iuf" and column.nunique() > 2:
        values = column.to_numpy(float, na_value=np.nan)
        mean = np.average(values[np.isfinite(values)], weights=shares[np.isfinite(values)])
        return f"mean {mean:.5g}, from {np.nanmin(values):.5g} to {np.nanmax(values):.5g}"
    codes, levels = pd.factorize(column, sort=True, use_na_sentinel=False)
    parts = zip(levels[:_MOST_LEVELS], np.bincount(codes, shares), strict=False)
    rest = f", and {len(levels) - _MOST_LEVELS:,} more" * (len(levels) > _MOST_LEVELS)
    return ", ".join(f"{level} ({share:.1%})" for level, share in parts) + rest


def data(fit: Fit, seed: int) -> Blocks:
    design = fit.model.design
    yield f"{len(design.y):,} of the table's {len(design.kept):,} rows were used."
    design = fit._design
    names = dict.fromkeys((*design.covariates, *design.offset_columns))
    described = [(c, _describe(design.frame[c], design.shares, c in design.levels)) for c in names]
    if described:
        weighted = ", with the survey's weights" * (design.sample is not None)
        pooled = ", in all the imputations" * bool(fit._members)
        frame = pd.DataFrame(described, columns=["column", "values"])
        yield table(f"Means and shares are over the outcomes{weighted}{pooled}.", frame)
