"""What the search for a maximum needs from a likelihood with several random terms."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from .multilevel.arrangement import Arrangement


class Verdict(NamedTuple):
    """A log-likelihood and its gradient at the best accuracy on offer, with the former's error."""

    value: float
    gradient: np.ndarray
    error: float


class Integrator(ABC):
    """A log-likelihood as a function of the layout's free vector."""

    method: str
    follows_parameters = True  # if not, it is accurate only near where it was last prepared

    def __init__(self, data: Arrangement) -> None:
        self.data, self.packed = data, data.packed

    @abstractmethod
    def prepare(self, free: np.ndarray, *, rough: bool) -> None:
        """Get ready to be evaluated near `free`, either quickly or accurately."""

    def sharpen(self) -> bool:
        """Make later evaluations more accurate, and say whether that was possible."""
        return False

    @abstractmethod
    def value_and_grad(self, free: np.ndarray) -> tuple[float, np.ndarray]:
        """The weighted log-likelihood and its gradient."""

    @abstractmethod
    def scores(self, free: np.ndarray) -> np.ndarray:
        """The gradient for each distinct block, unweighted."""

    @abstractmethod
    def row_slopes(self, free: np.ndarray) -> np.ndarray:
        """The derivative in each packed row's linear predictor."""

    @abstractmethod
    def verdict(self, free: np.ndarray) -> Verdict:
        """Evaluate as accurately as is affordable."""
