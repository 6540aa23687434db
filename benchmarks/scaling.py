"""How an ML fit's time and memory grow."""

import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import pandas as pd

import bayes_mberglg as mb

from . import cases
from .common import FORMULA, Row, at_most, duration, simulated, timed


def _peak(work: Callable[[], Any]) -> int:
    """The most bytes that a work holds at once in NumPy's and numba's arrays."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _mberglg(data: pd.DataFrame) -> mb.MLFit:
    return mb.Model(FORMULA, data).fit()


def _several_terms(structure: str, fewer: int = 10_000) -> Iterator[Row]:
    small, large = (cases.logistic(rows, structure) for rows in (fewer, 10 * fewer))
    small.fit()
    less, more = _peak(small.fit), _peak(large.fit)
    short, long = timed(small.fit, large.fit, rounds=1, warm=False)
    yield Row(
        large.name, duration(long), f"{fewer:,} rows, {duration(short)}", *at_most(long / short, 12)
    )
    cells = f"{more / 1e6:.0f} MB", f"{fewer:,} rows, {less / 1e6:.0f} MB"
    yield Row("The same, peak memory", *cells, *at_most(more / less, 12))


def rows() -> Iterator[Row]:
    yield from _several_terms("nested")
    yield from _several_terms("three nested", 100_000)
    yield from _several_terms("slope")
    million = simulated(1_000_000)
    pairs = {
        "MBerGLG, 1M rows": ("100,000 rows", simulated(100_000), million),
        "MBerGLG, 200 clusters of 1,000": (
            "of 100",
            simulated(20_000, 100),
            simulated(200_000, 1_000),
        ),
    }
    for work, (beside, *tables) in pairs.items():
        short, long = timed(*(partial(_mberglg, data) for data in tables), rounds=3)
        yield Row(work, duration(long), f"{beside}, {duration(short)}", *at_most(long / short, 12))
    peak, matrix = _peak(partial(_mberglg, million)), mb.Model(FORMULA, million).design.X.nbytes
    cells = f"{peak / 1e6:.0f} MB", f"design matrix, {matrix / 1e6:.0f} MB"
    yield Row("MBerGLG, 1M rows, peak memory", *cells, *at_most(peak / matrix, 4))
