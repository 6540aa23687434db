"""The coverage of pooled intervals when a covariate is missing at random.

Run `python -m benchmarks.imputation [REPLICATIONS]`. It prints a Markdown table.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special, stats
from statsmodels.imputation.mice import MICEData

import bayes_mberglg as mb

MODELS = {"Logit": {"link": "logit", "random_effect": "normal"}, "MBerGLG": {}}
PEOPLE, VISITS = 300, 6
INTERCEPT, ARM, X, SPREAD = -1.0, 0.5, 0.5, 0.8
METHODS = ("No value missing", "Complete cases", "One imputation", "Pooled")


def risks(model: str, people: pd.DataFrame, uniforms: np.ndarray) -> np.ndarray:
    """Each person's risk, with the effect at these quantiles."""
    eta = (INTERCEPT + ARM * people.arm + X * people.x).to_numpy()
    if model == "Logit":
        return special.expit(eta + SPREAD * special.ndtri(uniforms))
    return -np.expm1(-np.exp(eta) * stats.gamma.ppf(uniforms, SPREAD**-2, scale=SPREAD**2))


def true_difference(model: str) -> float:
    """The risk difference between the arms, over a fine grid of covariates and effects."""
    grid = (np.indices([600, 600]).reshape(2, -1) + 0.5) / 600
    people = pd.DataFrame({"x": special.ndtri(grid[0])})
    treated, control = (risks(model, people.assign(arm=arm), grid[1]).mean() for arm in (1, 0))
    return treated - control


def judged(truth: np.ndarray, fit: mb.MLFit) -> list[list[float]]:
    """The errors of the coefficients, the spread and the risk difference, and what is covered."""
    table = fit.conf_int().assign(estimate=fit.params)[1:]
    table = pd.concat([table, fit.contrasts("arm", method="reference")])
    covered = (table.lower < truth) & (truth < table.upper)
    joint = fit.wald_test(f"arm = {ARM}, x = {X}")["p"] > 0.05
    return [[*(table.estimate - truth), 0], [*covered, joint]]


def analyse(model: str, truth: np.ndarray, seed: int, imputations: int) -> np.ndarray:
    """One trial. About 40% lack x, and the more often the more events they had."""
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"arm": np.arange(PEOPLE) % 2, "x": rng.normal(size=PEOPLE)})
    people["y"] = rng.binomial(VISITS, risks(model, people, rng.random(PEOPLE)))
    people["proxy"] = 0.5 * people.x + rng.normal(size=PEOPLE)  # only the imputations use it
    is_lost = rng.random(PEOPLE) < special.expit(0.6 * people.y - 1.8)
    seen = people.assign(x=people.x.mask(is_lost))

    def fit(data: pd.DataFrame) -> mb.MLFit:
        data = data.assign(id=data.index)
        return mb.Model("y ~ arm + x + (1 | id)", data, trials=VISITS, **MODELS[model]).fit()

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mb.FitWarning)
        imputer = MICEData(seen, k_pmm=5, rng=rng)
        pooled = mb.pool(fit(imputer.next_sample()) for _ in range(imputations))
        fits = fit(people), fit(seen.dropna()), pooled.fits[0], pooled
        return np.array([judged(truth, own) for own in fits], dtype=float)


def simulate(model: str, replications: int, imputations: int = 20, n_jobs: int = -1) -> np.ndarray:
    """The results of `analyse`, with the replications first."""
    truth = np.array([ARM, X, SPREAD, true_difference(model)])
    tasks = (delayed(analyse)(model, truth, seed, imputations) for seed in range(replications))
    return np.array(Parallel(n_jobs)(tasks))


def main() -> None:
    replications = int(sys.argv[1]) if len(sys.argv) > 1 else 2_000
    print("| Model | Analysis | Arm | x | σ or λ | Risk difference | Joint test |")
    print("|---|---|---|---|---|---|---|")
    for model in MODELS:
        means = simulate(model, replications).mean(axis=0)
        for method, (bias, covered) in zip(METHODS, means, strict=True):
            cells = [f"{b:+z.3f}, {c:.1%}" for b, c in zip(bias[:-1], covered, strict=False)]
            row = [model * (method == METHODS[0]), method, *cells, f"{1 - covered[-1]:.1%}"]
            print(f"| {' | '.join(row)} |".replace("-", "−"), flush=True)


if __name__ == "__main__":
    main()
