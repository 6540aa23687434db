"""A complex sample as arrays, and the variance of a total under its design."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from .survey_options import Survey

BY_ROW = ("row_weights", "group_weights", "population", "unit")


@dataclass(frozen=True, eq=False)
class SampleDesign:
    """How a design's n rows were sampled."""

    survey: Survey
    # row_weights, group_weights: what multiplies the log-likelihood of each row, and that of each
    # of its groups, with shapes (n,) and (n, groupings). With no grouping the row is its own group.
    row_weights: np.ndarray
    group_weights: np.ndarray
    # The outermost weights are divided by this, so that the pseudo-likelihood has about as much
    # information as the sample, and the search's tolerances keep their meaning.
    divisor: float
    population: np.ndarray  # how many people each row stands for
    unit: np.ndarray  # each row's primary unit
    # Each unit's stratum, numbered from 0. Units with no row in use are among them, but a stratum
    # with none is not, since it says nothing about any estimate.
    strata: np.ndarray
    unit_name: str  # what the units are, for the summary
    outside: int  # the table's rows that are outside the subpopulation, or have a weight of 0

    def take(self, rows: np.ndarray) -> "SampleDesign":
        """Some of the rows, with all the units, and with the weights as they were scaled."""
        return replace(self, **{name: getattr(self, name)[rows] for name in BY_ROW})

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of units in each stratum."""
        return np.bincount(self.strata)

    @property
    def df(self) -> int:
        """The design's degrees of freedom: units minus strata."""
        return len(self.strata) - len(self.sizes)

    def covariance(
        self, scores: np.ndarray, kinds: np.ndarray, weights: np.ndarray, unit: np.ndarray
    ) -> np.ndarray:
        """That of the weighted sum of some blocks' scores, which is 0 in the sample.

        Each block has a row of `scores` that `kinds` names, a weight and a unit.
        """
        adding = sparse.coo_array((weights, (unit, kinds)), shape=(len(self.strata), len(scores)))
        totals = adding @ scores
        sizes, is_lonely = self.sizes, self.sizes == 1
        means = np.column_stack([np.bincount(self.strata, own) / sizes for own in totals.T])
        if self.survey.lonely == "adjust":
            means[is_lonely] = 0.0
        factors = sizes / np.maximum(sizes - 1, 1)
        if self.survey.lonely == "average":
            factors /= np.mean(~is_lonely)
        deviations = (totals - means[self.strata]) * np.sqrt(factors)[self.strata, None]
        return deviations.T @ deviations
