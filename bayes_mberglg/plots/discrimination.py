"""The ROC curve of a model's risks."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._util.seeds import Seed, root_seed
from .._util.text import with_interval
from ..analysis.validation.performance import Plan, measures
from ..errors import check_level
from ..results.fit import judged_by
from ..results.side_by_side import Fits, by_name
from . import style

_MOST_POINTS = 2_000


def roc(
    fits: Fits,
    data: Any = None,
    folds: int | str | None = None,
    group: str | None = None,
    random_seed: Seed = None,
    *,
    kind: str = "marginal",
    level: float = 0.95,
    n_jobs: int | None = None,
    progressbar: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """The ROC curve of each fit, with its AUC. A pooled fit has a curve for each imputation.

    Parameters
    ----------
    fits : a fit, a list of fits, or a dict of them by name
    data, folds, group, random_seed, kind, level, n_jobs, progressbar
        As in `validate`.
    ax : Axes, optional
    """
    check_level(level)
    named = by_name(fits)
    looks = style.series(len(named), "fits")
    plan = Plan(data, folds, group, root_seed(random_seed), kind, n_jobs, progressbar)
    found = [judged_by(fit, plan) for fit in named.values()]
    ax = style.axes(ax, "1 − specificity", "Sensitivity")
    style.resize(ax, -1.2, 0.6)
    ax.plot([0, 1], [0, 1], color=style.GREY, linewidth=0.8, linestyle=":")
    entries = []
    for name, judged, look in zip(named, found, looks, strict=True):
        for own in judged:
            rates = own.predictions.roc()
            steps = np.floor(rates.sum(axis=1) * _MOST_POINTS / 2)
            changes = np.diff(steps) > 0
            rates = rates[np.append(True, changes) | np.append(changes, True)]
            line = ax.plot(*rates.T, color=look.colour, linestyle=look.dash)[0]
        auc = with_interval(measures(judged, level).loc["auc"].to_numpy(), 3)
        entries.append((line, f"{name}{': ' * bool(name)}AUC {auc}"))
    ax.set(xlim=(-0.01, 1.01), ylim=(-0.01, 1.01))
    for axis in ax.xaxis, ax.yaxis:
        axis.set_major_formatter(style.as_percent)
    where = "Fitted rows" if data is None else "Other data"
    style.legend(ax, entries, f"{'Held out' if folds else where}, with {100 * level:g}% intervals")
    return ax
