"""Parameter draws, over which every analysis is written once for ML and Bayesian fits.

An analysis states a `Quantity`, which is a function of the parameters. `Draws.summarise` then gives
its estimate and interval in whichever way suits the fit.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from ...core.family import Family
from ...core.layout import Layout
from ...core.packed import slices
from ...design.design import Design
from ...errors import check_level
from ...inference.ml.optimum import Optimum
from .marginal import Marginal

COLUMNS = ["estimate", "lower", "upper"]
POOLED = -1  # the `member` of θs that belong to no one imputation
_BATCH_CELLS = 1_000_000

Quantity = Callable[[Marginal], np.ndarray]
Level = float | np.ndarray  # one for all quantities, or one for each


@dataclass(frozen=True, eq=False)
class Draws(ABC):
    """Values of θ, a row each, that carry a fit's uncertainty."""

    layout: Layout
    # The draws. A fit with no valid covariance has none, and its intervals are NaN.
    thetas: np.ndarray
    # Each grouping's normal effects, if they were sampled, of shape (draws, levels, columns). Those
    # of the cluster leave out b.
    effects: tuple[np.ndarray, ...] | None = None
    # The clusters' whole intercepts (draws, clusters), if they were sampled.
    intercepts: np.ndarray | None = None
    # For a pooled fit, each imputation's data and draws. Those know their position as `member`.
    members: tuple[tuple[Design, "Draws"], ...] = ()
    member: int = 0
    # Whether an estimate over its error is a test statistic, so that tables get p-values.
    has_tests: ClassVar[bool]
    # Whether an estimate is a mean over the draws, and not a value at one θ.
    estimates_are_means: ClassVar[bool]

    @property
    def family(self) -> Family:
        """The link and the distribution of the cluster's intercept."""
        return self.layout.family

    @property
    @abstractmethod
    def centre(self) -> np.ndarray:
        """The θs over which an estimate is averaged."""

    @property
    def chains(self) -> np.ndarray:
        """`centre` by chain and draw."""
        return self.centre[None]

    @property
    @abstractmethod
    def models(self) -> list[Marginal]:
        """The models at which a summary usually needs a quantity. The first gives the estimate."""

    @abstractmethod
    def summarise(
        self,
        quantity: Quantity,
        level: Level,
        scale: str,
        *,
        median: bool = False,
        rising: Callable[[np.ndarray], np.ndarray] = np.asarray,
    ) -> np.ndarray:
        """Rows of estimate, lower and upper for a function with values of shape (θs, quantities).

        `scale` is where the quantity is nearly normal: "difference" for its own, "probability" for
        that of the link, or "sd" for a standard deviation's. `median` asks for a median in place of
        a mean. With a `rising` function, the result is for that function of the quantity.
        """

    @abstractmethod
    def errors(self, quantity: Quantity, scale: str = "difference") -> np.ndarray:
        """Standard errors, or posterior standard deviations, on `scale`."""

    def estimates(self, quantity: Quantity) -> np.ndarray:
        """The quantity's mean over `centre`, or over the imputations' estimates."""
        if self.members:
            return np.mean([own.estimates(quantity) for _, own in self.members], axis=0)
        return quantity(self.models[0]).mean(axis=0)

    def values(self, quantity: Quantity) -> np.ndarray:
        """The quantity at every draw."""
        if self.members:
            return np.vstack([own.values(quantity) for _, own in self.members])
        return quantity(self.sampled)

    def data_sets(self, design: Design) -> Sequence[tuple[Design, "Draws"]]:
        """Each imputation's data and draws, or else just these."""
        return self.members or [(design, self)]

    def with_members(self, draws: Sequence["Draws"]) -> Self:
        """The same with other draws for each imputation."""
        pairs = zip(self.members, draws, strict=True)
        return replace(self, members=tuple((design, own) for (design, _), own in pairs))

    def df(self, quantity: Quantity, scale: str = "difference") -> np.ndarray | float:
        """The degrees of freedom of `errors`."""
        return np.inf

    @property
    def allow_for_few_groups(self) -> bool:
        """Whether intervals use t, so as to keep their level where z would not."""
        return False

    @property
    def tests_note(self) -> str:
        """What a table says of its intervals, unless they are a model's usual ones."""
        return ""

    @abstractmethod
    def coefficients(self, level: float) -> np.ndarray:
        """Rows of estimate, lower and upper for β, which any rising function may be applied to."""

    @abstractmethod
    def maximum(self, design: Design) -> Optimum:
        """The ML fit to the fitted data, which `design` holds in any order."""

    @property
    def unbounded(self) -> np.ndarray:
        """The directions of θ, a row each, in which separation leaves no finite estimate."""
        return self.thetas[:0]

    def determined(self, quantity: Quantity, scale: str) -> np.ndarray | np.bool_:
        """Which values the data determine in spite of any separation."""
        return np.True_

    def informing(self, design: Design) -> Design:
        """The design with the outcomes that these draws have learnt from."""
        return design

    def if_means(self, sentence: str) -> str:
        """A note that is needed only where estimates are means or medians over the draws."""
        return sentence if self.estimates_are_means else ""

    def record(self, group: str, name: str, values: np.ndarray, unit: str, stride: int) -> None:  # noqa: B027
        """Keep values by `unit` for the draws `chains[:, ::stride]`, if there is a place to."""

    def budget(self, usual: int, multilevel: int) -> int:
        """A number of draws to work on. Each costs far more with several random terms."""
        return multilevel if self.layout.is_multilevel else usual

    def thinned(self, most: int) -> Self:
        """At most this many draws, evenly spaced, and without `intercepts`.

        Each imputation keeps as many.
        """
        if self.members:
            return self.with_members([own.thinned(most) for _, own in self.members])
        if len(self.thetas) <= most:
            return self
        kept = np.arange(most) * len(self.thetas) // most
        effects = self.effects and tuple(values[kept] for values in self.effects)
        return replace(self, thetas=self.thetas[kept], effects=effects, intercepts=None)

    def for_estimates(self) -> Self:
        """The same without what only intervals need, so that estimates alone come quickly."""
        return self

    def balanced(self, pairs: int) -> np.ndarray | None:
        """Pairs of θs that stand for many more, if there is a way to choose them.

        They must be at least as many as the parameters.
        """
        return None

    def at(self, thetas: np.ndarray) -> Marginal:
        """The model at these θs."""
        return Marginal(self.family, self.layout.unpack(thetas), self.member)

    @cached_property
    def sampled(self) -> Marginal:
        """The model at every draw."""
        return self.at(self.thetas)

    def batches(self, rows: int) -> list[slice]:
        """Runs of rows that are small enough to hold for every draw at once."""
        return slices(rows, _BATCH_CELLS // max(len(self.thetas), 1))

    def _scale(self, name: str) -> tuple[Callable[..., np.ndarray], Callable[..., np.ndarray]]:
        """A transformation and its inverse."""
        if name == "probability":
            return self.family.link.predictor, self.family.link.probability
        return np.asarray, np.asarray


def check_levels(level: Level) -> None:
    """Refuse any level outside (0, 1)."""
    for each in np.unique(level):
        check_level(float(each))


def numbered(designs: Sequence[Design], draws: Sequence[Draws]) -> tuple[tuple[Design, Draws], ...]:
    """The `members` for these imputations."""
    return tuple((designs[k], replace(own, member=k)) for k, own in enumerate(draws))


def by_member(quantities: Sequence[Quantity]) -> Quantity:
    """A quantity that has its own form in each imputation, because it depends on the data."""
    forms = dict(enumerate(quantities))
    return lambda at: forms[at.member](at)


def summarise(values: np.ndarray, estimate: np.ndarray | None, level: Level) -> np.ndarray:
    """Rows of estimate (by default the mean) and equal-tailed limits, from (draws, quantities)."""
    check_levels(level)
    out = np.full((values.shape[1], 3), np.nan)
    if len(values):
        ordered = np.array(values.T, order="C")
        out[:, 0] = ordered.mean(axis=1)
        ordered.sort(axis=1)  # vectorised, and so faster than the partition in np.quantile
        rows = np.arange(len(ordered))
        for column, p in (1, (1 - level) / 2), (2, (1 + level) / 2):
            place = p * (len(values) - 1)
            low, high = (ordered[rows, np.int64(at(place))] for at in (np.floor, np.ceil))
            with np.errstate(invalid="ignore"):  # a ratio may be infinite
                out[:, column] = np.where(low == high, low, low + (place % 1) * (high - low))
    if estimate is not None:
        out[:, 0] = estimate
    return out


def on_index(values: np.ndarray, kept: np.ndarray, index: pd.Index) -> pd.DataFrame:
    """The kept rows' values on the input's whole index, with NaN in the other rows."""
    if kept.all():
        return pd.DataFrame(values, index=index)
    whole = np.full((len(kept), values.shape[1]), np.nan)
    whole[kept] = values
    return pd.DataFrame(whole, index=index)
