"""The figures of studies and power analyses. Error bars and bands show Monte Carlo error."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, PercentFormatter

_OKABE_ITO = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.8, "zorder": 0}


def _styles(names: Sequence[Any]) -> dict[Any, dict[str, Any]]:
    looks = zip(names, cycle(_OKABE_ITO), cycle("os^Dv"))
    return {name: {"color": c, "marker": m, "markersize": 4} for name, c, m in looks}


def _finish(ax: Any, clusters: pd.Series) -> None:
    ax.spines[["top", "right"]].set_visible(False)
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
    styles = _styles(table["parameter"].unique())
    for name, axes in zip(scenarios, grid, strict=True):
        rows = table[table["scenario"] == name]
        axes[0].set_ylabel(name)
        for measure, ax in zip(titles, axes, strict=True):
            for parameter, line in rows.groupby("parameter", sort=False):
                margin = 1.96 * line[f"{measure}_se"]
                ax.errorbar(line["clusters"], line[measure], margin, lw=1.2, **styles[parameter])
            ax.axhline(level if "coverage" in measure else 0.0, **_GUIDE)
            if "coverage" in measure:
                ax.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
                ax.yaxis.set_major_formatter(PercentFormatter(1.0))
            _finish(ax, table["clusters"])
        if "profile_coverage" in titles:
            limits = [*axes[2].get_ylim(), *axes[3].get_ylim()]
            plt.setp(axes[2:], ylim=(min(limits), max(limits)))
    for top, bottom, title in zip(grid[0], grid[-1], titles.values(), strict=True):
        top.set_title(title, fontsize="medium")
        bottom.set_xlabel("Clusters")
    handles = [Line2D([], [], label=name, **style) for name, style in styles.items()]
    figure.legend(handles=handles, loc="outside lower center", ncols=5, frameon=False)
    return figure


def power_curve(table: pd.DataFrame, title: str, target: float | None) -> Figure:
    """A curve for each number of visits, within its 95% interval."""
    figure, ax = plt.subplots(figsize=(6.4, 4.0), layout="constrained")
    for visits, style in _styles(table["visits"].unique()).items():
        rows = table[table["visits"] == visits]
        ax.plot(rows["clusters"], rows["power"], label=str(visits), **style)
        limits = rows["clusters"], rows["lower"], rows["upper"]
        ax.fill_between(*limits, color=style["color"], alpha=0.15, linewidth=0)
        ax.vlines(*limits, color=style["color"], linewidth=1)
    if target is not None:
        ax.axhline(target, linestyle="--", **_GUIDE)
    ax.set(xlabel="Clusters", ylabel="Power, with 95% Monte Carlo interval", ylim=(0, 1.02))
    ax.set_title(title, fontsize="medium")
    ax.yaxis.set_major_formatter(PercentFormatter(1.0))
    ax.legend(title="Visits", frameon=False)
    _finish(ax, table["clusters"])
    return figure
