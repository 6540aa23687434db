"""How often each test rejects a true null in a trial with few clusters, and what power it has.

Run `python -m benchmarks.small_trials [TABLE ...]`. It prints Markdown tables.
"""

import argparse
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats

import bayes_mberglg as mb
from bayes_mberglg.simulation import Scenario, cluster_trial

from . import cases
from .common import Row, at_most, duration, timed

LOGIT = {"link": "logit", "random_effect": "normal"}
MBERGLG = {"link": "cloglog", "random_effect": "loggamma"}
# The clusters, their sizes' coefficient of variation, the ICC and the risk.
PARALLEL = [
    (8, 0, 0.001, 0.5),
    (8, 1, 0.001, 0.2),
    (8, 0, 0.05, 0.2),
    (8, 1, 0.05, 0.05),
    (8, 1, 0.05, 0.5),
    (8, 0, 0.2, 0.05),
    (8, 0, 0.2, 0.5),
    (12, 1, 0.01, 0.2),
    (12, 1, 0.2, 0.2),
    (16, 1, 0.2, 0.05),
    (30, 1, 0.001, 0.05),
    (30, 1, 0.2, 0.05),
]
HEADER = "Design | Boundary | No test | ML | Jackknife | REML | Power of REML | of ML at a true 5%"


class Trial(NamedTuple):
    """A row of a table. The scenario's `treated` is 0."""

    name: str
    scenario: Scenario
    clusters: int


def parallel(model: dict[str, str]) -> Iterator[Trial]:
    for clusters, cv, icc, risk in PARALLEL:
        name = f"{clusters} {'unequal' if cv else 'equal'}, ICC {icc:g}, risk {risk:.0%}"
        yield Trial(name, cluster_trial(risk, risk, icc, 50, cv=cv, **model), clusters)


def stepped_wedge() -> Iterator[Trial]:
    for lasting in 1, 0.8:
        for clusters, periods in (6, 4), (12, 5), (24, 5):
            name = f"{clusters} clusters, {periods} periods, autocorrelation {lasting:g}"
            scenario = cluster_trial(0.3, 0.3, 0.05, 30, "stepped wedge", periods, 0, lasting)
            yield Trial(name, scenario, clusters)


def varying() -> Iterator[Trial]:
    params = {"Intercept": -0.8, "treated": 0, "sigma": 0.5, "sd(treated | cluster)": 0.5}
    params["cor(Intercept, treated | cluster)"] = 0
    centres = Scenario(params, {"treated": [0, 1]}, visits=2, trials=30, **LOGIT)
    for count in 6, 12:
        yield Trial(f"An effect that varies over {count} centres", centres, count)
    params = {"Intercept": 0, "treated": 0, "sigma": 0.8, "sd(Intercept | item)": 0.7}
    for between, kind in ("items", [0, 1] * 4), ("subjects", "arm"):
        crossed = Scenario(params, {"treated": kind}, visits=8, groups={"item": "visit"}, **LOGIT)
        yield Trial(f"12 subjects × 8 items, between {between}", crossed, 12)


TABLES = {
    "parallel": partial(parallel, LOGIT),
    "mberglg": partial(parallel, MBERGLG),
    "stepped": stepped_wedge,
    "varying": varying,
}


def analyse(scenario: Scenario, clusters: int, seed: list[int], is_null: bool) -> dict[str, float]:
    """One data set's tests. A fit that gives none has NaN, and so counts as not significant."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mb.FitWarning)
        model = scenario.model(clusters, random_seed=np.random.default_rng(seed))
        ml, restricted = model.fit(), model.fit(method="reml")
    found = {
        "estimate": ml.params["treated"] if ml.converged else np.nan,
        "z": abs(ml.tvalues["treated"]),
        "t": abs(restricted.tvalues["treated"]),
        "df": restricted.df["treated"],
        "p": restricted.pvalues["treated"],
        "boundary": any(each.name == "boundary" for each in restricted.diagnoses),
    }
    try:
        limits = ml.conf_int("jackknife", n_jobs=1, progressbar=False) if is_null else None
    except mb.DataError:
        limits = None
    return found | {"jackknife": np.nan if limits is None else limits.loc["treated"].prod()}


def f_rejects(scenario: Scenario, clusters: int, seed: list[int]) -> bool:
    """Whether ML's likelihood-ratio statistic is significant by F on 1 and K − 2 degrees."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mb.FitWarning)
        tests = scenario.model(clusters, random_seed=np.random.default_rng(seed)).fit().anova()
    return bool(tests.loc["treated", "statistic"] > stats.f.ppf(0.95, 1, clusters - 2))


def corrections(trial: Trial, null: pd.DataFrame, treated: Scenario) -> str:
    """What two other tests do in a parallel trial where the restricted fit's is timid."""
    clusters = trial.clusters
    floored = null["t"] > stats.t.ppf(0.975, np.maximum(null["df"], clusters - 2))
    level, power = (
        np.mean(Parallel(-1)(delayed(f_rejects)(own, clusters, [is_null, k]) for k in range(n)))
        for own, is_null, n in [(trial.scenario, True, len(null)), (treated, False, len(null) // 2)]
    )
    return (
        f"{trial.name}: REML with at least K − 2 degrees of freedom {floored.mean():.1%}, and the "
        f"likelihood ratio by F {level:.1%}, with a power of {power:.0%}."
    )


def simulate(scenario: Scenario, clusters: int, count: int, is_null: bool) -> pd.DataFrame:
    tasks = (delayed(analyse)(scenario, clusters, [is_null, k], is_null) for k in range(count))
    return pd.DataFrame(Parallel(-1)(tasks))


def row(trial: Trial, replications: int) -> tuple[str, str]:
    """A table's row, and any `corrections`.

    The power is for an effect of three times the estimate's spread, and uses half as many.
    """
    name, scenario, clusters = trial
    null = simulate(scenario, clusters, replications, True)
    effect = 3 * stats.median_abs_deviation(null["estimate"], scale="normal", nan_policy="omit")
    treated = replace(scenario, params={**scenario.params, "treated": effect})
    other = simulate(treated, clusters, replications // 2, False)
    shares = [null["boundary"], null["p"].isna()]
    levels = [null["z"] > stats.norm.ppf(0.975), null["jackknife"] > 0, null["p"] < 0.05]
    powers = [other["p"] < 0.05, other["z"] > null["z"].fillna(0).quantile(0.95)]
    cells = [f"{np.mean(own):.0%}" for own in shares] + [f"{np.mean(own):.1%}" for own in levels]
    cells += [f"{np.mean(own):.0%}" for own in powers]
    if null["jackknife"].isna().all():
        cells[3] = "none"
    is_timid = np.mean(levels[-1]) < 0.03 and null["boundary"].mean() < 0.5 and "ICC" in name
    note = corrections(trial, null, treated) if is_timid else ""
    return f"| {' | '.join([name, *cells])} |", note


def timings() -> Iterator[Row]:
    """The restricted fit beside the ML fit, without the formula, for `python -m benchmarks`."""
    trials = [*list(parallel(LOGIT))[2::9], *list(stepped_wedge())[1::3], *list(varying())[1:3]]
    trials.append(list(parallel(MBERGLG))[2]._replace(name="MBerGLG, 8 equal"))
    groups = [
        (t.name, [t.scenario.model(t.clusters, random_seed=k) for k in range(10)], 5)
        for t in trials
    ]
    bundled = [cases.immunisation(), cases.toenail("(1 + month | patient)")]
    bundled += map(
        cases.verbagg,
        [
            "(1 | person) + (1 | item)",
            "(1 + btype | person)",
            "(1 + situ | person) + (1 + gender | item)",
        ],
    )
    groups += [(case.name, [case.model()], 10) for case in bundled]

    def fit(models: list[mb.Model], method: str) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mb.FitWarning)
            for model in models:
                model.fit(method=method)

    for name, models, target in groups:
        ml, restricted = np.divide(
            timed(*(partial(fit, models, m) for m in ("ml", "reml")), rounds=3), len(models)
        )
        yield Row(
            f"REML: {name}",
            duration(restricted),
            f"ML, {duration(ml)}",
            *at_most(restricted / ml, target),
        )


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.small_trials", description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"Of {', '.join(TABLES)}.")
    parser.add_argument("--replications", type=int, default=2000)
    arguments = parser.parse_args()
    for table in arguments.tables or TABLES:
        print(f"\n{table}\n\n| {HEADER} |\n{'|---' * 8}|")
        notes = []
        for trial in TABLES[table]():
            line, note = row(trial, arguments.replications)
            print(line, flush=True)
            notes.append(note)
        print("", *filter(None, notes), sep="\n")


if __name__ == "__main__":
    main()
