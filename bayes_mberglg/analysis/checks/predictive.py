"""Posterior predictive draws, under the names that ArviZ looks for."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ... import compat
from ...design.design import Design
from ...design.resampling import draw_outcomes, unweighted
from ...design.survival.event_times import schedule
from ...errors import warn
from ...inference.bayes.posterior import observed_name, parameter_variables
from ..uncertainty.draws import Draws

_MOST_CELLS = 2**26  # 256 MB


def add_predictive(
    idata: Any, design: Design, draws: Draws, rows: bool | None, rng: np.random.Generator
) -> Any:
    """The container behind `Fit.posterior_predictive`."""
    if design.follow_up is not None:
        return _add_event_times(idata, design, draws, rng)
    whole = unweighted(design)
    name = observed_name(design)
    count, clusters = len(draws.thetas), len(whole.weights)
    if rows is None:
        rows = count * len(whole.y) <= _MOST_CELLS
        if not rows:
            warn(
                f"Replicated rows would take {4 * count * len(whole.y) / 1e9:.1f} GB, so only the "
                "clusters' totals were kept. Pass rows=True to keep them, or rows=False."
            )
    outcomes = np.empty((count, len(whole.y) if rows else 0), np.int32)
    totals = np.empty((count, clusters), np.int32)
    for s, theta in enumerate(draws.thetas):
        y = draw_outcomes(rng, whole, draws.family, theta)
        outcomes[s] = y[: outcomes.shape[1]]
        totals[s] = np.bincount(whole.cluster, y)

    kept = {name: (whole.y.astype(np.int64), outcomes if rows else None)}
    return _store(idata, design, whole, draws, "row", kept, totals)


def _add_event_times(idata: Any, design: Design, draws: Draws, rng: np.random.Generator) -> Any:
    """Each subject's event and the time of its exit, in place of the rows."""
    planned = schedule(design, "posterior_predictive()")
    whole = unweighted(design)
    assert whole.follow_up is not None
    ends = whole.follow_up.timeline.ends
    name = observed_name(design)
    cluster = whole.cluster[whole.follow_up.last]
    seen, had_event = planned.observed
    events = np.empty((len(draws.thetas), len(seen)), np.int32)
    times = np.empty(events.shape, np.float32)
    totals = np.empty((len(events), len(whole.weights)), np.int32)
    for s, theta in enumerate(draws.thetas):
        last, events[s] = planned.exits(rng, draws.family, theta)
        times[s] = ends[last]
        totals[s] = np.bincount(cluster, events[s], len(whole.weights))
    kept = {name: (had_event.astype(np.int64), events), f"{name}_time": (ends[seen], times)}
    # Without a grouping each row is a cluster, and a replicate has other rows.
    return _store(
        idata, design, whole, draws, "subject", kept, totals if design.groupings else None
    )


def _store(
    idata: Any,
    design: Design,
    whole: Design,
    draws: Draws,
    dimension: str,
    variables: Mapping[str, tuple[np.ndarray, np.ndarray | None]],
    totals: np.ndarray | None,
) -> Any:
    """Keep each variable's observed values and any replicates, and the clusters' totals."""
    groups = compat.groups(idata)
    total = f"{observed_name(design)}_total"
    posterior = groups["posterior"]
    clusters = np.asarray(design.cluster_labels if whole is design else range(len(whole.weights)))
    shape = posterior.sizes["chain"], posterior.sizes["draw"], -1
    observed = xr.Dataset(coords={"cluster": clusters})
    replicated = observed.assign_coords(chain=posterior["chain"], draw=posterior["draw"])
    for name, (seen, drawn) in variables.items():
        places = {dimension: np.arange(len(seen))}
        observed = observed.assign_coords(places).assign({name: (dimension, seen)})
        if drawn is not None:
            replicated = replicated.assign_coords(places)
            replicated[name] = ("chain", "draw", dimension), drawn.reshape(shape)
    if totals is not None:
        observed[total] = "cluster", np.bincount(whole.cluster, whole.y).astype(np.int64)
        replicated[total] = ("chain", "draw", "cluster"), totals.reshape(shape)

    new = {"observed_data": observed, "posterior_predictive": replicated}
    if "prior" in groups and "log_likelihood" not in groups:  # draws from the priors alone
        new["prior_predictive"] = replicated
    else:
        # ArviZ's LOO-PIT pairs the three groups by name, and loo() wants a single log-likelihood.
        likelihood = groups["log_likelihood"]
        likelihood = likelihood.rename(dict.fromkeys(likelihood.data_vars, total))
        if whole is not design:
            copies = np.repeat(np.arange(len(design.weights)), design.weights.astype(np.int64))
            likelihood = likelihood.isel(cluster=copies).assign_coords(cluster=clusters)
        new["log_likelihood"] = likelihood
    if whole is not design:
        kept = {name: groups[name] for name in ("log_prior",) if name in groups}
        parameters = posterior[parameter_variables(draws.layout)]
        return compat.from_groups({"posterior": parameters, **kept, **new})
    for group, dataset in new.items():
        compat.set_group(idata, group, dataset)
    return idata
