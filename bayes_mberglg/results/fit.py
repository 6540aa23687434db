"""What ML and Bayesian fits have in common."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from ..analysis import cluster_effects, contrasts, prediction, residuals, survival
from ..analysis.draws import Draws, on_index
from ..core.family import Family
from ..errors import DataError, Diagnosis, check_choice, check_count, warn
from ..inference.resampling import draw_outcomes
from ..seeds import Seed
from ..tables.frames import as_pandas
from .checking import Checking
from .summary import RATIO_NAMES, Summary

if TYPE_CHECKING:
    from ..model import Model
    from .bayes import BayesFit
    from .ml import MLFit


class Fit(Checking):
    """The methods that `MLFit` and `BayesFit` share.

    Intervals carry the uncertainty of every parameter. They are quantiles over the posterior,
    or for an ML fit come from the delta method on the scale of the link.

    Attributes
    ----------
    model : Model
        What was fitted.
    diagnoses : tuple
        What is doubtful about the fit. Each has a `name`, a `message` and `parameters`.
    """

    model: Model
    family: Family
    diagnoses: tuple[Diagnosis, ...]

    @property
    @abstractmethod
    def params(self) -> pd.Series:
        """The coefficients by term, then `sigma` and/or `lambda`."""

    @property
    @abstractmethod
    def bse(self) -> pd.Series:
        """The standard errors, or posterior standard deviations, of `params`."""

    @property
    @abstractmethod
    def converged(self) -> bool:
        """Whether the estimate can be trusted numerically."""

    @property
    @abstractmethod
    def _draws(self) -> Draws: ...

    @abstractmethod
    def conf_int(self, *, level: float = 0.95) -> pd.DataFrame:
        """Intervals for `params`, as the columns `lower` and `upper`."""

    @abstractmethod
    def summary(self, *, level: float = 0.95) -> Summary:
        """The estimates, with any warnings."""

    @abstractmethod
    def _ratios(self, level: float, robust: bool = False) -> np.ndarray: ...

    @abstractmethod
    def _residuals(self, kind: str, order: str | None, rng: np.random.Generator) -> np.ndarray: ...

    @property
    def _names(self) -> list[str]:
        return [*self.model.design.terms, *self.family.law_names]

    @property
    def _sampled_effects(self) -> np.ndarray | None:
        return None

    @property
    def _robust_draws(self) -> Draws:
        raise ValueError("robust=True needs an ML fit. A posterior has no sandwich covariance.")

    def _checked_draws(self, robust: bool = False) -> Draws:
        """The draws, with a reminder if they come from a failed fit."""
        if not self.converged:
            causes = ", ".join(d.name for d in self.diagnoses if d not in self.model.design.notes)
            warn(f"This result rests on a doubtful fit ({causes}). See its summary().")
        return self._robust_draws if robust else self._draws

    @property
    def nobs(self) -> int:
        """The number of yes/no outcomes, counting trials and weights."""
        return self.model.design.nobs

    @property
    def n_clusters(self) -> int:
        """The number of clusters, counting weights."""
        return self.model.design.n_clusters

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def hazard_ratios(self, *, level: float = 0.95, robust: bool = False) -> pd.DataFrame:
        """exp(β) with its interval: under the cloglog link, the hazard ratio within a cluster.

        `level` and `robust` are as in `predict`.
        """
        if self.family.link != "cloglog":
            meaning = RATIO_NAMES.get(self.family.link, "no ratio")
            raise DataError(
                f"Hazard ratios need link='cloglog'. Under {self.family.link!r} exp(coefficient) "
                f"is {'an ' * (meaning != 'no ratio')}{meaning}. Use summary() or effects()."
            )
        self._checked_draws(robust)
        terms, columns = list(self.model.design.terms), ["estimate", "lower", "upper"]
        table = pd.DataFrame(self._ratios(level, robust), index=terms, columns=columns)
        return table.drop(index="Intercept", errors="ignore")

    def predict(
        self,
        data: Any = None,
        kind: str = "marginal",
        *,
        history: Any = None,
        level: float = 0.95,
        robust: bool = False,
    ) -> pd.DataFrame:
        """The probability of an event in each row.

        Parameters
        ----------
        data : DataFrame, optional
            The rows to predict, by default those of the fit.
        kind : {"marginal", "cluster", "zero"}
            The population average; the probability given the outcomes of the row's cluster,
            which is the population average for a cluster with none; or that at an effect of 0.
        history : DataFrame, optional
            For `kind="cluster"`: outcomes so far, with their covariates and cluster labels. For
            a cluster that was in the fit, they take the place of its fitted outcomes.
        level : float
            The interval's probability.
        robust : bool
            For an ML fit, base the intervals on the cluster-robust covariance.

        Returns
        -------
        DataFrame
            `estimate`, `lower` and `upper` on the input's index, NaN where a row is incomplete.
        """
        draws = self._checked_draws(robust)
        return prediction.predict(self.model.design, draws, data, kind, history, level)

    def effects(
        self,
        variable: str | Sequence[str] | None = None,
        *,
        values: Sequence[Any] | None = None,
        at: Mapping[str, Any] | None = None,
        level: float = 0.95,
        robust: bool = False,
    ) -> pd.DataFrame:
        """Population-average risk differences, risk ratios and odds ratios.

        The covariate is set to each value for everyone, and the risks are averaged over the rows
        of the fit.

        Parameters
        ----------
        variable : str or list of str, optional
            The columns to compare. By default all of them, followed by the correlation of two
            outcomes in one cluster at the average covariates.
        values : list, optional
            A reference value, then those to compare with it. By default a factor's levels, or a
            number's lower and upper quartile.
        at : dict, optional
            Values at which to hold other columns, such as `{"month": [0, 6, 12]}`.
        level : float
            The interval's probability.
        robust : bool
            For an ML fit, base the intervals on the cluster-robust covariance.

        Returns
        -------
        DataFrame
            `variable`, `contrast`, the `at` columns, `measure`, `estimate`, `lower`, `upper`.
        """
        draws = self._checked_draws(robust)
        return contrasts.effects(self.model.design, draws, variable, values, at, level)

    def correlation(self, data: Any, *, level: float = 0.95, robust: bool = False) -> pd.DataFrame:
        """The correlation of the outcomes in each pair of these rows, were they one cluster's.

        `level` and `robust` are as in `predict`.
        """
        return contrasts.correlation(self.model.design, self._checked_draws(robust), data, level)

    def survival(
        self,
        data: Any,
        *,
        period: str = "period",
        periods: Sequence[Any] | None = None,
        kind: str = "marginal",
        level: float = 0.95,
        robust: bool = False,
    ) -> pd.DataFrame:
        """The probability of no event up to the end of each period.

        Parameters
        ----------
        data : DataFrame
            One row per subject, which is followed over `periods`. Or, for covariates that change
            with time, a row per subject and period, with the period and cluster columns.
        period : str
            The column that counts periods.
        periods : list, optional
            The periods from the first on, by default all those of the fit.
        kind : {"marginal", "zero"}
            The population average, or the curve at an effect of 0.
        level : float
            The probability of the pointwise intervals.
        robust : bool
            For an ML fit, base the intervals on the cluster-robust covariance.

        Returns
        -------
        DataFrame
            The period, `estimate`, `lower` and `upper`, indexed by the input's row labels.
        """
        draws = self._checked_draws(robust)
        return survival.survival(self.model.design, draws, data, period, periods, kind, level)

    def random_effects(self, *, level: float = 0.95) -> pd.DataFrame:
        """Each cluster's effect b given its outcomes: `estimate` (the mean), `sd` and an interval.

        An ML fit gives the exact conditional distribution at the estimate. A Bayesian fit
        averages it over the posterior, or uses the sampled effects if it is latent.
        """
        design, draws = self.model.design, self._checked_draws()
        return cluster_effects.random_effects(design, draws, level, self._sampled_effects)

    def residuals(
        self, kind: str = "marginal", random_seed: Seed = None, *, order: str | None = None
    ) -> pd.Series:
        """Randomized quantile residuals, which are standard normal if the model is right.

        A Bayesian fit returns posterior predictive residuals, and keeps those of up to 200 draws
        in the group `residuals` of its `idata`.

        Parameters
        ----------
        kind : {"marginal", "conditional", "cluster"}
            Each row alone, which leaves them correlated within a cluster; each row given its
            cluster's earlier rows, which makes them independent; or each cluster's total.
        random_seed : int or Generator, optional
            Fixes the randomization.
        order : str, optional
            The column that says which rows are earlier. By default they are as in the data.

        Returns
        -------
        Series
            On the data's index, or for `kind="cluster"` on the cluster labels.
        """
        check_choice("kind", kind, residuals.KINDS)
        design = self.model.design
        self._checked_draws()
        residuals.warn_if_invalid(design, self.family, kind, order)
        values = self._residuals(kind, order, np.random.default_rng(random_seed))
        if kind == "cluster":
            return pd.Series(values, design.cluster_labels.rename(design.cluster_name), name=kind)
        return on_index(values[:, None], design.kept, design.full_index)[0].rename(kind)

    def simulate(
        self, size: int = 1, *, data: Any = None, random_seed: Seed = None
    ) -> pd.DataFrame:
        """New outcomes, with a new effect shared by the rows of each cluster.

        Parameters
        ----------
        size : int
            The number of replicates. Each uses the ML estimate, or one posterior draw.
        data : DataFrame, optional
            Other rows, with covariates and cluster labels. Each gets a single trial.
        random_seed : int or Generator, optional
            Fixes the draws.

        Returns
        -------
        DataFrame
            The number of events, with a column per replicate, on the data's index.
        """
        check_count("size", size)
        design, centre = self.model.design, self._checked_draws().centre
        if data is not None:
            data = as_pandas(data)
            rows, name = design.encode(data), design.cluster_name
            if name is not None and (name not in data or data[name].isna().any()):
                raise DataError(f"simulate() needs the column {name!r}, with no missing label.")
            labels = pd.factorize(data[name])[0] if name else np.arange(len(data))
            new = design.from_arrays(rows.X, 0 * rows.offset, labels[rows.kept], design.terms)
            design = replace(new, offset=rows.offset, kept=rows.kept, full_index=data.index)
        rng, out = np.random.default_rng(random_seed), np.empty((len(design.y), size), np.int64)
        for k, s in enumerate(rng.integers(len(centre), size=size)):
            out[:, k] = draw_outcomes(rng, design, self.family, centre[s])
        return on_index(out, design.kept, design.full_index).rename_axis(columns="replicate")

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit, with its data, to one netCDF file that `load` reads."""
        from .storage import save

        save(cast("MLFit | BayesFit", self), path)

    def report(self, path: str | PathLike[str], *, random_seed: Seed = 0) -> None:
        """Write one self-contained HTML page with the estimates, effects, checks and plots."""
        from ..report import write

        write(self, path, random_seed)
