"""Tell a column of rounding errors from one that is merely in small units."""

from typing import Any

import numpy as np

_BITS = 12
# New values up to this many times the largest error seen are errors too.
_MARGIN = 1024


def bound(values: Any) -> float:
    """The size up to which these values are rounding errors, or 0 if they are real.

    What is left when equal numbers cancel is a few units in their last place. So it is tiny
    and has few significant bits, while a measurement in small units has all 53.
    """
    array = np.asarray(values)
    if array.dtype.kind != "f" or (np.abs(array[:64]) >= 1e-3).any():
        return 0.0
    present = array[np.isfinite(array)]
    sizes = np.abs(present[present != 0])
    if not len(sizes) or (largest := float(sizes.max())) >= 1e-3:
        return 0.0
    is_short = not (np.ldexp(np.frexp(sizes)[0], _BITS) % 1).any()
    return _MARGIN * largest if is_short or _is_rescaled(present, sizes) else 0.0


def _is_rescaled(values: np.ndarray, sizes: np.ndarray) -> bool:
    """Errors that were divided by something are still a few steps on each side of an exact 0."""
    if not (1e-19 < sizes.max() < 1e-12 and values.min() < 0 < values.max() and 0 in values):
        return False
    steps = 6 * sizes / sizes.min()  # The smallest error may be two or three steps.
    return bool(steps.max() < 1e6 and np.abs(steps - np.rint(steps)).max() < 1e-8)


def flush(values: Any, size: float) -> Any:
    """The values, with 0 for those up to this size."""
    return values * (np.abs(values) > size) + 0.0
