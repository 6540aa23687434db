"""The sections with which the report of a time-to-event fit leads."""

from functools import partial

import numpy as np

from .. import plots
from ..analysis.means.cumulative import last_step
from ..analysis.settings import steady_covariates
from ..design.design import Design
from ..results.fit import Fit
from .blocks import Blocks, need_estimate, picture, table
from .findings import intervals

_MOST_PICTURES, _MOST_ARMS, _TIMES = 2, 6, 4


def _compared(design: Design) -> list[str | None]:
    """The covariates whose values get curves, with arms before measurements, or else None."""
    usable = [c for c in steady_covariates(design) if len(design.levels.get(c, ())) <= _MOST_ARMS]
    usable.sort(key=lambda name: design.frame[name].nunique() > _MOST_ARMS)
    return [*usable[:_MOST_PICTURES]] or [None]


def curves(fit: Fit, seed: int) -> Blocks:
    if fit.model.design.follow_up is None:
        return
    need_estimate(fit, "survival curves")
    for by in _compared(fit.model.design):
        whom = f"if everyone had each value of {by}" if by else "of the fitted subjects"
        yield picture(
            f"Survival {whom}, with 95% bands. The thin Kaplan-Meier curves use no model, and are "
            "not adjusted for other covariates. In a good fit they stay near the thick ones.",
            partial(plots.survival, fit, by=by),
        )


def summaries(fit: Fit, seed: int) -> Blocks:
    design = fit.model.design
    if design.follow_up is None:
        return
    need_estimate(fit, "survival times")
    line = design.follow_up.timeline
    by = _compared(design)[0]
    last = last_step(design, design.follow_up)
    steps = np.unique(np.linspace(-1, last, _TIMES + 1)[1:].round().clip(0).astype(int))
    found = fit.survival(by=by, times=line.ends[steps])
    yield table(found.attrs["note"], intervals(found, "survival"), labels=1)
    medians = fit.median_survival(by=by)
    means = fit.restricted_mean(line.ends[last], by=by)
    cells = intervals(means.drop(columns="time"), f"mean up to {line.ends[last]:g}", 1)
    shown = medians[["estimate", "lower", "upper"]].map("{:g}".format).replace("inf", "not reached")
    cells["median (95% interval)"] = [
        a if a == "not reached" else f"{m} ({a} to {b})" for m, a, b in shown.to_numpy()
    ]
    caption = f"Time without an event, in units of {line.time!r}. Events count at a period's end."
    yield table(caption, cells, labels=int(bool(by)))
