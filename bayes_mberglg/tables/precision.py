"""Read numbers of single precision as the decimals that were typed.

Stata stores 0.1 as 0.100000001490116, which lies above a break at 0.1 and is not the code 0.1.
"""

from typing import Any

import numpy as np
import pandas as pd

_EXACT_POWER = 22  # of ten, in float64


def is_narrow(dtype: Any) -> bool:
    """Whether a type holds floats of less than double precision, or categories that are."""
    if isinstance(dtype, pd.CategoricalDtype):
        dtype = dtype.categories.dtype
    return bool(dtype.kind == "f" and _bytes(dtype) < 8)


def _bytes(dtype: Any) -> int:
    return int((dtype.subtype if isinstance(dtype, pd.SparseDtype) else dtype).itemsize)


def widened(frame: pd.DataFrame) -> pd.DataFrame:
    """The table with `widen` applied to its columns. It is copied only if one changes."""
    narrow = [j for j, dtype in enumerate(frame.dtypes.tolist()) if is_narrow(dtype)]
    if narrow:
        frame = frame.copy(deep=False)
    for j in narrow:
        frame.isetitem(j, widen(frame.iloc[:, j]).array)
    return frame


def widen(column: pd.Series) -> pd.Series:
    """The column, with narrow floats as `decimals`."""
    if not is_narrow(column.dtype):
        return column
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = widen(column.cat.categories.to_series()).to_numpy()
        values = pd.Categorical.from_codes(column.cat.codes, levels, column.cat.ordered)
    else:
        values = decimals(column.to_numpy(f"f{_bytes(column.dtype)}", na_value=np.nan))
    return pd.Series(values, column.index, name=column.name)


def decimals(values: Any) -> np.ndarray:
    """Numbers as float64. A narrower float becomes the shortest decimal that rounds to it.

    This is what printing and reading them would give, but far quicker.
    """
    if isinstance(values, list | tuple) and any(isinstance(v, np.floating) for v in values):
        return np.array([decimals(value) for value in values])
    stored = np.asarray(values)
    if not is_narrow(stored.dtype):
        return np.asarray(values, dtype=float)
    narrow = stored.ravel()
    wide = narrow.astype(float)
    safe = np.finfo(narrow.dtype).precision
    left = np.flatnonzero(np.isfinite(wide) & (wide != 0))
    for digits in range(safe, safe + 4):
        places = digits - 1 - np.floor(np.log10(np.abs(wide[left])))
        up, down = 10.0 ** places.clip(0), 10.0 ** (-places).clip(0)
        rounded = np.rint(wide[left] * up / down) * down / up
        extreme = np.abs(places) > _EXACT_POWER
        rounded[extreme] = narrow[left[extreme]].astype(str).astype(float)
        with np.errstate(over="ignore"):
            found = rounded.astype(narrow.dtype) == narrow[left]
        wide[left[found]] = rounded[found]
        # A long whole number is a label, and stays as it is.
        left = left[~found & (wide[left] % 1 != 0)]
    return wide.reshape(stored.shape)
