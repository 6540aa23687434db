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
from scipy import special

import bayes_mberglg as mb

from .common import COVARIATES, FORMULA, Row, at_most, duration, simulated, timed

LOGIT = {"link": "logit", "random_effect": "normal"}
BETA = {"Intercept": -0.5, "x": 0.5, "z": 0.5}


class Sample(NamedTuple):
    """A row of the table. A population's groups have `size` people, and about half are drawn."""

    name: str
    model: dict[str, str]
    size: int
    scale: str
    groups: int = 800  # in the population, of which about half are drawn too

    @property
    def truth(self) -> pd.Series:
        return pd.Series(BETA | {"sigma" if self.model == LOGIT else "lambda": 0.8})


SAMPLES = [
    Sample("Logit, 50 in a group", LOGIT, 100, "size"),
    Sample("Logit, 50 in a group", LOGIT, 100, "effective"),
    Sample("MBerGLG, 50 in a group", {}, 100, "size"),
    Sample("Logit, 10 in a group", LOGIT, 20, "size"),
    Sample("Logit, 10 in a group", LOGIT, 20, "effective"),
    Sample("Logit, 10 in a group", LOGIT, 20, "none"),
]


def drawn(sample: Sample, rng: np.random.Generator) -> pd.DataFrame:
    """Groups with a high effect are drawn twice as often, and so are people with an event."""
    count = sample.groups
    if sample.model == LOGIT:
        effects = rng.normal(0, 0.8, count)
    else:
        effects = np.log(rng.gamma(0.8**-2, 0.8**2, count))
    chances = np.where(effects > 0, 2 / 3, 1 / 3)
    chosen = np.flatnonzero(rng.random(count) < chances)
    group = np.repeat(chosen, sample.size)
    data = pd.DataFrame({"group": group, "x": rng.normal(size=len(group))})
    data["z"] = rng.normal(size=count)[group]
    eta = BETA["Intercept"] + BETA["x"] * data.x + BETA["z"] * data.z + effects[group]
    risks = special.expit(eta) if sample.model == LOGIT else -np.expm1(-np.exp(eta))
    data["y"] = rng.binomial(1, risks)
    own = np.where(data.y == 1, 2 / 3, 1 / 3)
    return data.assign(w=1 / own, wg=1 / chances[group])[rng.random(len(data)) < own]


def analyse(sample: Sample, seed: int) -> np.ndarray:
    """Each parameter's error and whether it is covered, without weights and with them."""
    data, found = drawn(sample, np.random.default_rng(seed)), []
    for survey in None, mb.Survey("w", {"group": "wg"}, scale=sample.scale):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mb.FitWarning)
            fit = mb.Model("y ~ x + z + (1 | group)", data, survey=survey, **sample.model).fit()
        lower, upper = fit.conf_int().to_numpy().T
        found.append([fit.params - sample.truth, (lower < sample.truth) & (sample.truth < upper)])
    return np.array(found, dtype=float)


def simulate(sample: Sample, replications: int, n_jobs: int = -1) -> np.ndarray:
    """The results of `analyse`, with the replications first."""
    return np.array(Parallel(n_jobs)(delayed(analyse)(sample, k) for k in range(replications)))


def timings() -> Iterator[Row]:
    """The weighted logit fit beside the unweighted one, for `python -m benchmarks`."""
    rng, large = np.random.default_rng(0), simulated(200_000, 20)
    large = large.assign(w=rng.uniform(1, 4, len(large)), wg=rng.uniform(1, 9, 10_000)[large.id])
    large = large.assign(unit=large.id // 10, stratum=large.id // 100)
    design = {"weights": "w", "strata": "stratum", "psu": "unit"}
    two = mb.Survey(group_weights={"id": "wg"}, **design)
    plain = "y ~ " + " + ".join(COVARIATES), large, {"link": "logit", "random_effect": "none"}
    works = [
        ("200,000 rows in 10,000 groups", FORMULA, large, LOGIT, two),
        ("200,000 rows, no random term", *plain, mb.Survey(**design)),
        ("200,000 rows, nested", f"{FORMULA} + (1 | unit)", large, LOGIT, two),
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
    print("| Sample | Weights | Intercept | Within groups | Between groups | σ or λ |")
    print("|---|---|---|---|---|---|")
    shown = set()
    for sample in SAMPLES:
        means = simulate(sample, replications).mean(axis=0)
        for weights, (bias, covered) in zip(["none", f'`"{sample.scale}"`'], means, strict=True):
            if (sample.name, weights) not in shown:
                cells = [f"{b:+z.3f}, {c:.1%}" for b, c in zip(bias, covered, strict=True)]
                print(
                    f"| {' | '.join([sample.name, weights, *cells])} |".replace("-", "−"),
                    flush=True,
                )
            shown.add((sample.name, weights))


if __name__ == "__main__":
    main()
