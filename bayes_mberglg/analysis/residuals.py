"""Randomized quantile residuals of rows and of clusters' totals."""

import numpy as np
from scipy import special

from ..core import tails
from ..core.family import Family
from ..core.likelihood import predictor
from ..core.packed import ranges, starts_of
from ..core.threads import map_threads
from ..design.design import Design
from ..errors import DataError, check_choice, quoted, warn
from ..inference.resampling import never_repeats

KINDS = ("marginal", "conditional", "cluster")
UNSORTED = (
    "No cluster has two events, as in time-to-event rows, but events do not come last. If these "
    "are such rows, this result is invalid: sort them by time and fit again, or name the time "
    "column with order=."
)
_EDGE = 1e-14  # the accuracy of a far tail, which caps a residual at ±7.65


def row_order(design: Design, order: str | None) -> np.ndarray:
    """The rows sorted by cluster, and within it by the column `order` or as in the data."""
    if order is None:
        return np.argsort(design.cluster, kind="stable")
    if order not in design.frame:
        columns = quoted(design.frame.columns, 20)
        raise DataError(f"order={order!r} is not a column. The data have {columns}.")
    if design.frame[order].isna().any():
        raise DataError(f"The column {order!r} has missing values, so it cannot order the rows.")
    return np.lexsort((design.frame[order].rank(), design.cluster))


def warn_if_invalid(design: Design, family: Family, kind: str, order: str | None) -> None:
    """On time-to-event rows, only conditional residuals in the order of time are normal."""
    if not family.law_names or not never_repeats(design):
        return
    last = row_order(design, order)[np.cumsum(np.bincount(design.cluster)) - 1]
    if kind != "conditional":
        warn(
            f"No cluster goes past its first event, so {kind} residuals are not standard normal "
            "even if the model is right. Use kind='conditional'."
        )
    elif design.y[last].sum() != design.y.sum():
        warn(UNSORTED)


def locate(
    design: Design, family: Family, theta: np.ndarray, kind: str, order: str | None = None
) -> np.ndarray:
    """P(count < observed) and P(count = observed) at θ, as two rows.

    There is a column for each row of the design or, if `kind` is "cluster", for each cluster.
    """
    check_choice("kind", kind, KINDS)
    n, totals = len(design.y), kind == "cluster"
    if kind == "marginal":
        rows, sizes = np.arange(n), np.ones(n, dtype=np.int64)
    else:
        rows, sizes = row_order(design, order), np.bincount(design.cluster)
    eta = predictor(
        np.require(design.X, requirements=["C", "W"]), np.array(theta), design.offset.copy()
    )
    _, sigma, lam = family.split(theta)
    starts = starts_of(sizes)
    # Larger clusters need finer grids, so clusters share one by their order of size.
    trials = np.add.reduceat(design.trials[rows], starts[:-1])
    grades = np.ceil(np.log2(np.maximum(trials, 12) / 12) / 2)
    out = np.empty((2, len(sizes) if totals else n))
    for grade in np.unique(grades):
        law = tails.grid(float(sigma), float(lam), eta, 12 * 4**grade)

        def fill(chosen: np.ndarray, law: np.ndarray = law) -> None:
            own = rows[ranges(starts[chosen], sizes[chosen])]
            data = eta[own], design.y[own], design.trials[own], starts_of(sizes[chosen])
            out[:, chosen if totals else own] = tails.locate(family.link_code, *data, law, totals)

        members = np.flatnonzero(grades == grade)
        map_threads(fill, np.array_split(members, 1 + sizes[members].sum() // 10_000))
    return out


def quantile_residuals(located: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """Place each observation at random within its step of the distribution, on the normal scale."""
    return special.ndtri(np.clip(located[0] + uniforms * located[1], _EDGE, 1 - _EDGE))
