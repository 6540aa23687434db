"""Ticks of a horizontal axis that leave room for their labels, however narrow it is."""

from collections.abc import Iterator
from itertools import count
from typing import Any

import numpy as np
from matplotlib.ticker import Locator, MaxNLocator

from .style import CHARACTER, inches

_GAP = 2.0  # characters between two labels


def ratio_label(value: float, _: object = None) -> str:
    """A ratio without an exponent, unless it is extreme."""
    return f"{value:.7g}" if 1e-4 <= value < 1e6 else f"{value:.0e}"


class Differences(Locator):
    """Round values, with one at 0."""

    def __call__(self) -> Any:
        axis: Any = self.axis
        bins = int(np.clip(inches(axis.axes)[0] / (8 * CHARACTER), 1, 8))
        return MaxNLocator(bins, steps=[1, 2, 5, 10]).tick_values(*axis.get_view_interval())


class Ratios(Locator):
    """Round values on a logarithmic axis, with one at 1."""

    def __call__(self) -> Any:
        axis: Any = self.axis
        low, high = sorted(axis.get_view_interval())
        room = inches(axis.axes)[0] / CHARACTER / (np.log(high) - np.log(low))
        for ticks in _candidates(low, high):
            ticks = ticks[(low <= ticks) & (ticks <= high)]
            widths = np.array([len(ratio_label(tick)) for tick in ticks])
            needed = (widths[1:] + widths[:-1]) / 2 + _GAP
            if len(ticks) <= 9 and (room * np.diff(np.log(ticks)) >= needed).all():
                break
        return ticks


def _candidates(low: float, high: float) -> Iterator[np.ndarray]:
    """Ever sparser sets of ticks, each of which has 1."""
    if high < 3 * low:
        first = 10 ** np.floor(np.log10((high - low) / 9))
        for step in first * np.array([1, 2, 5, 10, 20, 50]):
            yield 1 + step * np.arange(np.ceil((low - 1) / step), (high - 1) / step + 1)
    powers = np.arange(np.floor(np.log10(low)), np.floor(np.log10(high)) + 1)
    for steps in (1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3):
        yield np.outer(10**powers, steps).ravel()
    for stride in count(1):
        yield 10 ** powers[powers % stride == 0]
