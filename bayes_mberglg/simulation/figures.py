"""The figures of studies, power and calibration. Error bars and bands show Monte Carlo error."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, PercentFormatter
from scipy import stats

from ..plots import style

_RANK_BINS = 10


def _looks(names: Sequence[Any], what: str) -> dict[Any, dict[str, Any]]:
    looks = zip(names, style.series(len(names), what), strict=True)
    return {name: {"color": c, "marker": m, "ls": d, "ms": 4} for name, (c, m, d) in looks}


def _ticks(ax: Axes, clusters: pd.Series) -> None:
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 3, 5, 10]))
    if clusters.nunique() == 1:
        ax.set_xticks(clusters.unique())


def accuracy(table: pd.DataFrame, scenarios: Sequence[str], level: float) -> Figure:
    """A row of bias, RMSE and coverage for each scenario, with bars of 1.96 standard errors."""
    table = table[table["scenario"].isin(scenarios)]
    titles = {"bias": "Bias", "rmse": "RMSE", "coverage": f"Coverage of {100 * level:g}% Wald"}
    if "profile_coverage" in table:
        titles["profile_coverage"] = f"Coverage of {100 * level:g}% profile"
    size = 3.1 * len(titles), 0.9 + 2.1 * len(scenarios)
    figure, grid = plt.subplots(
        len(scenarios), len(titles), figsize=size, sharex=True, squeeze=False, layout="constrained"
    )
    looks = _looks(table["parameter"].unique(), "parameters")
    for name, axes in zip(scenarios, grid, strict=True):
        rows = table[table["scenario"] == name]
        for measure, ax in zip(titles, axes, strict=True):
            for parameter, line in rows.groupby("parameter", sort=False):
                margin = 1.96 * line[f"{measure}_se"]
                ax.errorbar(line["clusters"], line[measure], margin, lw=1.2, **looks[parameter])
            style.axes(ax, "", name if ax is axes[0] else "")
            style.reference(ax, y=[level if "coverage" in measure else 0.0])
            if "coverage" in measure:
                ax.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
                ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
            _ticks(ax, table["clusters"])
    limits = [ax.get_ylim() for ax in grid[:, 2:].flat]
    plt.setp(grid[:, 2:], ylim=(np.min(limits), np.max(limits)))
    for top, bottom, title in zip(grid[0], grid[-1], titles.values(), strict=True):
        top.set_title(title, fontsize="medium")
        bottom.set_xlabel("Clusters")
    handles = [Line2D([], [], label=style.text(name), **look) for name, look in looks.items()]
    figure.legend(handles=handles, loc="outside lower center", ncols=5, frameon=False)
    return figure


def power_curve(table: pd.DataFrame, title: str, target: float | None, ax: Axes | None) -> Axes:
    """A curve for each number of visits, within its 95% interval."""
    looks = _looks(table["visits"].unique(), "numbers of visits")
    ax = style.axes(ax, "Clusters", "Power, with 95% Monte Carlo interval")
    entries = []
    for visits, look in looks.items():
        rows = table[table["visits"] == visits]
        entries.append((ax.plot(rows["clusters"], rows["power"], **look)[0], str(visits)))
        limits = rows["clusters"], rows["lower"], rows["upper"]
        ax.fill_between(*limits, color=look["color"], alpha=0.15, linewidth=0)
        ax.vlines(*limits, color=look["color"], linewidth=1)
    style.reference(ax, y=[] if target is None else [target])
    style.legend(ax, entries, "Visits")
    ax.set_ylim(0, 1.02)
    ax.set_title(title.replace("$", r"\$"), fontsize="medium")
    ax.yaxis.set_major_formatter(PercentFormatter(1.0))
    _ticks(ax, table["clusters"])
    return ax


def rank_histograms(ranks: pd.DataFrame, levels: int) -> Figure:
    """A histogram of each column's ranks, from 0 to `levels` − 1, over a 99% band."""
    columns = min(3, ranks.shape[1])
    rows = -(-ranks.shape[1] // columns)
    figure = plt.figure(figsize=(2.8 * columns, 2.2 * rows), layout="constrained")
    band = stats.binom.interval(0.99, len(ranks), 1 / _RANK_BINS)
    first = None
    for k, (name, own) in enumerate(ranks.items()):
        ax = figure.add_subplot(rows, columns, k + 1, sharey=first)
        style.axes(ax, "Rank of the true value", "" if k % columns else "Replications")
        ax.axhspan(*band, color=style.GREY, alpha=0.2, linewidth=0)
        ax.hist(own, _RANK_BINS, range=(0, levels), color=style.BLUE, alpha=0.75, edgecolor="white")
        ax.set_title(style.text(name), fontsize="medium")
        first = first or ax
    return figure
