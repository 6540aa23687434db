"""The result of a maximum-likelihood fit."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from .._util.seeds import Seed
from ..analysis.uncertainty.draws import Draws, normal_draws
from ..core.family import Family
from ..errors import DataError, check_choice, check_level, quoted, warn
from ..inference.intervals.profile import Profile, profile_of
from ..inference.intervals.sandwich import count_blocks, robust_covariances
from ..inference.ml.maximum import Optimum, laplace_error, maximise
from .fit import Fit
from .ml_summary import ml_summary
from .summary import Summary
from .testing import Testing

if TYPE_CHECKING:
    from ..model import Model


class MLFit(Fit, Testing):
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
        return pd.Series(np.sqrt(np.diag(self.optimum.cov)), self._names)

    @property
    def robust_bse(self) -> pd.Series:
        """Cluster-robust (sandwich) standard errors."""
        return pd.Series(np.sqrt(np.diag(self._robust())), self._names)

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
        return 2 * len(self._names) - 2 * self.llf

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with `nobs` as the sample size."""
        return float(np.log(self.nobs)) * len(self._names) - 2 * self.llf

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

    @cached_property
    def _laplace_error(self) -> float:
        return laplace_error(self.model.design, self.family, self.optimum)

    @cached_property
    def _sandwiches(self) -> tuple[np.ndarray, np.ndarray]:
        return robust_covariances(self.model.design, self.family, self.optimum)

    def _robust(self, *, free: bool = False) -> np.ndarray:
        """The robust covariance of θ or of the free vector, with a warning if it is doubtful."""
        size = self._layout.size
        if count_blocks(self.model.design, size):
            return self._sandwiches[free]
        return np.full((size, size), np.nan)

    def cov_params(self, *, robust: bool = False) -> pd.DataFrame:
        """The inverse observed information, or the cluster-robust covariance."""
        cov = self._robust() if robust else self.optimum.cov
        return pd.DataFrame(cov, self._names, self._names, copy=True)

    def _profile(self, parameter: str) -> Profile:
        if parameter not in self._names:
            raise DataError(f"{parameter!r} is no parameter. Use {quoted(self._names, 20)}.")
        return profile_of(
            self.model.design, self.family, self.optimum, self._names.index(parameter)
        )

    def profile(self, parameter: str, values: Sequence[float] | None = None) -> pd.Series:
        """The profile log-likelihood at `values`, by default across the 99.5% interval."""
        profile = self._profile(parameter)
        if values is None:
            far = 12 * profile.step
            limits = [profile.limit(side, 0.995) for side in (-1, 1)]
            low, high = np.nan_to_num(
                limits, neginf=profile.estimate - far, posinf=profile.estimate + far
            )
            values = list(np.linspace(low, high, 41))
        index = pd.Index(values, dtype=float, name=parameter)
        outward = sorted(set(index), key=lambda value: abs(value - profile.estimate))
        found = {value: profile(value) for value in outward}
        return pd.Series([found[value] for value in index], index, name="llf")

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
            limits = self._profile_limits(level)
        elif method == "bootstrap":
            from ..inference.intervals.bootstrap import percentile_intervals

            fit = self.model.design, self.family, self.optimum
            limits = percentile_intervals(
                *fit, level, replications, random_seed, n_jobs, progressbar
            )
        else:
            errors = (self.robust_bse if method == "robust" else self.bse).to_numpy()
            limits = self._wald_limits(errors * special.ndtri((1 + level) / 2))
        return pd.DataFrame(limits, self._names, ["lower", "upper"])

    def _wald_limits(self, margins: np.ndarray) -> np.ndarray:
        theta, layout = self.optimum.theta[:, None], self._layout
        margins = np.outer(margins, [-1, 1])
        limits = np.clip(theta + margins, layout.bounds[:, :1], layout.bounds[:, 1:])
        own = np.array([kind == "correlation" for kind in layout.kinds]) & (abs(theta[:, 0]) < 1)
        limits[own] = np.tanh(np.arctanh(theta[own]) + margins[own] / (1 - theta[own] ** 2))
        return limits

    def _profile_limits(self, level: float) -> np.ndarray:
        names = {diagnosis.name for diagnosis in self.optimum.diagnoses}
        if not self.converged and "separation" not in names:
            warn("The fit found no maximum, so it has no profile intervals. See its summary().")
            return np.full((len(self._names), 2), np.nan)
        profiles = map(self._profile, self._names)
        limits = [[profile.limit(side, level) for side in (-1, 1)] for profile in profiles]
        return np.reshape(limits, (-1, 2))

    @cached_property
    def _draws(self) -> Draws:
        optimum = self.optimum
        return self._around(optimum.cov if optimum.free_cov is None else optimum.free_cov)

    @property
    def _robust_draws(self) -> Draws:
        return self._around(self._robust(free=True))

    def _around(self, cov: np.ndarray) -> Draws:
        cov, p = cov.copy(), len(self.model.design.terms)
        boundary = np.isfinite(cov[:p, :p]).all() and not np.isfinite(cov).all()
        if boundary and not self._layout.entries:
            # At the boundary the scale's draws are half-normal, out to its profile limit.
            cov[p:], cov[:, p:] = 0.0, 0.0
            limit = self._profile(self._names[p]).limit(1, 0.95)
            cov[p, p] = (limit / special.ndtri(0.975)) ** 2
        return normal_draws(self._layout, self.optimum.estimate, cov, self.optimum.unbounded)

    def _ratios(self, level: float, robust: bool = False) -> np.ndarray:
        limits = self.conf_int("robust" if robust else "wald", level=level)
        table = np.column_stack([self.params, limits])
        with np.errstate(over="ignore"):
            return np.exp(table[: len(self.model.design.terms)])

    @cached_property
    def _independence_test(self) -> str:
        """The likelihood-ratio test of no cluster effect, which is on the boundary."""
        from .comparison import ratio_test

        plain = maximise(self.model.design, Family(self.family.link, "none"))
        statistic, p = ratio_test(self.llf, plain.llf, 1, boundary=True)
        shown = "p < 0.001" if p < 0.001 else f"p = {p:.3f}"
        name = self.family.law_names[0]
        return f"Likelihood-ratio test of {name} = 0: {statistic:.2f}, {shown} (50:50 mixture)."

    def summary(self, *, level: float = 0.95, robust: bool = False) -> Summary:
        """The estimates with Wald tests and intervals, the measures of fit, and any warnings."""
        layout = self._layout
        testable = len(layout.law_names) == 1 and not layout.entries and self.converged
        return ml_summary(self, level, robust, self._independence_test if testable else "")
