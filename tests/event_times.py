"""Simulated times to an event."""

import numpy as np
import pandas as pd

BREAKS = [6, 12, 24, 36, 48, 60]


def litters(seed, clusters=150, size=2, lam=0.9, slope=0.0, periods=6):
    """Subjects with a shared gamma frailty and a log hazard that is linear in the period."""
    rng, n = np.random.default_rng(seed), clusters * size
    frailty = np.repeat(rng.gamma(lam**-2, lam**2, clusters), size) if lam else np.ones(n)
    trt = rng.integers(2, size=n)
    rates = np.exp(-1.8 - 0.6 * trt[:, None] + slope * np.arange(periods)) * frailty[:, None]
    event = 1 + (rates.cumsum(axis=1) < rng.exponential(size=(n, 1))).sum(axis=1)
    censored = np.minimum(rng.integers(2, 2 * periods, n), periods)
    table = {"id": np.repeat(np.arange(clusters), size), "trt": trt}
    return pd.DataFrame(table).assign(
        time=np.minimum(event, censored), status=1 * (event <= censored)
    )
