"""The coverage of prediction intervals, of hospitals' intervals, and of a risk model's measures.

Run `python -m benchmarks.reporting [studies|hospitals|funnels|validation] [REPLICATIONS]`. It
prints Markdown tables. A posterior gets a fifth of the replications.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special, stats

import bayes_mberglg as mb
from bayes_mberglg.analysis.groups.profiling import against_size
from bayes_mberglg.plots.funnels import control_limit

from .common import Row, at_most, duration, timed

MODELS = {"Logit": {"link": "logit", "random_effect": "normal"}, "MBerGLG": {}}
METHODS = ("ml", "reml", "nuts")
LEVELS = np.array([0.95, 0.998])


def effects(model: str, spread: float) -> stats.rv_continuous:
    """The distribution of a group's intercept."""
    if model == "Logit":
        return stats.norm(0, spread)
    return stats.loggamma(spread**-2, loc=2 * np.log(spread))


def risk(model: str, eta: np.ndarray) -> np.ndarray:
    return special.expit(eta) if model == "Logit" else -np.expm1(-np.exp(eta))


def fitted(model: mb.Model, method: str, seed: int) -> mb.MLFit | mb.BayesFit:
    if method == "nuts":
        return model.sample(chains=2, cores=1, random_seed=seed, progressbar=False)
    return model.fit(method=method)


def proportions(seed: int, model: str, count: int, spread: float, method: str) -> float:
    """The share of new studies whose true risk is in one meta-analysis's prediction interval."""
    rng, between = np.random.default_rng(seed), effects(model, spread)
    data = pd.DataFrame({"study": range(count), "n": rng.integers(20, 300, count)})
    data["y"] = rng.binomial(data.n, risk(model, -2 + between.rvs(count, rng)))
    fit = fitted(mb.Model("y ~ 1 + (1 | study)", data, trials="n", **MODELS[model]), method, seed)
    limits = fit.predict(data[:1], "new group").to_numpy()[0, 1:].clip(0, 1 - 1e-16)
    with np.errstate(divide="ignore"):
        return np.nan_to_num(np.diff(between.cdf(fit.family.link.predictor(limits) + 2))[0])


def odds_ratios(seed: int, _: str, count: int, spread: float, method: str) -> float:
    """The same for trials of two arms."""
    rng, study = np.random.default_rng(seed), np.arange(2 * count) // 2
    data = pd.DataFrame({"study": study, "arm": np.arange(2 * count) % 2})
    data["n"] = rng.integers(20, 300, count)[study]
    eta = -2 - 0.5 * data.arm + rng.normal(0, 0.7, count)[study]
    eta += rng.normal(0, spread, count)[study] * (data.arm - 0.5)
    data["y"] = rng.binomial(data.n, special.expit(eta))
    formula = "y ~ arm + (1 | study) + (0 + I(arm - 0.5) | study)"
    fit = fitted(mb.Model(formula, data, trials="n", **MODELS["Logit"]), method, seed)
    limits = np.log(fit.odds_ratios(kind="new group").to_numpy()[0, 1:])
    return np.nan_to_num(np.diff(stats.norm.cdf(limits, -0.5, spread))[0])


def patients(
    rng: np.random.Generator, model: str, count: int, spread: float, doctors: float = 0.0
) -> pd.DataFrame:
    """Hospitals of 20 to 200 patients, which differ in their case mix `x`."""
    hospital = np.repeat(np.arange(count), rng.integers(20, 200, count))
    data = pd.DataFrame(
        {"hospital": hospital, "doctor": hospital * 6 + np.arange(len(hospital)) % 6}
    )
    data["x"] = rng.normal(size=len(data)) + rng.normal(0, 0.5, count)[hospital]
    data["eta"] = -2 + 0.7 * data.x
    data["own"] = effects(model, spread).rvs(count, rng)[hospital] if spread else 0.0
    inner = rng.normal(0, doctors, 6 * count)[data.doctor]
    return data.assign(y=rng.binomial(1, risk(model, data.eta + data.own + inner)))


def profiled(data: pd.DataFrame, model: str, doctors: float) -> mb.Model:
    formula = "y ~ x + (1 | hospital)" + " + (1 | doctor)" * bool(doctors)
    return mb.Model(formula, data, **MODELS[model])


def hospitals(seed: int, model: str, count: int, spread: float, method: str, doctors: float = 0):
    """The share of one study's hospitals whose interval holds their true standardised risk."""
    data = patients(np.random.default_rng(seed), model, count, spread, doctors)
    table = fitted(profiled(data, model, doctors), method, seed).group_risks("hospital")
    nodes, weights = special.roots_hermitenorm(20)
    own, average = (
        np.bincount(data.hospital, risk(model, eta.to_numpy()[:, None] + doctors * nodes) @ weights)
        for eta in (data.eta + data.own, data.eta)
    )
    return pd.Series(data.y.mean() * own / average).between(table.lower, table.upper).mean()


def false_alarms(seed: int, model: str, count: int, doctors: float) -> np.ndarray:
    """The share of hospitals outside each pair of limits, where none differs from the average."""
    data = patients(np.random.default_rng(seed), model, count, 0.0, doctors)
    fit = profiled(data, model, doctors).fit()
    table, average = against_size(fit.model.design, fit._draws(), "hospital")
    shares = []
    for tail in (1 - LEVELS) / 2:
        upper, lower = (control_limit(average, table["size"].values, p) for p in (tail, 1 - tail))
        shares.append(np.mean((table.ratio > upper) | (table.ratio < lower)))
    return np.array(shares)


def risk_model() -> tuple[mb.MLFit, pd.Series]:
    """A fit, and its true measures, from 20,000 other hospitals."""
    rng = np.random.default_rng(0)
    fit = profiled(patients(rng, "Logit", 30, 0.7), "Logit", 0).fit()
    return fit, fit.validate(patients(rng, "Logit", 20_000, 0.7))["estimate"]


def validation(
    seed: int, fit: mb.MLFit, truth: pd.Series, count: int, by_hospital: bool
) -> np.ndarray:
    """Which measures' intervals hold the truth, in one sample of new hospitals."""
    data = patients(np.random.default_rng(seed + 1), "Logit", count, 0.7)
    table = fit.validate(data if by_hospital else data.drop(columns="hospital"))
    return truth.between(table.lower, table.upper).to_numpy()


def _quietly(task: Callable, *arguments: object) -> object:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mb.FitWarning)
        return task(*arguments)


def simulate(task: Callable, replications: int, *arguments: object, n_jobs: int = -1) -> np.ndarray:
    """The task's results, with the replications first."""
    jobs = (delayed(_quietly)(task, seed, *arguments) for seed in range(replications))
    return np.array(Parallel(n_jobs)(jobs), dtype=float)


def _line(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def _by_method(task: Callable, replications: int, model: str, *setting: float) -> list[str]:
    count, spread, *rest = setting
    found = (
        simulate(task, replications // (5 if m == "nuts" else 1), model, count, spread, m, *rest)
        for m in METHODS
    )
    return [f"{own.mean():.1%} ± {100 * stats.sem(own):.1f}" for own in found]


def print_studies(replications: int) -> None:
    _line("Pooled", "τ or λ", "Studies", *METHODS)
    cases = [(proportions, "Logit", 0.3), (proportions, "Logit", 1.0)]
    for task, model, spread in [*cases, (proportions, "MBerGLG", 0.8), (odds_ratios, "Logit", 0.5)]:
        for count in 5, 15, 50:
            cells = _by_method(task, replications, model, count, spread)
            _line(f"{task.__name__}, {model}", spread, count, *cells)


def print_hospitals(replications: int) -> None:
    _line("Model", "σ or λ", "Hospitals", *METHODS)
    for model, spread in ("Logit", 0.2), ("Logit", 0.5), ("MBerGLG", 0.5):
        for count in 10, 30, 200:
            some = replications // (2 if count < 200 else 10)
            _line(model, spread, count, *_by_method(hospitals, some, model, count, spread))
    _line(
        "Logit, doctors", 0.5, 30, *_by_method(hospitals, replications // 4, "Logit", 30, 0.5, 0.5)
    )


def print_funnels(replications: int) -> None:
    _line("Model", "Doctors' SD", "Outside 95%", "Outside 99.8%")
    for model, doctors in ("Logit", 0), ("MBerGLG", 0), ("Logit", 0.8):
        shares = simulate(false_alarms, replications // 4, model, 100, doctors).mean(axis=0)
        _line(model, doctors, *(f"{share:.2%}" for share in shares))


def print_validation(replications: int) -> None:
    _line("Hospitals", "Intervals", "AUC", "Brier", "Intercept", "Slope")
    judged = risk_model()
    for count, by_hospital in (5, True), (10, True), (30, True), (100, True), (30, False):
        shares = simulate(validation, 2 * replications, *judged, count, by_hospital).mean(axis=0)
        _line(count, "by hospital" if by_hospital else "by row", *(f"{s:.1%}" for s in shares))


def timings() -> Iterator[Row]:
    """Each job beside the fit alone, without the time to read the formula."""
    rng, groups, rows = np.random.default_rng(1), 5_000, 500_000
    data = pd.DataFrame(rng.normal(size=(rows, 3)), columns=["a", "b", "c"])
    data["id"] = rng.integers(groups, size=rows)
    eta = -2 + 0.7 * data.a + 0.3 * data.b + rng.normal(0, 0.4, groups)[data.id]
    data["y"] = rng.binomial(1, special.expit(eta))
    data["region"] = data.id // 50
    data["z"] = rng.binomial(1, special.expit(eta + rng.normal(0, 0.3, 100)[data.region]))
    cases = {name: ("y ~ a + b + c + (1 | id)", name, "id") for name in MODELS}
    for group in "id", "region":
        cases[f"nested, by {group}"] = "z ~ a + b + c + (1 | id) + (1 | region)", "Logit", group
    for name, (formula, model, group) in cases.items():
        models = [mb.Model(formula, data, **MODELS[model]) for _ in range(5)]  # each packs its rows
        fit = models.pop().fit()
        risks = partial(fit.group_risks, group, progressbar=False)
        fitting, *jobs = timed(lambda left=models: left.pop().fit(), risks, fit.validate, rounds=3)
        for job, seconds in zip(("group_risks", "validate"), jobs, strict=True):
            work = f"{job}, {name}, {groups:,} groups and {rows:,} rows"
            yield Row(work, duration(seconds), duration(fitting), *at_most(seconds / fitting, 5))


TABLES = {
    "studies": print_studies,
    "hospitals": print_hospitals,
    "funnels": print_funnels,
    "validation": print_validation,
}

if __name__ == "__main__":
    replications = next((int(word) for word in sys.argv[1:] if word.isdecimal()), 600)
    for table in [word for word in sys.argv[1:] if not word.isdecimal()] or TABLES:
        TABLES[table](replications)
        print()
