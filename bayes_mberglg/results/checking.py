"""The methods with which any fit is checked against its data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._util.seeds import Seed
from ..analysis import influence
from ..analysis.checks import residuals
from ..analysis.checks.replicates import Replicator
from ..analysis.survival import simulated_times
from ..analysis.uncertainty.draws import on_index
from ..design.resampling import draw_outcomes, new_rows
from ..errors import DataError, check_count
from ..tables.frames import as_pandas
from .base import Estimates

if TYPE_CHECKING:
    from ..analysis.envelope import Envelope


class Checking(Estimates):
    """Residuals, replicates, checks, envelopes and influence."""

    def residuals(
        self, kind: str = "marginal", random_seed: Seed = None, *, order: str | None = None
    ) -> pd.Series:
        """Randomized quantile residuals, which are standard normal if the model is right.

        Every random effect is integrated out. Clusters that share a level of another grouping
        therefore have correlated residuals, of any kind. A Bayesian fit returns posterior
        predictive residuals, and keeps those of up to 200 draws in `idata.residuals`.

        Parameters
        ----------
        kind : {"marginal", "conditional", "cluster"}
            Each row alone, which leaves them correlated within a cluster; each row given its
            cluster's earlier rows, which makes them independent within it; or each cluster's total.
        random_seed : int or Generator, optional
            Fixes the randomization.
        order : str, optional
            The column that says which rows are earlier. By default they are as in the data.

        Returns
        -------
        Series
            On the data's index, or for `kind="cluster"` on the cluster labels.
        """
        design, draws = self.model.design, self._checked_draws()
        residuals.check_kind(design, self.family, kind)
        residuals.warn_if_invalid(design, self.family, kind)
        count = len(design.weights if kind == "cluster" else design.y)
        uniforms = np.random.default_rng(random_seed).random(count)
        if draws.point is None:
            from ..analysis.checks.predictive import add_residuals

            values = add_residuals(self.idata, design, draws, kind, order, uniforms)
        else:
            located = residuals.locate(design, self.family, draws.point, kind, order)
            values = residuals.quantile_residuals(located, uniforms)
        if kind == "cluster":
            return pd.Series(values, design.cluster_labels.rename(design.cluster_name), name=kind)
        return on_index(values[:, None], design.kept, design.full_index)[0].rename(kind)

    def simulate(
        self, size: int = 1, *, data: Any = None, random_seed: Seed = None
    ) -> pd.DataFrame:
        """New outcomes, with new random effects for every level of every grouping.

        Parameters
        ----------
        size : int
            The number of replicates. Each uses the ML estimate, or one posterior draw.
        data : DataFrame, optional
            Other rows, with covariates and the labels of each grouping. A row has one trial,
            unless the table has the model's columns of trials, counts or frequencies.
        random_seed : int or Generator, optional
            Fixes the draws.

        Returns
        -------
        DataFrame
            The number of events, with a column per replicate, on the data's index. For declared
            time-to-event data it is the table of `simulate_events`. Rows that are one per period,
            if undeclared or given as `data`, get a subject's first event and NaN after it.
        """
        check_count("size", size)
        if self.model.design.follow_up is not None:
            fit = self.model.design, self._checked_draws()
            return simulated_times.simulate(*fit, size, data, np.random.default_rng(random_seed))
        design, centre = self.model.design, self._checked_draws().centre
        if data is not None:
            design = new_rows(design, as_pandas(data))
        rng, out = np.random.default_rng(random_seed), np.empty((len(design.y), size), np.int64)
        for k, s in enumerate(rng.integers(len(centre), size=size)):
            out[:, k] = draw_outcomes(rng, design, self.family, centre[s])
        return on_index(out, design.kept, design.full_index).rename_axis(columns="replicate")

    def _replicator(self, order: str | None = None) -> Replicator:
        return Replicator(self.model.design, self._checked_draws(), order)

    def check(
        self,
        *,
        by: str | Sequence[str] | None = None,
        order: str | None = None,
        replications: int | None = None,
        alpha: float = 0.05,
        random_seed: Seed = None,
    ) -> pd.DataFrame:
        """Compare the data with data simulated from the fit.

        The checks are the spread of the clusters' totals, the shares of all-zero and all-one
        clusters, switches between consecutive rows, the most unusual cluster, the distribution of
        the totals, overdispersion of counts, variation from period to period, and rates. With
        several groupings, each is checked for its spread, an outlying level and missing slopes.
        Where a random term would help, the `reading` names it. Single outcomes get only the rates.
        Time-to-event data are checked against new event times: for the hazard's shape, constant
        effects, correlation within groups, and rates by period and covariate.

        Parameters
        ----------
        by : str or list of str, optional
            Columns, in the model or not, at each value of which the rate is checked. A number
            with more than 12 values is cut into ranges. By default none or, if no other check
            applies, the first six covariates.
        order : str, optional
            The column that says which rows are consecutive. By default they are as in the data.
        replications : int, optional
            The number of simulated data sets: 999, or more if there are many checks.
        alpha : float
            The level for the whole table: about the most often that a true model is flagged.
        random_seed : int or Generator, optional
            Fixes the simulation behind `expected` and `p`. The `observed` column needs no seed.

        Returns
        -------
        DataFrame
            A row per check: `observed`, `expected`, `p`, Holm's `p_adjusted`, `flagged`, and a
            `reading` in words.
        """
        from ..analysis.checks.check_table import check

        rng = np.random.default_rng(random_seed)
        return check(self._replicator(order), by, replications, alpha, rng)

    def envelope(
        self,
        kind: str = "marginal",
        *,
        order: str | None = None,
        replications: int = 199,
        level: float = 0.95,
        random_seed: Seed = None,
        n_jobs: int | None = None,
        progressbar: bool = True,
    ) -> Envelope:
        """Pointwise and simultaneous bands for the sorted residuals, by simulating and refitting.

        A Bayesian fit simulates from its posterior. Its data and replicates alike are refitted by
        maximum likelihood. A replicate whose refit fails is counted and left out.

        Parameters
        ----------
        kind, order
            As in `residuals`.
        replications : int
            The number of simulated data sets.
        level : float
            The probability of each band.
        random_seed, n_jobs, progressbar
            The seed, the number of workers, which does not change the result, and the display.

        Returns
        -------
        Envelope
            With the attributes `table`, `pvalue`, `replications` and `failed`.
        """
        from ..analysis.envelope import envelope

        source, rng = self._replicator(order), np.random.default_rng(random_seed)
        converged = source.draws.point is None or self.optimum.converged
        return envelope(source, converged, kind, replications, level, rng, n_jobs, progressbar)

    def influence(self, *, refits: int | str = 10, group: str | None = None) -> pd.DataFrame:
        """How far the estimates move without each cluster, the most influential first.

        Of a cluster with a weight, one copy is left out. Time-to-event data without a grouping
        lose a subject at a time.

        Parameters
        ----------
        refits : int or "all"
            For an ML fit: how many distinct clusters, from the top of the one-step ranking, are
            left out and refitted exactly. A Bayesian fit reweights its draws for every cluster.
        group : str, optional
            The grouping whose levels are left out in turn, by default the cluster.

        Returns
        -------
        DataFrame
            On the levels' labels: `outcomes`, `events`, Cook's `distance` by the given `method`,
            its `one_step` approximation, `pareto_k` for a Bayesian fit, the `most_moved` parameter
            with its `shift` in standard errors, and the change in each estimate.
        """
        design, draws = self.model.design, self._checked_draws()
        levels = influence.Levels.of(design, draws.family, group)
        asked = len(levels.labels) if refits == "all" else refits
        count = check_count("refits, unless it is 'all',", asked, 0)
        if draws.point is not None:
            return influence.of_estimate(design, draws.family, self.optimum, levels, count)
        from .. import compat

        (pointwise,) = compat.groups(self.idata)["log_likelihood"].data_vars.values()
        return influence.of_posterior(design, draws, levels, pointwise)

    def posterior_predictive(self, *, rows: bool | None = None, random_seed: Seed = None) -> Any:
        """Add a replicate of the data for each draw to a Bayesian fit's `idata`, for ArviZ.

        For a response `y`, the groups `posterior_predictive` and `observed_data` get `y` by row and
        `y_total` by cluster. Every replicate has new random effects. The log-likelihood is renamed
        `y_total`, so that ArviZ's LOO-PIT finds it. For time-to-event data, `y` and `y_time` are
        each subject's event and the end of its last period, drawn as in `simulate_events`.

        Parameters
        ----------
        rows : bool, optional
            Whether to keep the rows as well as the totals. By default, up to 256 MB.
        random_seed : int or Generator, optional
            Fixes the draws.

        Returns
        -------
        DataTree or InferenceData
            `idata` itself. With weights it is a new container in which each cluster is written
            out as often as its weight says, since ArviZ knows no weights.
        """
        draws = self._checked_draws()
        if draws.point is not None:
            raise DataError("An ML fit has no posterior. Use check() or simulate(), or sample().")
        from ..analysis.checks.predictive import add_predictive

        rng = np.random.default_rng(random_seed)
        return add_predictive(self.idata, self.model.design, draws, rows, rng)
