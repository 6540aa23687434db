"""How an ML fit's time and memory grow."""

import tracemalloc
from collections.abc import Iterator

import bayes_mberglg as mb

from .common import FORMULA, Row, at_most, duration, simulated, timed


def rows() -> Iterator[Row]:
    large = simulated(1_000_000)
    cases = {
        "Ten times the rows (100,000 to 1M)": (simulated(100_000), large),
        "Ten times the size of 200 clusters (100 to 1,000)": (
            simulated(20_000, 100),
            simulated(200_000, 1_000),
        ),
    }
    for work, tables in cases.items():
        small, big = timed(*(lambda data=data: mb.Model(FORMULA, data).fit() for data in tables))
        yield work, duration(big), duration(small), *at_most(big / small, 12)

    tracemalloc.start()  # it sees NumPy's and numba's arrays
    matrix = mb.Model(FORMULA, large).fit().model.design.X.nbytes
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    cells = f"{peak / 1e6:.0f} MB", f"design matrix, {matrix / 1e6:.0f} MB"
    yield "Peak memory of `Model(...).fit()`, 1M rows", *cells, *at_most(peak / matrix, 4)
