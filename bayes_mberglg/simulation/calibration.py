"""Simulation-based calibration of marginal NUTS.

If parameters are drawn from the prior and outcomes from the model, the true value is one more
draw from the posterior. Its rank among the sampler's draws is then uniform, unless the likelihood,
a transform or the sampler is wrong.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING, Any

import joblib
import numpy as np
import pandas as pd

from .._util.parallel import replicate
from .._util.seeds import Seed, root_seed
from ..core import glg
from ..core.layout import Layout
from ..core.packed import starts_of
from ..design.design import Design
from ..design.resampling import draw_outcomes
from ..errors import DataError, check_count
from ..inference.survey_fit import check_not_survey
from ..likelihood.intercept.independent import Rows
from ..likelihood.intercept.one_intercept import OneIntercept, evaluate
from ..model import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..inference.bayes.priors import Priors

# Every fifth draw is nearly independent of the last. 99 of them allow 100 ranks.
_KEPT, _THIN = 99, 5
_NULL_SAMPLES = 9_999
_LEVEL = 0.01

_Effects = tuple[np.ndarray, ...] | None


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """What `calibrate` returns.

    Attributes
    ----------
    table : DataFrame
        A row for each parameter and for the log-likelihood: the `mean_rank` (49.5 is expected),
        the `coverage` of central 90% intervals, and the `p_value` of an Anderson–Darling test
        that the ranks are uniform.
    ranks : DataFrame
        A row per replication: how many of 99 posterior draws lie below the true value.
    divergent : int
        The number of replications with a divergence. They stay in the table.
    random_seed : int
        The seed that repeats this run.
    """

    table: pd.DataFrame
    ranks: pd.DataFrame
    divergent: int
    random_seed: int

    @property
    def passed(self) -> bool:
        """Whether uniformity stands at the 1% level, with Bonferroni's correction."""
        return bool(self.table["p_value"].min() > _LEVEL / len(self.table))

    @property
    def _title(self) -> str:
        verdict = "consistent with uniform" if self.passed else "NOT uniform"
        return (
            f"Ranks are {verdict}: {len(self.ranks):,} replications, "
            f"{self.divergent} with divergences"
        )

    def __repr__(self) -> str:
        return f"{self._title}\n{self.table.to_string(float_format='{:.3f}'.format)}"

    def _repr_html_(self) -> str:
        return f"<p>{escape(self._title)}</p>{self.table.to_html(float_format='{:.3f}'.format)}"

    def plot(self) -> Figure:
        """A histogram of each quantity's ranks, over the band that holds 99% of uniform bars."""
        from .figures import rank_histograms

        return rank_histograms(self.ranks, _KEPT + 1)


def calibrate(
    model: Model,
    *,
    priors: Any = None,
    replications: int = 200,
    target_accept: float = 0.8,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Calibration:
    """Check that `model.sample` gives the right posterior, on data simulated from the priors.

    Each replication keeps the covariates, groups, offsets and trials, and draws new effects and
    outcomes. The observed response plays no part.

    Parameters
    ----------
    model : Model
        Any link, distribution and random terms, without weights.
    priors : dict, optional
        As in `Model.sample`. They must be proper.
    replications : int
        The number of simulated data sets, at least 20.
    target_accept : float
        As in `pm.sample`.
    random_seed : int or Generator, optional
    progressbar : bool

    Returns
    -------
    Calibration
    """
    from ..inference.bayes import nuts
    from ..inference.bayes.arguments import checked
    from ..inference.bayes.interruption import interruptible
    from ..inference.bayes.posterior import read_effects, read_thetas
    from ..inference.bayes.priors import resolve

    if not isinstance(model, Model):
        raise TypeError(f"calibrate takes a Model, such as fit.model, not {type(model).__name__}.")
    design, family = model.design, model.family
    seed = root_seed(random_seed)
    check_count("replications", replications, 20)
    layout = Layout.of(design, family)
    resolved = resolve(design, family, priors)
    options = checked(
        {"draws": _KEPT * _THIN, "chains": 1, "target_accept": target_accept, "progressbar": False}
    )
    _check_can_simulate(design, resolved)

    def once(rng: np.random.Generator) -> np.ndarray:
        truth, effects, y = simulate(rng)
        data = design.with_response(y)
        groups = nuts.whole(sampler(data, {**options, "random_seed": rng}), options)
        kept = groups["posterior"].isel(draw=slice(None, None, _THIN))
        thetas = np.vstack([truth, read_thetas(layout, kept)])
        if effects is not None:
            effects = tuple(
                map(np.concatenate, zip(effects, read_effects(layout, kept) or (), strict=True))
            )
        # Ranking the log-likelihood too exposes a posterior that ignores the data.
        values = np.c_[thetas, _log_likelihoods(data, layout, thetas, effects)]
        ties = rng.integers((values[1:] == values[0]).sum(axis=0) + 1)
        diverged = groups["sample_stats"]["diverging"].values.any()
        return np.r_[(values[1:] < values[0]).sum(axis=0) + ties, diverged]

    # Any compiled priors stay in this process.
    with interruptible(), joblib.parallel_config("threading", n_jobs=1):
        sampler = nuts.choose_sampler(layout, resolved, False, options)
        simulate = _simulator(design, layout, resolved, replications, seed)
        results = np.array(
            replicate(
                once, replications, random_seed=seed, progressbar=progressbar, label="Calibrating"
            )
        )
    ranks = pd.DataFrame(results[:, :-1], columns=[*layout.names, "log-likelihood"])
    return Calibration(_table(ranks), ranks, int(results[:, -1].sum()), seed)


def _check_can_simulate(design: Design, priors: Priors) -> None:
    from ..inference.bayes.priors import check_proper

    check_not_survey(design, "calibrate()")
    if (design.weights != 1).any():
        raise DataError(
            "Weights count clusters with the same outcomes, which simulated clusters would not "
            "have. Repeat each cluster instead, under labels of its own."
        )
    check_proper(priors, "Calibration")


def _simulator(
    design: Design, layout: Layout, priors: Priors, count: int, seed: int
) -> Callable[[np.random.Generator], tuple[np.ndarray, _Effects, np.ndarray]]:
    """A function that gives each replication's θ, normal effects and outcomes, in turn.

    θ and the effects come from the PyMC model. The sampler does not use that model,
    so the two check each other.
    """
    import xarray as xr

    from ..compat import pm
    from ..inference.bayes import posterior
    from ..inference.bayes.pymc_models import regression

    family = layout.family
    model = regression.build(design, family, False, priors)
    names = posterior.parameter_variables(layout)
    names += [variable.name for variable in posterior.effect_variables(layout)]
    draws = pm.draw([model[name] for name in names], count, random_seed=seed, mode="FAST_COMPILE")
    prior = xr.Dataset(
        {
            name: (("chain", "draw", *model.named_vars_to_dims.get(name, ())), values[None])
            for name, values in zip(names, draws, strict=True)
        }
    )
    numbers = iter(range(count))

    def simulate(rng: np.random.Generator) -> tuple[np.ndarray, _Effects, np.ndarray]:
        one = prior.isel(draw=[next(numbers)])
        (theta,) = posterior.read_thetas(layout, one)
        effects = posterior.read_effects(layout, one)
        if effects is None:
            return theta, None, draw_outcomes(rng, design, family, theta)
        at = layout.unpack(theta)
        b = glg.rvs(rng, 0.0, at.sigma, at.lam, len(design.weights))
        eta = _predictor(design, at.beta, [u[0] for u in effects]) + b[design.cluster]
        chances = family.link.probability(eta)
        return theta, effects, rng.binomial(design.trials.astype(np.int64), chances)

    return simulate


def _predictor(design: Design, beta: np.ndarray, effects: list[np.ndarray]) -> np.ndarray:
    pairs = zip(design.groupings, effects, strict=True)
    random = sum((grouping.Z * u[grouping.codes]).sum(axis=1) for grouping, u in pairs)
    return design.X @ beta + design.offset + random


def _log_likelihoods(
    design: Design, layout: Layout, thetas: np.ndarray, effects: _Effects
) -> np.ndarray:
    """At each θ, given the normal effects and with b integrated out."""
    if effects is None:
        return OneIntercept(layout.family, design.packed).by_cluster(thetas).sum(axis=1)
    order = np.argsort(design.cluster)
    starts = starts_of(np.bincount(design.cluster))
    ones = design.y[order]
    zeros = (design.trials - design.y)[order]
    every = layout.unpack(thetas)
    values = np.empty(len(thetas))
    for s in range(len(thetas)):
        eta = _predictor(design, every.beta[s], [u[s] for u in effects])[order]
        b_params = layout.family.b_params(every.sigma[s], every.lam[s])
        values[s] = evaluate(layout.family, Rows(eta, ones, zeros), starts, b_params)[0].sum()
    return values


def _table(ranks: pd.DataFrame) -> pd.DataFrame:
    """Summaries of the ranks, with p-values from the statistic's simulated null distribution."""
    n = len(ranks)
    levels = _KEPT + 1
    expected = np.arange(1, levels) / levels

    def statistic(counts: np.ndarray) -> np.ndarray:
        gaps = np.cumsum(counts, axis=1)[:, :-1] / n - expected
        return (gaps**2 / (expected * (1 - expected))).sum(axis=1)

    uniform = np.random.default_rng(0).multinomial(n, np.full(levels, 1 / levels), _NULL_SAMPLES)
    observed = statistic(np.array([np.bincount(r, minlength=levels) for r in ranks.to_numpy().T]))
    beyond = (statistic(uniform)[:, None] >= observed).sum(axis=0)
    covered = (ranks >= 0.05 * levels) & (ranks < 0.95 * levels)
    p_value = (1 + beyond) / (1 + _NULL_SAMPLES)
    return pd.DataFrame({"mean_rank": ranks.mean(), "coverage": covered.mean(), "p_value": p_value})
