"""How often `check()` and `envelope()` reject a true model, and how often they detect a fault.

Run `python benchmarks/check_rates.py {ml,bayes,envelope} [--runs N]`. It prints a Markdown table.
"""

import argparse
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

import bayes_mberglg as mb
from bayes_mberglg.core import glg, links


@dataclass(frozen=True)
class Scenario:
    """Data with η = −0.7 + 0.5 group − 2 time + b, where time runs from 0 to 1."""

    target: str | None = None  # the check that should find the fault, if there is one
    clusters: int = 150
    rows: int = 10
    trials: int = 1
    scale: float = 0.7
    link: str = "cloglog"
    distribution: str = "loggamma"
    fitted_distribution: str | None = None
    serial: float = 0.0  # the lag-1 correlation of the normal scores behind the outcomes
    planted: str | None = None
    time_to_event: bool = False
    effects: tuple[str, ...] = ()  # further normal effects, from `further_effects`
    terms: str = "(1 | id)"  # those of the fitted model


LOGIT = Scenario(clusters=80, rows=8, scale=1.0, link="logit", distribution="normal")
NESTED = replace(LOGIT, effects=("centre",), terms="(1 | id) + (1 | centre)")
CROSSED = replace(LOGIT, clusters=40, rows=12, effects=("item",), terms="(1 | id) + (1 | item)")
SLOPE = replace(LOGIT, effects=("slope",), terms="(1 + time | id)")
COUNTS = replace(LOGIT, clusters=20, rows=4, trials=15, effects=("row",))
SCENARIOS = {
    "true MBerGLG": Scenario(),
    "true, 30 clusters of 4": Scenario(clusters=30, rows=4),
    "true normal logit, 20 clusters of 4 counts out of 15": Scenario(
        clusters=20, rows=4, trials=15, link="logit", distribution="normal"
    ),
    "true, no random effect": Scenario(scale=0.0, fitted_distribution="none"),
    "true, time-to-event rows": Scenario(time_to_event=True),
    "ignored random effect, λ = 0.5": Scenario(
        "spread of totals", scale=0.5, fitted_distribution="none"
    ),
    "ignored random effect, λ = 0.7": Scenario("spread of totals", fitted_distribution="none"),
    "serial dependence, ρ = 0.2": Scenario("switches", serial=0.2),
    "serial dependence, ρ = 0.4": Scenario("switches", serial=0.4),
    "outlier: 10 events in 10 rows": Scenario("outlying total", planted="total"),
    "outlier: 20 events in 20 rows": Scenario("outlying total", rows=20, planted="total"),
    "outlier: reversed trend in 10 rows": Scenario("outlying pattern", planted="pattern"),
    "outlier: reversed trend in 20 rows": Scenario("outlying pattern", rows=20, planted="pattern"),
    "terms: right, nested": NESTED,
    "terms: right, crossed": CROSSED,
    "terms: right, slope": SLOPE,
    "terms: right, effect per row": replace(COUNTS, terms="(1 | id) + (1 | row)"),
    "terms: no slope by cluster": replace(SLOPE, target="switches", terms="(1 | id)"),
    "terms: no effect per row": replace(COUNTS, target="overdispersion"),
    "terms: no slope by centre": replace(
        NESTED, target="slopes of time by centre", effects=("centre", "centre's slope")
    ),
    "terms: nested, ρ = 0.4": replace(NESTED, target="switches", serial=0.4),
}


def further_effects(s: Scenario, rng: np.random.Generator) -> np.ndarray | float:
    """Intercepts with sd 0.7, and slopes about the middle of time with sd 4, or 2 for centres."""
    cluster, visit = np.indices((s.clusters, s.rows))
    centre, slope = cluster // 5, 4 * (visit / (s.rows - 1) - 0.5)
    kinds = {
        "centre": (centre, 0.7),
        "item": (visit, 0.7),
        "row": (cluster * s.rows + visit, 0.7),
        "slope": (cluster, slope),
        "centre's slope": (centre, slope / 2),
    }
    chosen = [kinds[name] for name in s.effects]
    return sum(size * rng.standard_normal(codes.max() + 1)[codes] for codes, size in chosen)


def simulate(scenario: Scenario, rng: np.random.Generator) -> mb.Model:
    """A data set of this scenario, with the model to be fitted to it."""
    s, shape = scenario, (scenario.clusters, scenario.rows)
    cluster, visit = np.indices(shape)
    group, time = cluster % 2, visit / (s.rows - 1)
    b = glg.rvs(rng, 0.0, s.scale, s.scale * (s.distribution == "loggamma"), (s.clusters, 1))
    p = links.LINKS[s.link].probability(-0.7 + 0.5 * group - 2 * time + b + further_effects(s, rng))
    z = rng.standard_normal(shape)
    for j in range(1, s.rows):
        z[:, j] = s.serial * z[:, j - 1] + np.sqrt(1 - s.serial**2) * z[:, j]
    y = (special.ndtr(z) < p).astype(int) if s.trials == 1 else rng.binomial(s.trials, p)
    if s.planted:
        y[0] = 1 if s.planted == "total" else visit[0] >= s.rows // 2
    columns = {"y": y, "id": cluster, "group": group, "time": time}
    columns |= {"centre": cluster // 5, "item": visit, "row": cluster * s.rows + visit}
    data = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    options = {"link": s.link, "random_effect": s.fitted_distribution or s.distribution}
    if s.time_to_event:
        data = data[(y.cumsum(axis=1) == y).ravel()]
        options |= {"subject": "id", "period": "time"}
    trials = None if s.trials == 1 else "n"
    formula = f"y ~ group + time + {s.terms}"
    return mb.Model(formula, data.assign(n=s.trials), trials=trials, **options)


def rates(scenario: Scenario, method: str, runs: int, seed: int = 2024) -> tuple[float, float]:
    """The shares of runs with any rejection, and with one by the scenario's own check."""
    found = np.zeros((runs, 2))
    for run in range(runs):
        rng = np.random.default_rng([seed, run])
        model = simulate(scenario, rng)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mb.FitWarning)  # doubtful fits count like the others
            if method == "bayes":
                options = {"draws": 500, "tune": 500, "chains": 2, "cores": 1}
                fit = model.sample(random_seed=run, progressbar=False, **options)
            else:
                fit = model.fit()
            if method == "envelope":
                kind = "conditional" if scenario.time_to_event else "cluster"
                band = fit.envelope(kind, replications=19, random_seed=rng, n_jobs=1)
                found[run] = band.pvalue <= 0.05
            else:
                count = 399 if len(model.design.groupings) == 1 else 599
                flagged = fit.check(by="group", replications=count, random_seed=rng)["flagged"]
                found[run] = flagged.any(), flagged.get(scenario.target, False)
    return tuple(found.mean(axis=0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("method", choices=["ml", "bayes", "envelope"])
    parser.add_argument("--runs", type=int, default=200, help="data sets for each scenario")
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the scenarios' names")
    args = parser.parse_args()
    print("| Scenario | Runs | Rejected | By the check meant for it |\n|---|---|---|---|")
    for name, scenario in SCENARIOS.items():
        if any(part in name for part in args.only):
            overall, own = rates(scenario, args.method, args.runs)
            shown = f"{own:.1%}" if scenario.target and args.method != "envelope" else ""
            print(f"| {name} | {args.runs} | {overall:.1%} | {shown} |", flush=True)


if __name__ == "__main__":
    main()
