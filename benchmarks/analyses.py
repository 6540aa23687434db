"""Time and extra memory of the analyses of a posterior with 4,000 draws, at two sizes."""

import time
import tracemalloc
from collections.abc import Callable, Iterator
from typing import Any

import bayes_mberglg as mb

from .common import FORMULA, Row, at_most, duration, simulated

WORKS: dict[str, Callable[[Any], Any]] = {
    "`predict()`": lambda fit: fit.predict(),
    '`predict(kind="cluster")`': lambda fit: fit.predict(kind="cluster"),
    '`residuals("conditional")`': lambda fit: fit.residuals("conditional", 1),
    '`residuals("cluster")`': lambda fit: fit.residuals("cluster", 1),
    "`loo()`": lambda fit: fit.loo(),
    "`random_effects()`": lambda fit: fit.random_effects(),
}


def measure(work: Callable[[Any], Any], fit: Any) -> tuple[float, str]:
    """Seconds, with memory traced, and the cell with time and peak memory."""
    tracemalloc.start()
    start = time.perf_counter()
    work(fit)
    seconds = time.perf_counter() - start
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, f"{duration(seconds)}, {peak / 1e6:.0f} MB"


def rows() -> Iterator[Row]:
    models = (mb.Model(FORMULA, simulated(rows)) for rows in (500, 10_000, 100_000))
    tiny, small, large = (model.sample(random_seed=1, progressbar=False) for model in models)
    for name, work in WORKS.items():
        work(tiny)
        (before, beside), (after, ours) = measure(work, small), measure(work, large)
        yield f"{name}, 100,000 rows", ours, f"10,000 rows, {beside}", *at_most(after / before, 12)
