"""How often `check()` flags time-to-event models, and how often their intervals cover.

Run `python benchmarks/time_to_event.py {checks,coverage} [--runs N]`. It prints a Markdown table.
"""

import argparse
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

import bayes_mberglg as mb

PERIODS, INTERCEPT, TRT, LAMBDA = 6, -2.25, -0.6, 0.9
REPLICATIONS = 79  # of each bootstrap, whose 95% limits are then the second and second to last


@dataclass(frozen=True)
class Scenario:
    """Subjects with the rate exp(−2.25 + slope × period − 0.6 trt) times a shared gamma frailty."""

    terms: str = "period + trt + (1 | id)"  # those of the fitted model
    fitted_distribution: str = "loggamma"
    clusters: int = 200
    size: int = 2
    slope: float = 0.25
    share: float = 0.25  # of the runs, since a power needs less precision than a level


FREE = "C(period) + trt + (1 | id)"
SCENARIOS = {
    "true": Scenario(share=1),
    "true, free baseline": Scenario(FREE, share=1),
    "true, free baseline, 30 clusters of 4": Scenario(FREE, clusters=30, size=4, share=1),
    "constant baseline, slope 0.1": Scenario("trt + (1 | id)", slope=0.1),
    "constant baseline, slope 0.25": Scenario("trt + (1 | id)"),
    "frailty ignored": Scenario(FREE, "none"),
}


def simulate(s: Scenario, rng: np.random.Generator) -> mb.Model:
    """A data set in which each cluster has one censoring time, with the model to be fitted."""
    cluster = np.repeat(np.arange(s.clusters), s.size)
    frailty, trt = rng.gamma(LAMBDA**-2, LAMBDA**2, s.clusters), np.arange(len(cluster)) % 2
    rates = np.exp(INTERCEPT + TRT * trt[:, None] + s.slope * np.arange(1, PERIODS + 1))
    limit = rng.exponential(size=len(cluster)) / frailty[cluster]
    event = 1 + (rates.cumsum(axis=1) < limit[:, None]).sum(axis=1)
    censored = np.minimum(rng.integers(2, 2 * PERIODS, s.clusters), PERIODS)[cluster]
    time, status = np.minimum(event, censored), 1 * (event <= censored)
    data = pd.DataFrame({"id": cluster, "trt": trt, "time": time, "status": status})
    return mb.Model(f"Surv(time, status) ~ {s.terms}", data, random_effect=s.fitted_distribution)


def checks(runs: int, seed: int = 2024) -> None:
    """Print the share of data sets in which any check is flagged."""
    print("| Scenario | Runs | Flagged |\n|---|---|---|")
    for name, scenario in SCENARIOS.items():
        flagged, count = 0, max(round(scenario.share * runs), 1)
        for run in range(count):
            rng = np.random.default_rng([seed, run])
            flagged += simulate(scenario, rng).fit().check(random_seed=rng)["flagged"].any()
        print(f"| {name} | {count} | {flagged / count:.1%} |", flush=True)


def _coverage(rng: np.random.Generator) -> dict[str, bool]:
    """Whether each 95% interval of one data set holds the true value."""
    s = Scenario()
    fit, found = simulate(s, rng).fit(), {}
    options = {"replications": REPLICATIONS, "random_seed": rng, "n_jobs": 1, "progressbar": False}
    tables = {"bootstrap": fit.conf_int("bootstrap", **options), "Wald": fit.conf_int()}
    for method, table in tables.items():
        for name, true in ("period", s.slope), ("trt", TRT), ("lambda", LAMBDA):
            found[f"{name}, {method}"] = table.at[name, "lower"] <= true <= table.at[name, "upper"]
    rates = np.exp(INTERCEPT + TRT * np.c_[[0, 1]] + s.slope * np.arange(1, PERIODS + 1))
    untreated, treated = (1 + LAMBDA**2 * rates.cumsum(axis=1)) ** -(LAMBDA**-2)
    gap = treated - untreated
    for name, table, true in [
        ("survival of the untreated at 3", fit.survival({"trt": [0]}, times=3), untreated[2]),
        ("difference in survival at 3", fit.survival_differences("trt", times=3), gap[2]),
        (
            "difference in restricted means",
            fit.survival_differences("trt", "restricted mean"),
            gap[:-1].sum(),
        ),
    ]:
        found[name] = table["lower"].iloc[0] <= true <= table["upper"].iloc[0]
    return found


def coverage(runs: int, seed: int = 2024) -> None:
    """Print the share of 95% intervals that hold the true value."""
    found = pd.DataFrame([_coverage(np.random.default_rng([seed, run])) for run in range(runs)])
    print("| Interval | Runs | Covered |\n|---|---|---|")
    for name, share in found.mean().items():
        print(f"| {name} | {runs} | {share:.1%} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["checks", "coverage"])
    parser.add_argument("--runs", type=int, default=200, help="data sets for each true model")
    args = parser.parse_args()
    warnings.simplefilter("ignore", mb.FitWarning)  # doubtful fits count like the others
    {"checks": checks, "coverage": coverage}[args.study](args.runs)


if __name__ == "__main__":
    main()
