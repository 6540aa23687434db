"""How often check() flags time-to-event models, and how often bootstrap intervals cover.

python benchmarks/time_to_event.py checks 200
python benchmarks/time_to_event.py bootstrap 100
"""

import sys
import warnings

import numpy as np
import pandas as pd

import bayes_mberglg as mb

PERIODS, TRT, LAMBDA = 6, -0.6, 0.9
REPLICATIONS = 79  # of each bootstrap, whose 95% limits are then the second and second to last
# The terms and distribution that are fitted, and the share of the runs that each case gets.
CASES = {
    "true model": ("period + trt + (1 | id)", "loggamma", 1.0),
    "true model, free baseline": ("C(period) + trt + (1 | id)", "loggamma", 0.5),
    "constant hazard fitted to a rising one": ("trt + (1 | id)", "loggamma", 0.25),
    "frailty ignored": ("C(period) + trt + (1 | id)", "none", 0.25),
}


def pairs(seed: int, clusters: int = 200) -> pd.DataFrame:
    """Pairs with a gamma frailty, a rising hazard, and a censoring time that they share."""
    rng = np.random.default_rng(seed)
    frailty = np.repeat(rng.gamma(LAMBDA**-2, LAMBDA**2, clusters), 2)
    trt = np.tile([0, 1], clusters)
    rates = np.exp(-2 + TRT * trt[:, None] + 0.25 * np.arange(PERIODS)) * frailty[:, None]
    event = 1 + (rates.cumsum(axis=1) < rng.exponential(size=(len(trt), 1))).sum(axis=1)
    censored = np.repeat(np.minimum(rng.integers(2, 2 * PERIODS, clusters), PERIODS), 2)
    table = pd.DataFrame({"id": np.repeat(np.arange(clusters), 2), "trt": trt})
    return table.assign(time=np.minimum(event, censored), status=1 * (event <= censored))


def checks(runs: int) -> None:
    """Print the number of data sets in which any check is flagged."""
    for name, (terms, law, share) in CASES.items():
        count, flagged = round(share * runs), 0
        for seed in range(count):
            fit = mb.Model(f"Surv(time, status) ~ {terms}", pairs(seed), random_effect=law).fit()
            flagged += fit.check(random_seed=10_000 + seed)["flagged"].any()
        print(f"{name}: {flagged} of {count} flagged", flush=True)


def bootstrap(runs: int) -> None:
    """Print the number of 95% intervals that hold the true value."""
    truth, covered = pd.Series({"period": 0.25, "trt": TRT, "lambda": LAMBDA}), 0
    for seed in range(runs):
        fit = mb.Model(f"Surv(time, status) ~ {CASES['true model'][0]}", pairs(seed)).fit()
        options = {"random_seed": 10_000 + seed, "n_jobs": 1, "progressbar": False}
        limits = fit.conf_int("bootstrap", replications=REPLICATIONS, **options).loc[truth.index]
        covered += truth.between(limits["lower"], limits["upper"])
    print(f"Of {runs} intervals, these cover: {dict(covered.items())}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", mb.FitWarning)
    {"checks": checks, "bootstrap": bootstrap}[sys.argv[1]](int(sys.argv[2]))
