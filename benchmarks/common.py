"""Data, timing and wording that the benchmarks share."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import bayes_mberglg as mb

TOENAIL = "severe ~ treatment * month + (1 | patient)"
COVARIATES = [f"x{k}" for k in range(10)]
FORMULA = "y ~ " + " + ".join(COVARIATES) + " + (1 | id)"
TRUTH = np.array([-0.5, *np.linspace(-0.5, 0.5, 10), 1.0])


class Row(NamedTuple):
    """The cells of one line of the table."""

    work: str
    ours: str
    beside: str = ""
    ratio: str = ""
    target: str = ""
    llf: str = ""


def simulated(rows: int, size: int = 5) -> pd.DataFrame:
    """Clusters of `size` rows from the MBerGLG model, with ten continuous covariates."""
    rng = np.random.default_rng(1)
    X, cluster = rng.normal(size=(rows, 10)), np.arange(rows) // size
    y = mb.rvs(eta=TRUTH[0] + X @ TRUTH[1:-1], lam=TRUTH[-1], groups=cluster, random_seed=rng)
    return pd.DataFrame(X, columns=COVARIATES).assign(id=cluster, y=y)


def timed(
    *works: Callable[[], Any], rounds: int = 5, calls: int = 1, warm: bool = True
) -> list[float]:
    """The median seconds per call of each work, taken in turns after a warm-up if `warm`."""
    times = np.empty((rounds + warm, len(works)))
    for turn, k in np.ndindex(times.shape):
        start = time.perf_counter()
        for _ in range(calls):
            works[k]()
        times[turn, k] = (time.perf_counter() - start) / calls
    return list(np.median(times[-rounds:], axis=0))


def duration(seconds: float) -> str:
    """A time to three digits."""
    unit, scale = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("µs", 1e6)
    return f"{seconds * scale:.3g} {unit}"


def at_most(ratio: float, target: float) -> tuple[str, str]:
    """The ratio and target cells for a cost."""
    return f"{ratio:.2g}×" if ratio < 9.9 else f"{ratio:.1f}×", _verdict(
        "≤", target, ratio <= target
    )


def at_least(ratio: float, target: float | None) -> tuple[str, str]:
    """The ratio and target cells for a gain."""
    gain = f"{ratio:.3g}× faster" if ratio >= 1 else f"{1 / ratio:.3g}× slower"
    return gain, "" if target is None else _verdict("≥", target, ratio >= target)


def _verdict(sign: str, target: float, met: bool) -> str:
    return f"{sign} {target:g}×" + ("" if met else ", missed")


def skipped(work: str, peer: str) -> Row:
    """The row for a peer that is not installed."""
    return Row(work, "", f"{peer}: not installed")
