"""The section with which the report of a time-to-event fit leads."""

from functools import partial

import numpy as np

from .. import plots
from ..analysis.cumulative import last_step
from ..analysis.settings import steady_covariates
from ..results.fit import Fit
from .blocks import Blocks, need_estimate, picture, table
from .findings import intervals

_MOST_PICTURES, _MOST_ARMS, _TIMES = 2, 6, 4


def survival(fit: Fit, seed: int) -> Blocks:
    design = fit.model.design
    if design.follow_up is None:
        return
    need_estimate(fit, "survival curves")
    line = design.follow_up.timeline
    usable = [c for c in steady_covariates(design) if len(design.levels.get(c, ())) <= _MOST_ARMS]
    usable.sort(key=lambda name: design.frame[name].nunique() > _MOST_ARMS)  # arms come first
    drawn: list[str | None] = [*usable[:_MOST_PICTURES]] or [None]
    for by in drawn:
        whom = f"if everyone had each value of {by}" if by else "of the fitted subjects"
        yield picture(
            f"Survival {whom}, with 95% bands. The thin Kaplan-Meier curves use no model, and are "
            "not adjusted for other covariates. In a good fit they stay near the thick ones.",
            partial(plots.survival, fit, by=by),
        )
    by, last = drawn[0], last_step(design, design.follow_up)
    steps = np.unique(np.linspace(-1, last, _TIMES + 1)[1:].round().clip(0).astype(int))
    found = fit.survival(by=by, times=line.ends[steps])
    yield table(found.attrs["note"], intervals(found, "survival"), labels=1)
    medians, means = fit.median_survival(by=by), fit.restricted_mean(line.ends[last], by=by)
    cells = intervals(means.drop(columns="time"), f"mean up to {line.ends[last]:g}", 1)
    shown = medians[["estimate", "lower", "upper"]].map("{:g}".format).replace("inf", "not reached")
    cells["median (95% interval)"] = [f"{m} ({a} to {b})" for m, a, b in shown.to_numpy()]
    yield table(f"Time without an event, in units of {line.time!r}.", cells, labels=int(bool(by)))
