"""How far the estimates move when one cluster, or one level of another grouping, is left out."""

from dataclasses import dataclass, replace
from functools import singledispatch

import numpy as np
import pandas as pd
from scipy import linalg

from ..core.family import Family
from ..core.layout import Layout
from ..design.design import Design
from ..design.followup import EMPTY_PERIODS
from ..design.resampling import named_grouping, without
from ..errors import DataError, check_count
from ..inference.ml.maximum import refit
from ..inference.ml.optimum import Optimum
from ..likelihood.by_cluster import cluster_kinds
from . import deletion
from .uncertainty.draws import Draws
from .uncertainty.normal_draws import NormalDraws
from .uncertainty.posterior_draws import PosteriorDraws

_SLOW_DRAWS = 1_000  # for a grouping other than the cluster


@dataclass(frozen=True, eq=False)
class Levels:
    """What is left out in turn. `kinds` is the same for levels whose data are the same."""

    codes: np.ndarray
    labels: pd.Index
    kinds: np.ndarray
    are_clusters: bool

    @classmethod
    def of(cls, design: Design, family: Family, group: str | None) -> "Levels":
        """The levels of the grouping named, by default the cluster, or else subjects or rows."""
        grouping = None if group is None else named_grouping(design, group)
        if grouping is not None and grouping is not design.groupings[0]:
            labels = grouping.labels.rename(grouping.name)
            return cls(grouping.codes, labels, np.arange(len(labels)), False)
        if not design.groupings and (follow_up := design.follow_up):
            labels = design.index[follow_up.last]
            return cls(follow_up.subject, labels, np.arange(len(labels)), False)
        labels = design.index
        if design.groupings:
            labels = design.cluster_labels.rename(design.cluster_name)
        return cls(design.cluster, labels, cluster_kinds(design, Layout.of(design, family)), True)

    @property
    def examples(self) -> np.ndarray:
        """One level of each kind."""
        return np.unique(self.kinds, return_index=True)[1]


@dataclass(frozen=True, eq=False)
class _Moves:
    """The change in θ for each kind of level. `exact` is NaN where it was not found."""

    cov: np.ndarray
    one_step: np.ndarray
    exact: np.ndarray
    method: np.ndarray
    pareto_k: np.ndarray | None = None


def _distance(changes: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """Cook's distance, over the parameters that have a standard error."""
    errors = np.sqrt(np.diag(cov))
    valid = errors > 0
    scaled = changes[:, valid] / errors[valid]
    errors = errors[valid]
    # Within a singular covariance's rank, its correlations are tied to one another.
    correlations = cov[np.ix_(valid, valid)] / errors / errors[:, None]
    inverse, rank = linalg.pinvh(correlations, rtol=1e-9, return_rank=True)
    return np.sum(scaled @ inverse * scaled, axis=1) / rank


def _empty_periods(optimum: Optimum) -> set[str]:
    return {name for d in optimum.diagnoses if d.name == EMPTY_PERIODS for name in d.parameters}


def influence(design: Design, draws: Draws, refits: int | str, group: str | None) -> pd.DataFrame:
    """The table behind `Fit.influence`."""
    levels = Levels.of(design, draws.family, group)
    asked = len(levels.labels) if refits == "all" else refits
    count = check_count("refits, unless it is 'all',", asked, 0)
    return _table(design, draws.family, levels, _moves(draws, design, levels, count))


@singledispatch
def _moves(draws: Draws, design: Design, levels: Levels, refits: int) -> _Moves:
    """Each kind of fit has its own way to do without a level."""
    raise NotImplementedError


@_moves.register
def _by_refits(draws: NormalDraws, design: Design, levels: Levels, refits: int) -> _Moves:
    """One Newton step for every level, and a refit for the `refits` kinds that it ranks first."""
    family, optimum = draws.family, draws.optimum
    if not optimum.converged:
        raise DataError(
            "This fit found no maximum, so no cluster's influence on it is defined. See its "
            "summary(), then simplify the model or use sample()."
        )
    design = replace(design, frame=design.frame[[]])
    examples = levels.examples
    one_step = deletion.one_step(design, family, optimum, levels.codes)[examples]
    exact = np.full(one_step.shape, np.nan)
    method = np.full(len(examples), "one-step", object)
    ranked = np.argsort(-_distance(one_step, optimum.cov), kind="stable")
    others = len(levels.labels) > 1 or (levels.are_clusters and design.n_clusters > 1)
    are_weighted = levels.are_clusters or not design.groupings
    for kind in ranked[: refits if others else 0]:
        rest = without(design, levels.codes == examples[kind], are_weighted)
        again = refit(rest, family, optimum)
        if not again.converged:
            method[kind] = f"refit failed: {again.diagnoses[-1].name}"
        elif _empty_periods(again) - _empty_periods(optimum):  # a coefficient is then infinite
            method[kind] = "one-step: a refit empties a period"
        else:
            exact[kind] = again.theta - optimum.theta
            method[kind] = "refit"
    return _Moves(optimum.cov, one_step, exact, method)


@_moves.register
def _by_weights(draws: PosteriorDraws, design: Design, levels: Levels, refits: int) -> _Moves:
    """The change in the posterior mean: to first order, and by importance sampling."""
    from ..compat import psis_log_weights

    (pointwise,) = draws.groups["log_likelihood"].data_vars.values()  # which may be lazy
    if not levels.are_clusters:
        draws = draws.thinned(_SLOW_DRAWS)
        pointwise = deletion.level_loglik(design, draws, levels.codes)[None]
    examples = levels.examples
    centred = draws.thetas - draws.thetas.mean(axis=0)
    one_step, exact = np.empty((2, len(examples), centred.shape[1]))
    k = np.empty(len(examples))
    for batch in draws.batches(len(examples)):
        own = np.asarray(pointwise[..., examples[batch]]).reshape(len(centred), -1)
        log_weights, k[batch] = psis_log_weights(own)
        one_step[batch] = -own.T @ centred / len(centred)
        exact[batch] = np.exp(log_weights).T @ centred
    reliable = k <= min(1 - 1 / np.log10(len(centred)), 0.7)
    method = np.where(reliable, "PSIS", "PSIS, unreliable")
    cov = centred.T @ centred / len(centred)
    return _Moves(cov, one_step, exact, method, k)


def _table(design: Design, family: Family, levels: Levels, moves: _Moves) -> pd.DataFrame:
    names = np.array(Layout.of(design, family).names, dtype=object)
    changes = np.where(np.isnan(moves.exact), moves.one_step, moves.exact)
    shifts = np.nan_to_num(changes / np.sqrt(np.diag(moves.cov)))
    most = np.abs(shifts).argmax(axis=1)
    columns = {
        "distance": _distance(changes, moves.cov),
        "one_step": _distance(moves.one_step, moves.cov),
        "method": moves.method,
        **({} if moves.pareto_k is None else {"pareto_k": moves.pareto_k}),
        "most_moved": names[most],
        "shift": shifts[np.arange(len(most)), most],
        **{f"change in {name}": values for name, values in zip(names, changes.T, strict=True)},
    }
    table = pd.DataFrame(columns).iloc[levels.kinds].set_axis(levels.labels)
    for name, values in ("events", design.y), ("outcomes", design.trials):
        table.insert(0, name, np.bincount(levels.codes, values).astype(np.int64))
    return table.sort_values("distance", ascending=False, kind="stable")
