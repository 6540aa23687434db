"""What each kind of fit supplies, and every analysis starts from."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..analysis.uncertainty.draws import Draws
from ..core.family import Family
from ..core.layout import Layout
from ..errors import Diagnosis, warn
from .summary import Summary

if TYPE_CHECKING:
    from ..inference.ml.maximum import Optimum
    from ..model import Model


class Estimates(ABC):
    """An ML fit has `optimum`, and a Bayesian one `idata`."""

    model: Model
    family: Family
    diagnoses: tuple[Diagnosis, ...]
    optimum: Optimum
    idata: Any

    @property
    @abstractmethod
    def params(self) -> pd.Series:
        """The coefficients, `sigma` and/or `lambda`, and any other sds and correlations."""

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

    @cached_property
    def _layout(self) -> Layout:
        return Layout.of(self.model.design, self.family)

    @property
    def _names(self) -> list[str]:
        return list(self._layout.names)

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


def draws_of(fit: Estimates) -> Draws:
    """What a plot passes to `analysis`. It warns if the fit is doubtful."""
    return fit._checked_draws()
