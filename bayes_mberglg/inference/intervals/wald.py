"""Wald intervals."""

import numpy as np
from scipy import special

from ...core.layout import Layout
from ...errors import check_level


def wald_limits(layout: Layout, theta: np.ndarray, errors: np.ndarray, level: float) -> np.ndarray:
    """θ ± z standard errors, with a scale's cut at 0 and a correlation's on Fisher's z scale."""
    check_level(level)
    theta = theta[:, None]
    bounds = layout.bounds
    margins = np.outer(errors * special.ndtri((1 + level) / 2), [-1, 1])
    limits = np.clip(theta + margins, bounds[:, :1], bounds[:, 1:])
    own = np.array([kind == "correlation" for kind in layout.kinds]) & (abs(theta[:, 0]) < 1)
    limits[own] = np.tanh(np.arctanh(theta[own]) + margins[own] / (1 - theta[own] ** 2))
    return limits
