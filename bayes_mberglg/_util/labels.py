"""The order of the clusters in `groups=`, which the NumPy and PyMC distributions must share."""

from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError


def group_codes(groups: Any) -> np.ndarray:
    """Number the labels 0, 1, ... in sorted order. A pandas categorical keeps its own order."""
    if np.ndim(groups) != 1:
        raise DataError(f"groups must hold one label per row, not have {np.ndim(groups)} axes.")
    codes = pd.factorize(pd.Series(groups), sort=True)[0]
    if (codes < 0).any():
        row = int(np.argmax(codes < 0))
        raise DataError(f"groups has no label at position {row}. Drop such rows or label them.")
    return codes.astype(np.int64)
