"""How often each kind of 95% interval excludes a true effect of 0 in a small cluster trial.

Run `python benchmarks/few_clusters.py [RUNS]`. It prints a Markdown table.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import special

import bayes_mberglg as mb
from bayes_mberglg.core.layout import Layout
from bayes_mberglg.inference.bayes.arguments import checked
from bayes_mberglg.inference.bayes.priors import resolve
from bayes_mberglg.inference.bayes.sampler.chains import CompiledSampler

DESIGNS = [(8, 0.5), (12, 0.5)]  # clusters of 50, and the sd of their intercepts


def rates(clusters: int, sd: float, runs: int) -> np.ndarray:
    """The shares of trials in which the Wald, robust and posterior intervals exclude 0."""
    rng, sampler, found = np.random.default_rng(clusters), None, []
    data = pd.DataFrame({"site": range(clusters), "arm": np.arange(clusters) % 2})
    options = {"trials": 50, "link": "logit", "random_effect": "normal"}
    for run in range(runs):
        data["y"] = rng.binomial(50, special.expit(rng.normal(-0.8, sd, clusters)))
        model = mb.Model("y ~ arm + (1 | site)", data, **options)
        fit, design, family = model.fit(), model.design, model.family
        # This is what sample() runs, but with the model compiled once for all the trials.
        sampler = sampler or CompiledSampler(
            Layout.of(design, family), resolve(design, family, None), False
        )
        arguments = checked({"chains": 2, "random_seed": run, "progressbar": False})
        draws = sampler(design, arguments)["posterior"]["beta"].values[..., 1]
        limits = [fit.conf_int(method).loc["arm"] for method in ("wald", "robust")]
        found.append([np.prod(x) > 0 for x in (*limits, np.quantile(draws, [0.025, 0.975]))])
    return np.mean(found, axis=0)


def main() -> None:
    runs = int(sys.argv[1]) if len(sys.argv) > 1 else 400
    print("| Clusters | sd | Wald | Robust | Posterior |\n|---|---|---|---|---|")
    warnings.simplefilter("ignore", mb.FitWarning)  # doubtful fits count like the others
    for clusters, sd in DESIGNS:
        cells = " | ".join(f"{rate:.1%}" for rate in rates(clusters, sd, runs))
        print(f"| {clusters} | {sd} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
