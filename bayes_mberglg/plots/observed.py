"""Observed rates and counts beside the fitted ones."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..analysis.replicates import Groups, Replicator, groups
from ..errors import check_level
from ..results.fit import Fit
from ..seeds import Seed
from . import style
from .style import BLUE, RED, text

_REPLICATIONS = 400
_MOST_BARS = 30


def _limits(replicated: np.ndarray, level: float) -> np.ndarray:
    check_level(level)
    return np.quantile(replicated, [(1 - level) / 2, (1 + level) / 2], axis=0)


def _rates(source: Replicator, codes: np.ndarray, level: float, seed: Seed) -> np.ndarray:
    """Rows of observed and fitted rates, and the limits within which an observed one should be."""
    rate, design = source.rates(codes), source.design
    replicated = source.statistics(rate, _REPLICATIONS, np.random.default_rng(seed))
    return np.vstack(
        [rate(design.y), rate(design.trials * source.risk), _limits(replicated, level)]
    )


def rates(
    fit: Fit,
    x: str,
    *,
    by: str | None = None,
    level: float = 0.95,
    random_seed: Seed = 0,
    ax: Axes | None = None,
) -> Axes:
    """Observed rates (marks), fitted rates (lines), and the range that the fit predicts (bands).

    Parameters
    ----------
    fit : MLFit or BayesFit
    x : str
        A column such as time. A number with more than 12 values is cut into ranges.
    by : str, optional
        A column whose groups are drawn apart.
    level : float
        The probability that an observed rate is in its band, if the model is right.
    random_seed : int or Generator, optional
        Fixes the simulation behind the bands.
    ax : Axes, optional
    """
    source = fit._replicator()
    column = source.column(x)
    across = groups(column)
    apart = Groups(0 * across.codes, [""]) if by is None else groups(source.column(by))
    looks = style.series(len(apart.labels), f"groups of {by!r}")
    cells, codes = np.unique(apart.codes * len(across.labels) + across.codes, return_inverse=True)
    owner, places = np.divmod(cells, len(across.labels))
    table = _rates(source, codes, level, random_seed)
    what = "Hazard" if source.time_to_event else "Rate"
    ax = style.axes(ax, text(x), f"{what} of {text(source.design.response_name)}")
    numeric = column.dtype.kind in "iuf" and len(across.labels) > 2
    numeric = numeric and np.isfinite(column.to_numpy(float, na_value=np.nan)).all()
    if numeric:
        places = source.rates(codes)(column.to_numpy(float) * source.design.trials)
        ax.xaxis.set_major_locator(
            MaxNLocator("auto", steps=[1, 2, 5, 10], integer=column.dtype.kind != "f")
        )
    else:
        places = places + 0.4 * ((owner + 0.5) / len(looks) - 0.5)
        style.name_columns(ax, across.labels)
        ax.set_xlim(-0.5, len(across.labels) - 0.5)
    entries: list[tuple[object, str]] = []
    for k, (colour, marker, dash) in enumerate(looks):
        at, (observed, fitted, low, high) = places[owner == k], table[:, owner == k]
        if numeric and len(at) > 1:
            ax.fill_between(at, low, high, color=colour, alpha=0.15, linewidth=0)
            line = ax.plot(at, fitted, color=colour, linestyle=dash)[0]
        else:
            ax.vlines(at, low, high, color=colour, alpha=0.25, linewidth=10)
            line = ax.plot(at, fitted, "_", color=colour, markersize=16)[0]
        marks = ax.plot(at, observed, marker, color=colour)[0]
        entries.append(((line, marks), text(apart.labels[k])))
    if by is None:
        entries = [(marks, "observed"), (line, f"fitted, with {100 * level:g}% range")]
    style.legend(ax, entries, by and f"{text(by)} (marks observed, lines fitted)")
    ax.update_datalim([(0, 0)], updatex=False)  # rates start at 0, and shared axes still rescale
    ax.autoscale_view()
    ax.yaxis.set_major_formatter(lambda rate, _: f"{100 * rate:.4g}%")
    return ax


def calibration(
    fit: Fit, *, level: float = 0.95, random_seed: Seed = 0, ax: Axes | None = None
) -> Axes:
    """Observed against fitted rates in groups of like risk. The options are those of `rates`."""
    source = fit._replicator()
    codes = groups(pd.Series(source.risk.round(12))).codes
    observed, fitted, low, high = _rates(source, codes, level, random_seed)
    ax = style.axes(ax, "Fitted probability", "Observed rate")
    bars = ax.vlines(fitted, low, high, color=BLUE, alpha=0.3, linewidth=4)
    ax.axline((fitted[0], fitted[0]), slope=1, color=style.GREY, linewidth=0.8, linestyle=":")
    marks = ax.plot(fitted, observed, "o", color=BLUE)[0]
    style.legend(
        ax, [(marks, "observed"), (bars, f"{100 * level:g}% range under the fit")]
    ).set_loc("upper left")
    return ax


def totals(fit: Fit, *, level: float = 0.95, random_seed: Seed = 0, ax: Axes | None = None) -> Axes:
    """How many clusters have each number of events. The options are those of `rates`."""
    source = fit._replicator()
    source.need_whole_clusters("a plot of totals", "plots.rates")
    most = int(min(source.sizes.max(), 1.5 * source.totals(source.design.y).max() + 2))
    width = most // _MOST_BARS + 1
    count = most // width + 1

    def counts(y: np.ndarray) -> np.ndarray:
        bins = np.minimum(source.totals(y) // width, count - 1).astype(np.int64)
        return np.bincount(bins, minlength=count)

    replicated = source.statistics(counts, _REPLICATIONS, np.random.default_rng(random_seed))
    limits, places = _limits(replicated, level), width * np.arange(count) + (width - 1) / 2
    capped = f" (the last bar is {width * (count - 1)} or more)" * int(most < source.sizes.max())
    ax = style.axes(ax, f"Events in a cluster{capped}", "Clusters")
    bars = ax.bar(places, counts(source.design.y), 0.8 * width, color=BLUE, alpha=0.55)
    ax.vlines(places, *limits, color=RED)
    marks = ax.plot(places, replicated.mean(axis=0), "D", color=RED, markersize=4)[0]
    style.legend(ax, [(bars, "observed"), (marks, f"fitted, with {100 * level:g}% range")])
    for axis in ax.xaxis, ax.yaxis:
        axis.set_major_locator(MaxNLocator(integer=True))
    return ax


def outcomes(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """A bar each for the non-events and the events, counting trials and weights."""
    design = fit.model.design
    counts = design.nobs - design.n_events, design.n_events
    ax = style.axes(ax, text(design.response_name), "Outcomes")
    bars = ax.bar([0, 1], counts, 0.6, color=[BLUE, RED])
    ax.bar_label(bars, [f"{count:,} ({count / design.nobs:.0%})" for count in counts])
    event = "event" if design.event == "count" else f"event ({design.event})"
    style.name_columns(ax, ["no event", event])
    ax.margins(y=0.1)
    return ax
