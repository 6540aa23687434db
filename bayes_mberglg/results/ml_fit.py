"""The result of a maximum-likelihood fit."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from .._util.seeds import Seed
from ..analysis import significance
from ..analysis.uncertainty.normal_draws import NormalDraws, draws_around
from ..core.family import Family
from ..design.design import Design
from ..errors import DataError, check_choice, check_level
from ..inference.intervals.profile import profile_limits, profile_series
from ..inference.intervals.sandwich import count_blocks, robust_covariances
from ..inference.intervals.wald import wald_limits
from ..inference.ml.maximum import laplace_error
from ..inference.ml.optimum import Optimum
from .fit import Fit
from .ml_summary import independence_test, ml_summary
from .summary import Summary

if TYPE_CHECKING:
    from ..model import Model


class MLFit(Fit[NormalDraws]):
    """What `Model.fit` returns. Its attributes are named as in statsmodels."""

    def __init__(
        self, model: Model, optimum: Optimum, engine: str, family: Family | None = None
    ) -> None:
        self.model, self.optimum, self.engine = model, optimum, engine
        self.family = family or model.family
        self.diagnoses = (*model.design.notes, *optimum.diagnoses)

    @property
    def params(self) -> pd.Series:
        """The coefficients, `sigma` and/or `lambda`, and any other sds and correlations."""
        return pd.Series(self.optimum.theta, self._names, copy=True)

    @property
    def bse(self) -> pd.Series:
        """Standard errors from the observed information, NaN where none is valid."""
        return pd.Series(self._errors(False), self._names)

    @property
    def robust_bse(self) -> pd.Series:
        """Cluster-robust (sandwich) standard errors."""
        return pd.Series(self._errors(True), self._names)

    @property
    def tvalues(self) -> pd.Series:
        """Wald z statistics."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided Wald p-values. For a scale, trust the likelihood-ratio test in `summary()`."""
        return 2 * special.ndtr(-self.tvalues.abs())

    @property
    def llf(self) -> float:
        """The log-likelihood of the yes/no outcomes, without binomial coefficients."""
        return float(self.optimum.llf)

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return self.optimum.criterion(2.0)

    @property
    def aicc(self) -> float:
        """AIC with Hurvich and Tsai's correction for small samples, with `nobs` as the size."""
        spare = self.nobs - len(self.params) - 1
        return self.optimum.criterion(2 * self.nobs / spare) if spare > 0 else np.inf

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with `nobs` as the sample size."""
        return self.optimum.criterion(np.log(self.nobs))

    @property
    def converged(self) -> bool:
        """Whether the gradient vanishes and the Hessian shows a finite maximum."""
        return bool(self.optimum.converged)

    @property
    def integration_error(self) -> float:
        """An estimate of the absolute error of `llf`.

        For a Laplace fit it is the distance to the exact log-likelihood at the same estimate.
        """
        laplace = self.family.integration == "laplace"
        return self._laplace_error if laplace else float(self.optimum.integration_error)

    @property
    def _fitted(self) -> tuple[Design, Family, Optimum]:
        return self.model.design, self.family, self.optimum

    @cached_property
    def _laplace_error(self) -> float:
        return laplace_error(*self._fitted)

    @cached_property
    def _sandwiches(self) -> tuple[np.ndarray, np.ndarray]:
        return robust_covariances(*self._fitted)

    def _covariances(self, robust: bool) -> tuple[np.ndarray, np.ndarray]:
        """Those of θ and of the free vector, with a warning if robust ones are doubtful."""
        if not robust:
            return self.optimum.cov, self.optimum.estimate_cov
        if count_blocks(self.model.design, self._layout.size):
            return self._sandwiches
        unknown = np.full(self.optimum.cov.shape, np.nan)
        return unknown, unknown

    def _errors(self, robust: bool) -> np.ndarray:
        return np.sqrt(np.diag(self._covariances(robust)[0]))

    def cov_params(self, *, robust: bool = False) -> pd.DataFrame:
        """The inverse observed information, or the cluster-robust covariance."""
        cov, _ = self._covariances(robust)
        return pd.DataFrame(cov, self._names, self._names, copy=True)

    def profile(self, parameter: str, values: Sequence[float] | None = None) -> pd.Series:
        """The profile log-likelihood at `values`, by default across the 99.5% interval."""
        return profile_series(*self._fitted, parameter, values)

    def conf_int(
        self,
        method: str = "wald",
        *,
        level: float = 0.95,
        alpha: float | None = None,
        replications: int = 999,
        random_seed: Seed = None,
        n_jobs: int | None = None,
        progressbar: bool = True,
    ) -> pd.DataFrame:
        """Confidence intervals, as the columns `lower` and `upper`.

        Parameters
        ----------
        method : {"wald", "robust", "profile", "bootstrap"}
            The estimate ± z standard errors, ordinary or cluster-robust, with a scale's cut at 0
            and a correlation's taken on Fisher's z scale;
            the profile likelihood, which also serves on a boundary and under separation; or
            percentiles of the parametric bootstrap.
        level, alpha : float
            The confidence level or, as in statsmodels, 1 minus it.
        replications, random_seed, n_jobs, progressbar
            The bootstrap's size, seed, number of workers and display.
        """
        check_choice("method", method, ("wald", "robust", "profile", "bootstrap"))
        level = level if alpha is None else 1 - alpha
        check_level(level)
        if method == "profile":
            limits = profile_limits(*self._fitted, level)
        elif method == "bootstrap":
            from ..inference.intervals.bootstrap import percentile_intervals

            limits = percentile_intervals(
                *self._fitted, level, replications, random_seed, n_jobs, progressbar
            )
        else:
            errors = self._errors(method == "robust")
            limits = wald_limits(self._layout, self.optimum.theta, errors, level)
        return pd.DataFrame(limits, self._names, ["lower", "upper"])

    def anova(self, test: str = "lr", *, robust: bool = False) -> pd.DataFrame:
        """Type II tests: each term is tested after all the terms that do not contain it.

        Parameters
        ----------
        test : {"lr", "wald"}
            Likelihood-ratio tests, which refit the model with all its random terms, or Wald
            tests, which need no refit.
        robust : bool
            Base Wald tests on the cluster-robust covariance.

        Returns
        -------
        DataFrame
            `df`, the chi-square `statistic` and `p`, indexed by term.
        """
        if isinstance(test, Fit):
            raise TypeError("anova() tests one fit's terms. To test two fits, use compare(a, b).")
        return significance.anova(*self._inputs(robust), test, robust)

    def wald_test(self, hypotheses: str | Sequence[str], *, robust: bool = False) -> pd.Series:
        """A joint Wald test of linear hypotheses about the parameters.

        Parameters
        ----------
        hypotheses : str or list of str
            Equations in the names of `params`, such as `"a = b, c = 0"` or `"a + 6 * b = 0"`.
        robust : bool
            Use the cluster-robust covariance.

        Returns
        -------
        Series
            `df`, the chi-square `statistic` and `p`.
        """
        return significance.wald_test(*self._inputs(robust), hypotheses)

    def posterior_predictive(self, *, rows: bool | None = None, random_seed: Seed = None) -> Any:
        """Only a Bayesian fit has this. Use `check` or `simulate`."""
        raise DataError("An ML fit has no posterior. Use check() or simulate(), or sample().")

    @cached_property
    def _usual_draws(self) -> NormalDraws:
        return draws_around(*self._fitted, *self._covariances(False))

    def _draws(self, robust: bool = False) -> NormalDraws:
        if robust:
            return draws_around(*self._fitted, *self._covariances(True))
        return self._usual_draws

    @cached_property
    def _independence_test(self) -> str:
        return independence_test(*self._fitted)

    def summary(self, *, level: float = 0.95, robust: bool = False) -> Summary:
        """The estimates with Wald tests and intervals, the measures of fit, and any warnings."""
        return ml_summary(
            *self._fitted,
            errors=self._errors(robust),
            level=level,
            robust=robust,
            engine=self.engine,
            integration_error=self.integration_error,
            test=self._independence_test,
        )
