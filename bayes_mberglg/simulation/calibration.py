"""Simulation-based calibration of marginal NUTS.

If parameters are drawn from the prior and outcomes from the model, the true value is one more
draw from the posterior. Its rank among the sampler's draws is then uniform, unless the likelihood,
a transform or the sampler is wrong.
"""

from __future__ import annotations

from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING, Any

import joblib
import numpy as np
import pandas as pd

from ..core.likelihood import Likelihood
from ..errors import DataError, check_count
from ..inference.resampling import draw_outcomes
from ..model import Model
from ..parallel import replicate
from ..seeds import Seed, root_seed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Every fifth draw is nearly independent of the last. 99 of them allow 100 ranks.
_KEPT, _THIN = 99, 5
_NULL_SAMPLES = 9_999
_LEVEL = 0.01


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

    The model is compiled once. Each replication keeps the covariates, clusters, offsets and
    trials, and draws new outcomes. The observed response plays no part.

    Parameters
    ----------
    model : Model
        Any link and law, without weights.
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
    from .. import compat
    from ..inference import direct, nuts, pymc_model
    from ..inference.priors import quantiles, resolve

    if not isinstance(model, Model):
        raise TypeError(f"calibrate takes a Model, such as fit.model, not {type(model).__name__}.")
    design, family, seed = model.design, model.family, root_seed(random_seed)
    check_count("replications", replications, 20)
    options = nuts.checked({"draws": _KEPT * _THIN, "chains": 1, "target_accept": target_accept})
    if (design.weights != 1).any():
        raise DataError(
            "Weights count clusters with the same outcomes, which simulated clusters would not "
            "have. Repeat each cluster instead, under labels of its own."
        )
    resolved = resolve(design, family, priors)
    dists = [*resolved.law.values(), *(block.dist for block in resolved.replaced)]
    if any(quantiles(dist, [0.5]) is None for dist in dists):
        raise DataError("Calibration draws the true values from the priors, so none may be flat.")

    names = ["beta", *family.law_names]
    template = pymc_model.build_packed(design, family, latent=False, priors=resolved)
    sampler = direct.DirectSampler(template)
    variables = [template[name] for name in names]
    draws = compat.pm.draw(variables, replications, random_seed=seed, mode="FAST_COMPILE")
    truths = iter(np.column_stack(draws))

    def once(rng: np.random.Generator) -> np.ndarray:
        truth = next(truths)
        data = design.with_response(draw_outcomes(rng, design, family, truth))
        sampler.use_data_of(pymc_model.build_packed(data, family, latent=False, priors=resolved))
        idata = sampler.sample(**options, random_seed=rng, progressbar=False)
        groups = compat.groups(idata)
        kept = np.dstack([groups["posterior"][name].values[:, ::_THIN] for name in names])
        thetas = np.vstack([truth, *kept])
        # Ranking the log-likelihood too exposes a posterior that ignores the data.
        values = np.c_[thetas, Likelihood(family, data.packed).by_cluster(thetas).sum(axis=1)]
        ties = rng.integers((values[1:] == values[0]).sum(axis=0) + 1)
        diverged = groups["sample_stats"]["diverging"].values.any()
        return np.r_[(values[1:] < values[0]).sum(axis=0) + ties, diverged]

    with joblib.parallel_config("threading", n_jobs=1):  # the compiled model stays in this process
        results = np.array(
            replicate(
                once, replications, random_seed=seed, progressbar=progressbar, label="Calibrating"
            )
        )
    quantities = [*design.terms, *family.law_names, "log-likelihood"]
    ranks = pd.DataFrame(results[:, :-1], columns=quantities)
    return Calibration(_table(ranks), ranks, int(results[:, -1].sum()), seed)


def _table(ranks: pd.DataFrame) -> pd.DataFrame:
    """Summaries of the ranks, with p-values from the statistic's simulated null distribution."""
    n, levels = len(ranks), _KEPT + 1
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
