"""A complex sample as arrays, and the variance of a total under its design."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from .specification import Survey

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

    def covariance(self, values: np.ndarray, unit: np.ndarray) -> np.ndarray:
        """That of the sum of some scores (rows), which belong to these units and add up to 0."""
        totals = _sums(unit, len(self.strata)) @ values
        sizes, is_lonely = self.sizes, self.sizes == 1
        means = _sums(self.strata, len(sizes)) @ totals / sizes[:, None]
        if self.survey.lonely == "adjust":
            means[is_lonely] = 0.0
        factors = sizes / np.maximum(sizes - 1, 1)
        if self.survey.lonely == "average":
            factors /= np.mean(~is_lonely)
        deviations = (totals - means[self.strata]) * np.sqrt(factors)[self.strata, None]
        return deviations.T @ deviations


def _sums(codes: np.ndarray, count: int) -> sparse.csc_array:
    """The matrix that adds up the rows of each code."""
    starts = np.arange(len(codes) + 1)
    return sparse.csc_array((np.ones(len(codes)), codes, starts), shape=(count, len(codes)))
