"""The funnel plot, which shows the groups whose events chance does not explain."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy import special

from ..analysis.groups.profiling import against_size
from ..errors import check_level
from ..results.fit import Fit, draws_of
from ..results.naming import Words
from . import style
from .style import CHARACTER, GREY, LINE, RED

_MOST_NAMED = 30
_SMALL = 0.85  # of the usual size of text
_MOST_ROOM = 0.55  # the share of the axes that names may take


def _above(risk: float, size: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    """The chance of a higher ratio: a binomial's mid-p value, smoothed between whole counts."""
    events = np.clip(ratio * risk, 0.0, 1.0) * size
    return special.betainc(events + 0.5, size - events + 0.5, risk)


def control_limit(risk: float, size: np.ndarray, above: float) -> np.ndarray:
    """The ratio that chance exceeds with this probability, or NaN if no count is so extreme."""
    low, high = np.zeros(len(size)), np.full(len(size), 1 / risk)
    exists = (_above(risk, size, low) > above) & (_above(risk, size, high) < above)
    for _ in range(50):
        middle = (low + high) / 2
        is_low = _above(risk, size, middle) > above
        low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
    return np.where(exists, low, np.nan)


def funnel(
    fit: Fit,
    group: str | None = None,
    *,
    levels: float | Sequence[float] = (0.95, 0.998),
    labels: Mapping[Any, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each group's observed over expected events against its size, with control limits.

    The counts are those of `group_risks`, and are not shrunken. The limits are where an average
    group would lie by chance. The size is an effective one, which allows for the group's case mix
    and for any groups within it, so that one pair of curves holds for all.

    Parameters
    ----------
    fit : MLFit or BayesFit
    group : str, optional
        The grouping, by default the cluster.
    levels : float or list of float
        The probability between each pair of limits. Groups outside the widest are named, or the
        most extreme 30 of them.
    labels : dict, optional
        New text for the grouping or its levels, as in `table`.
    ax : Axes, optional
    """
    ordered = np.unique(levels)
    if not 0 < len(ordered) <= 3:
        raise ValueError(f"levels takes one, two or three probabilities, not {levels!r}.")
    for level in ordered:
        check_level(level)
    words = Words.of(labels)
    table, risk = against_size(fit.model.design, draws_of(fit, "funnel"), group)
    above = _above(risk, table["size"].to_numpy(), table["ratio"].to_numpy())
    table["p"] = 2 * np.minimum(above, 1 - above)
    is_outlier = table["p"] < 1 - ordered[-1]

    name = str(table.index.name)
    ax = style.axes(ax, f"Effective size of each {words(name)}", "Observed / expected events")
    style.points(ax, table["size"][~is_outlier], table["ratio"][~is_outlier])
    largest = 1.04 * table["size"].max()
    sizes = np.geomspace(0.5 * table["size"].min(), largest, 300)
    entries, widest = [], []
    for level, dash in zip(ordered[::-1], ("-", "--", ":"), strict=False):
        for tail in (1 - level) / 2, (1 + level) / 2:
            curve = control_limit(risk, sizes, tail)
            line = ax.plot(sizes, curve, color=GREY, linestyle=dash, linewidth=1)[0]
            widest.append(np.interp(table["size"].quantile(0.25), sizes, curve))
        entries.append((line, f"{100 * level:g}% limits"))
    ax.plot([0, largest], [1, 1], color=GREY, linewidth=0.6)
    shown = np.append(table["ratio"], np.nan_to_num(widest, nan=1.0))
    margin = 0.06 * np.ptp(shown) + 0.01
    ax.set(xlim=(0, largest), ylim=(shown.min() - margin, shown.max() + margin))
    if len(outliers := table[is_outlier].sort_values("p", kind="stable")):
        marks = style.points(ax, outliers["size"], outliers["ratio"], RED, "D")
        named = outliers[:_MOST_NAMED]
        count = _name(ax, named, [words.level(name, label) for label in named.index])
        rest = f", of which the {count} most extreme are named" * (count < len(outliers))
        entries.append((marks, f"{len(outliers)} of {len(table):,} outside{rest}"))
    style.legend(ax, entries)
    return ax


def _name(ax: Axes, outliers: pd.DataFrame, names: list[str]) -> int:
    """Write names at the right, each with a line to its point. Returns how many had room."""
    letter, line = _SMALL * CHARACTER, _SMALL * LINE
    is_ours = style.is_resizable(ax)
    fold = 44.0 if len(names) <= 10 else 90.0
    if not is_ours:
        fold = (_MOST_ROOM * style.inches(ax)[0] - 0.4) / letter
    texts = [style.text(name, fold) for name in names]
    width = letter * style.extent(texts)[0] + 0.4
    heights = np.array([line * (text.count("\n") + 1) + 0.04 for text in texts])
    style.resize(ax, width, max(heights.sum() - style.inches(ax)[1], 0.0) / 0.77)
    whole, tall = style.inches(ax)
    if not is_ours:  # the legend may yet take some
        tall = max(tall - 0.8, tall / 2)
    count = max(int((np.cumsum(heights) <= 1.001 * tall).sum()), 1)
    order = np.argsort(outliers["ratio"].to_numpy()[:count], kind="stable")

    (_, largest), (low, high) = ax.get_xlim(), ax.get_ylim()
    room = min(float(width / whole), _MOST_ROOM + 0.1 * is_ours)
    bins = int(np.clip((1 - room) * whole / (8 * CHARACTER), 1, 6))
    ticks = np.asarray(MaxNLocator(bins, steps=[1, 2, 5, 10]).tick_values(0, largest))
    ax.set_xticks(ticks[ticks <= largest])
    ax.set_xlim(0, largest / (1 - room))
    ax.spines["bottom"].set_bounds(0, largest)
    ax.xaxis.label.set_x((1 - room) / 2)
    wanted = (outliers["ratio"].to_numpy()[order] - low) / (high - low)
    for k, place in zip(order, _apart(wanted, heights[order] / tall), strict=True):
        ax.annotate(
            texts[k],
            (outliers["size"].iloc[k], outliers["ratio"].iloc[k]),
            (1 - room + 0.35 / whole, place),
            textcoords="axes fraction",
            va="center",
            size=10 * _SMALL,
            arrowprops={
                "arrowstyle": "-",
                "color": RED,
                "lw": 0.4,
                "alpha": 0.5,
                "relpos": (0, 0.5),
            },
        )
    return count


def _apart(wanted: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """The nearest places between 0 and 1 at which rising labels of these heights do not overlap."""
    from scipy.optimize import isotonic_regression

    stacked = np.cumsum(heights) - heights / 2
    return stacked + isotonic_regression(wanted - stacked).x.clip(0, max(1 - heights.sum(), 0))
