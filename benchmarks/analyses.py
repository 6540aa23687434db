"""Time and extra memory of the analyses of a posterior with 4,000 draws, at two sizes."""

import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import psutil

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
    """Seconds, and the cell with the time and the peak of the process's extra memory."""
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.02):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    start = time.perf_counter()
    work(fit)
    seconds = time.perf_counter() - start
    done.set()
    return seconds, f"{duration(seconds)}, {(max(sizes) - sizes[0]) / 1e6:.0f} MB"


def rows() -> Iterator[Row]:
    models = (mb.Model(FORMULA, simulated(rows)) for rows in (500, 10_000, 100_000))
    tiny, small, large = (model.sample(random_seed=1, progressbar=False) for model in models)
    for name, work in WORKS.items():
        work(tiny)
        (before, beside), (after, ours) = measure(work, small), measure(work, large)
        growth = at_most(after / before, 12)
        yield Row(f"{name}, 100,000 rows", ours, f"10,000 rows, {beside}", *growth)
