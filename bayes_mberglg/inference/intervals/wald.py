"""Wald intervals."""

from typing import NamedTuple

import numpy as np

from ...core.layout import Layout
from ...errors import check_level
from .degrees import Degrees, critical, two_sided

_CLEAR = 2.0  # standard errors from 0


class Covariance(NamedTuple):
    """An estimate of the covariance of θ and of the free vector, with its degrees of freedom.

    `kind` is the word that summaries put before "tests", and is empty for the model's own.
    """

    theta: np.ndarray
    free: np.ndarray
    degrees: Degrees
    kind: str = ""
    # For a survey or a pooled fit, a mask of the scales whose intervals are on the log scale.
    logged: np.ndarray | None = None

    @property
    def errors(self) -> np.ndarray:
        """The standard errors of θ."""
        return np.sqrt(np.diag(self.theta))

    @property
    def note(self) -> str:
        """A sentence on where t and F get their degrees of freedom, or nothing for z."""
        errors = f"{self.kind} errors and " if self.kind else ""
        return f"Tests and intervals use {errors}{self.degrees.text}." * self.degrees.use_t

    @property
    def p_values(self) -> np.ndarray:
        """Those of the two-sided tests that each element of θ is 0."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return two_sided(self.degrees.optimum.theta / self.errors, self.degrees.by_parameter)


def suits_logarithm(sds: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Which standard deviations are nearer to normal on the log scale: those clear of 0.

    With a row for each imputation, they must be so in every row.
    """
    return np.atleast_2d(sds > _CLEAR * errors).all(axis=0)


def wald_limits(layout: Layout, covariance: Covariance, level: float) -> np.ndarray:
    """θ ± t standard errors, with a scale's cut at 0 and a correlation's on Fisher's z scale."""
    check_level(level)
    theta = covariance.degrees.optimum.theta[:, None]
    bounds = layout.bounds
    reach = critical(level, covariance.degrees.by_parameter)
    margins = np.outer(covariance.errors * reach, [-1, 1])
    limits = np.clip(theta + margins, bounds[:, :1], bounds[:, 1:])
    own = np.array([kind == "correlation" for kind in layout.kinds]) & (abs(theta[:, 0]) < 1)
    limits[own] = np.tanh(np.arctanh(theta[own]) + margins[own] / (1 - theta[own] ** 2))
    if (logged := covariance.logged) is not None:
        limits[logged] = theta[logged] * np.exp(margins[logged] / theta[logged])
    return limits
