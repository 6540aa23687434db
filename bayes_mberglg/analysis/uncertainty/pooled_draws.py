"""The uncertainty of pooled ML fits: each quantity is found in every imputation, then pooled."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...design.design import Design
from ...inference.intervals.degrees import critical
from ...inference.intervals.rubin import Combined, PooledDegrees, combine
from ...inference.intervals.wald import Covariance, suits_logarithm
from ...inference.ml.information import covariance_root
from .draws import POOLED, Draws, Level, Quantity, check_levels, numbered
from .marginal import Marginal
from .normal_draws import PROBE, NormalDraws

_LEVEL = 0.95  # of the interval from which a quantity on a boundary gets its error


@dataclass(frozen=True, eq=False, kw_only=True)
class PooledDraws(NormalDraws):
    """Rubin's rules over `members`. Its `root` is that of the covariance within the imputations."""

    @classmethod
    def of(
        cls, designs: Sequence[Design], draws: Sequence[NormalDraws], covariance: Covariance
    ) -> "PooledDraws":
        """The draws for a covariance from `pooled_covariance`."""
        degrees = covariance.degrees
        assert isinstance(degrees, PooledDegrees)
        point = degrees.optimum.theta
        unbounded = np.vstack([own.unbounded for own in draws])
        root = covariance_root(np.nan_to_num(degrees.within), unbounded)
        if not all(len(own.probes) for own in draws):
            root = root[:0]
        return cls(
            draws[0].layout,
            np.vstack([own.thetas for own in draws]),
            member=POOLED,
            members=numbered(designs, draws),
            optimum=degrees.optimum,
            covariance=covariance,
            point=point,
            probes=point + PROBE * np.vstack([root, -root]),
            separated=point + np.vstack([unbounded, -unbounded]),
            free_root=root,
        )

    @property
    def models(self) -> list[Marginal]:
        return [model for _, own in self.members for model in own.models]

    def _each(self, quantity: Quantity, scale: str) -> np.ndarray:
        """The estimates, errors and degrees of freedom on a scale, with a row for each member."""
        forward, _ = self._scale(scale)
        with np.errstate(all="ignore"):
            found = [
                np.broadcast_arrays(
                    forward(own.estimates(quantity)),
                    _errors(own, quantity, scale, forward),
                    own.df(quantity, scale),
                )
                for _, own in self.members
            ]
        return np.swapaxes(found, 0, 1)

    def _combined(self, quantity: Quantity, scale: str) -> Combined:
        with np.errstate(all="ignore"):
            return combine(*self._each(quantity, scale))

    def errors(self, quantity: Quantity, scale: str = "difference") -> np.ndarray:
        return self._combined(quantity, scale).error

    def df(self, quantity: Quantity, scale: str = "difference") -> np.ndarray | float:
        return self._combined(quantity, scale).df

    def determined(self, quantity: Quantity, scale: str) -> np.ndarray | np.bool_:
        found = [own.determined(quantity, scale) for _, own in self.members]
        return np.all(np.broadcast_arrays(*found), axis=0)

    def summarise(
        self,
        quantity: Quantity,
        level: Level,
        scale: str,
        *,
        median: bool = False,
        rising: Callable[[np.ndarray], np.ndarray] = np.asarray,
    ) -> np.ndarray:
        """On `scale`, or on the quantity's own where some imputation has it at an end of that."""
        check_levels(level)
        estimates, errors, df = self._each(quantity, scale)
        with np.errstate(all="ignore"):
            out = self._scale(scale)[1](_limits(combine(estimates, errors, df), level))
            if scale == "sd":
                logs = _limits(combine(np.log(estimates), errors / estimates, df), level)
                out = np.where(suits_logarithm(estimates, errors)[:, None], np.exp(logs), out)
            if scale == "probability" and (stuck := ~np.isfinite(out).all(axis=1)).any():
                plain = _limits(self._combined(quantity, "difference"), level)
                out[stuck] = plain[stuck].clip(0.0, 1.0)
        out[~np.broadcast_to(self.determined(quantity, scale), len(out)), 1:] = np.nan
        return rising(out)


def _errors(
    draws: Draws, quantity: Quantity, scale: str, forward: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """A member's errors. At a scale of 0 the delta method gives none, and the interval does."""
    errors = draws.errors(quantity, scale)
    assert isinstance(draws, NormalDraws)
    if all(diagnosis.name != "boundary" for diagnosis in draws.optimum.diagnoses):
        return errors
    estimate, lower, upper = forward(draws.summarise(quantity, _LEVEL, scale)).T
    is_end = (estimate == lower) | (estimate == upper)
    return np.where(is_end, (upper - lower) / critical(_LEVEL), errors)


def _limits(found: Combined, level: Level) -> np.ndarray:
    margin = critical(level, found.df) * found.error
    return np.column_stack([found.estimate, found.estimate - margin, found.estimate + margin])
