"""Splines with the arguments and the columns of R's `ns` and `bs`."""

from typing import Any

import numpy as np
import pandas as pd

from ..algebra import STATEFUL


def bs(x: np.ndarray, *args: Any, Boundary_knots: Any = None, **options: Any) -> Any:
    """formulaic's B-splines, which also take R's names for their arguments."""
    if Boundary_knots is not None:
        options["lower_bound"], options["upper_bound"] = Boundary_knots
    if "intercept" in options:
        options["include_intercept"] = options.pop("intercept")
    if options.get("knots") is not None:
        options["knots"] = np.sort(np.atleast_1d(options["knots"])).tolist()
    return STATEFUL["bs"](x, *args, **options)


def ns(
    x: np.ndarray,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
    *,
    _state: dict[str, Any],
) -> pd.DataFrame:
    """Natural cubic splines: B-splines with no curvature at the ends, and straight beyond them."""
    from scipy.interpolate import BSpline

    if not _state:
        low, high = (x.min(), x.max()) if Boundary_knots is None else sorted(Boundary_knots)
        if knots is None:
            shares = np.linspace(0, 1, max(int(df or 1) - intercept, 1) + 1)[1:-1]
            knots = np.quantile(x[(x >= low) & (x <= high)], shares)
        inner = np.sort(np.atleast_1d(knots))
        if not (low < high and ((low < inner) & (inner < high)).all()):
            raise ValueError(
                "a knot is not inside the range of the values. Lower df=, or give knots="
            )
        _state["knots"] = np.r_[[low] * 4, inner, [high] * 4]
    all_knots = _state["knots"]
    basis = BSpline(all_knots, np.eye(len(all_knots) - 4)[:, int(not intercept) :], 3)
    ends = all_knots[[0, -1]]
    natural = np.linalg.qr(basis(ends, 2).T, mode="complete")[0][:, 2:]
    inside = np.clip(x, *ends)
    matrix = (basis(inside) + (x - inside)[:, None] * basis(inside, 1)) @ natural
    return pd.DataFrame(matrix, columns=range(1, matrix.shape[1] + 1))
