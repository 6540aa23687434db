"""The uncertainty of a Bayesian fit: means and quantiles over its posterior."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.layout import Layout
from ...design.design import Design
from ...inference.ml.maximum import maximise
from ...inference.ml.optimum import Optimum
from .draws import Draws, Level, Quantity, summarise
from .marginal import Marginal


@dataclass(frozen=True, eq=False, kw_only=True)
class PosteriorDraws(Draws):
    """The draws of the posterior in `idata`, chain after chain."""

    idata: Any
    is_prior: bool = False  # if so they are the prior's, and know nothing of the outcomes
    has_tests = False
    estimates_are_means = True

    @classmethod
    def of(cls, layout: Layout, idata: Any) -> "PosteriorDraws":
        """The draws in ArviZ's container."""
        from ... import compat
        from ...inference.bayes import posterior

        draws = compat.groups(idata)["posterior"]
        return cls(
            layout,
            posterior.read_thetas(layout, draws),
            posterior.read_effects(layout, draws),
            posterior.read_intercepts(layout, draws),
            idata=idata,
            is_prior=bool(draws.attrs.get(posterior.PRIOR_ONLY)),
        )

    @property
    def groups(self) -> dict[str, Any]:
        """The datasets of `idata`, by name."""
        from ... import compat

        return compat.groups(self.idata)

    @property
    def centre(self) -> np.ndarray:
        return self.thetas

    @property
    def chains(self) -> np.ndarray:
        return self.thetas.reshape(self.groups["posterior"].sizes["chain"], -1, self.layout.size)

    @property
    def models(self) -> list[Marginal]:
        return [self.sampled]

    def summarise(
        self,
        quantity: Quantity,
        level: Level,
        scale: str,
        *,
        median: bool = False,
        rising: Callable[[np.ndarray], np.ndarray] = np.asarray,
    ) -> np.ndarray:
        values = rising(self.values(quantity))
        return summarise(values, np.median(values, axis=0) if median else None, level)

    def errors(self, quantity: Quantity, scale: str = "difference") -> np.ndarray:
        forward, _ = self._scale(scale)
        with np.errstate(all="ignore"):
            return forward(self.values(quantity)).std(axis=0, ddof=1)

    def coefficients(self, level: float) -> np.ndarray:
        beta = self.thetas[:, : len(self.layout.terms)]
        return summarise(beta, np.median(beta, axis=0), level)

    def informing(self, design: Design) -> Design:
        return design.without_outcomes(np.True_) if self.is_prior else design

    def if_means(self, sentence: str) -> str:
        return sentence.replace("posterior", "prior") if self.is_prior else sentence

    def maximum(self, design: Design) -> Optimum:
        return maximise(design, self.family)

    def record(self, group: str, name: str, values: np.ndarray, unit: str, stride: int) -> None:
        import xarray as xr

        from ... import compat

        groups = self.groups
        coords = {
            "chain": groups["posterior"]["chain"].values,
            "draw": groups["posterior"]["draw"].values[::stride],
            unit: np.arange(values.shape[-1]),
        }
        if unit == "cluster":
            coords[unit] = groups["log_likelihood"]["cluster"].values
        stored = groups.get(group, xr.Dataset()).assign({name: xr.DataArray(values, coords)})
        compat.set_group(self.idata, group, stored)
