"""Bias and coverage under informative sampling, and the time that weights cost.

Run `python -m benchmarks.surveys [REPLICATIONS]`. It prints a Markdown table.
"""

import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special, stats

import bayes_mberglg as mb

from .common import COVARIATES, FORMULA, Row, at_most, duration, simulated, timed

LOGIT = {"link": "logit", "random_effect": "normal"}
BETA = {"Intercept": -0.5, "x": 0.5, "z": 0.5}


class Sample(NamedTuple):
    """A row of the table. About 200 groups are drawn, and about `size` people in each.

    Groups with a high effect are drawn twice as often as others. People with an event are drawn
    `odds` times as often.
    """

    model: str
    size: int
    odds: float
    scales: tuple[str, ...] = ("size",)

    @property
    def truth(self) -> pd.Series:
        return pd.Series(BETA | {"lambda" if self.model == "MBerGLG" else "sigma": 0.8})


SAMPLES = [
    Sample("Logit", 100, 2, ("size", "effective")),
    Sample("MBerGLG", 100, 2),
    Sample("Logit", 30, 1.25),
    Sample("MBerGLG", 30, 1.25),
    Sample("Logit", 30, 2),
    Sample("Logit", 10, 2, ("size", "effective", "none")),
]


def drawn(sample: Sample, rng: np.random.Generator) -> pd.DataFrame:
    """A sample from a new population of 400 groups."""
    count, is_logit = 400, sample.model == "Logit"
    effects = rng.normal(0, 0.8, count) if is_logit else np.log(rng.gamma(0.8**-2, 0.8**2, count))
    chances = np.where(effects > 0, 2 / 3, 1 / 3)
    group = np.repeat(np.flatnonzero(rng.random(count) < chances), 2 * sample.size)
    data = pd.DataFrame({"group": group, "x": rng.normal(size=len(group))})
    data["z"] = rng.normal(size=count)[group]
    eta = BETA["Intercept"] + BETA["x"] * data.x + BETA["z"] * data.z + effects[group]
    data["y"] = rng.binomial(1, special.expit(eta) if is_logit else -np.expm1(-np.exp(eta)))
    own = np.where(data.y == 1, sample.odds, 1) / (1 + sample.odds)
    return data.assign(w=1 / own, wg=1 / chances[group])[rng.random(len(data)) < own]


def analyse(sample: Sample, seed: int) -> np.ndarray:
    """Each parameter's error and whether it is covered, without weights and with each scale."""
    data, found = drawn(sample, np.random.default_rng(seed)), []
    options = LOGIT if sample.model == "Logit" else {}
    for survey in None, *(mb.Survey("w", {"group": "wg"}, scale=own) for own in sample.scales):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mb.FitWarning)
            fit = mb.Model("y ~ x + z + (1 | group)", data, survey=survey, **options).fit()
        lower, upper = fit.conf_int().to_numpy().T
        found.append([fit.params - sample.truth, (lower < sample.truth) & (sample.truth < upper)])
    return np.array(found, dtype=float)


def simulate(sample: Sample, replications: int, n_jobs: int = -1) -> np.ndarray:
    """The results of `analyse`, with the replications first."""
    return np.array(Parallel(n_jobs)(delayed(analyse)(sample, k) for k in range(replications)))


def joint_tests(seed: int) -> list[bool]:
    """Whether a true null on 3 and 16 degrees of freedom is rejected: by us, and unadjusted."""
    rng, unit = np.random.default_rng(seed), np.arange(32 * 100) // 100
    data = pd.DataFrame({"unit": unit, "stratum": unit // 2, "w": rng.uniform(1, 4, len(unit))})
    data["kind"] = rng.integers(4, size=len(unit))
    data["y"] = rng.binomial(1, special.expit(rng.normal(-1, 0.5, (32, 4))[unit, data.kind]))
    survey = mb.Survey("w", strata="stratum", psu="unit")
    fit = mb.Model("y ~ C(kind)", data, link="logit", random_effect="none", survey=survey).fit()
    test = fit.anova().iloc[0]
    return [test["p"] < 0.05, stats.f.sf(test["statistic"] * 16 / 14, 3, 16) < 0.05]


def timings() -> Iterator[Row]:
    """The weighted logit fit beside the unweighted one, for `python -m benchmarks`."""
    rng, large = np.random.default_rng(0), simulated(200_000, 20)
    large = large.assign(w=rng.uniform(1, 4, len(large)), wg=rng.uniform(1, 9, 10_000)[large.id])
    # Units of like groups have effects of their own, for the nested fit.
    order = (large.groupby("id").y.mean() + rng.normal(0, 0.5, 10_000)).rank().astype(int) - 1
    large = large.assign(unit=order.to_numpy()[large.id] // 10).eval("stratum = unit % 100")
    coarse = large.assign(id=large.index // 5, x0=large.x0 > 0, x1=large.x1 > 0)
    design = {"weights": "w", "strata": "stratum", "psu": "unit"}
    two = mb.Survey(group_weights={"id": "wg"}, **design)
    plain = "y ~ " + " + ".join(COVARIATES), large, {"link": "logit", "random_effect": "none"}
    works = [
        ("200,000 rows in 10,000 groups", FORMULA, large, LOGIT, two),
        ("200,000 rows, no random term", *plain, mb.Survey(**design)),
        ("200,000 rows, nested", f"{FORMULA} + (1 | unit)", large, LOGIT, two),
        ("200,000 rows in fives, two yes/no terms", "y ~ x0 + x1 + (1 | id)", coarse, LOGIT, two),
        ("200,000 rows, MBerGLG", FORMULA, large, {}, two),
    ]
    if (path := Path(os.environ.get("MBERGLG_DATA", "")) / "pisa.csv").is_file():
        pisa = pd.read_csv(path)
        terms = pisa.columns.difference(["pass_read", "id_school", "w_fstuwt", "wnrschbw"])
        formula = f"pass_read ~ {' + '.join(terms)} + (1 | id_school)"
        survey = mb.Survey("w_fstuwt", {"id_school": "wnrschbw"}, scale="effective")
        works.insert(0, ("PISA", formula, pisa, LOGIT, survey))
    for name, formula, data, options, survey in works:

        def fit(survey: mb.Survey | None, own: tuple = (formula, data, options)) -> None:
            mb.Model(*own[:2], survey=survey, **own[2]).fit()

        ours, beside = timed(lambda survey=survey: fit(survey), lambda: fit(None))
        ratio, target = at_most(ours / beside, 3)
        beside_text = f"unweighted, {duration(beside)}"
        yield Row(f"Survey: {name}", duration(ours), beside_text, ratio, target * bool(options))


def main() -> None:
    replications = int(sys.argv[1]) if len(sys.argv) > 1 else 2_000
    print("| Model, group size, odds | Weights | Intercept | Within groups | Between | σ or λ |")
    print("|---|---|---|---|---|---|")
    for sample in SAMPLES:
        names = [f"{sample.model}, {sample.size}, {sample.odds:g}", *[""] * len(sample.scales)]
        weights = ["Ignored", *(f'`"{scale}"`' for scale in sample.scales)]
        means = simulate(sample, replications).mean(axis=0)
        for name, own, (bias, covered) in zip(names, weights, means, strict=True):
            cells = [f"{b:+z.3f}, {c:.1%}" for b, c in zip(bias, covered, strict=True)]
            print(f"| {' | '.join([name, own, *cells])} |".replace("-", "−"), flush=True)
    ours, plain = np.mean(Parallel(-1)(map(delayed(joint_tests), range(replications))), axis=0)
    print(f"\nA joint test rejects {ours:.1%} of true nulls, and without adjustment {plain:.1%}.")


if __name__ == "__main__":
    main()
