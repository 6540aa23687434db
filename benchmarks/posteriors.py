"""How well the default sampler does under the default priors.

python -m benchmarks.posteriors convergence   # four public data sets, under two families each
python -m benchmarks.posteriors calibration   # one normal intercept, and a nested and a slope model
"""

import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_mberglg as mb
from bayes_mberglg.compat import groups

from . import cases

LOGIT = {"link": "logit", "random_effect": "normal"}
MODELS = {
    "immunisation": "immun ~ kid2p + mom25p + C(ord) + ethn + momEd + husEd + momWork + rural"
    " + pcInd81 + (1 | comm) + (1 | mom)",
    "verbagg": "response ~ anger + gender + btype + situ + (1 | person) + (1 | item)",
    "salamander": "Mate ~ 0 + Cross + (1 | Female) + (1 | Male)",
    "toenail": "severe ~ treatment * month + (1 + month | patient)",
}


def convergence() -> None:
    """Print the diagnostics of a run with every default. Salamander needs MBERGLG_DATA."""
    for name, formula in MODELS.items():
        if name != "salamander":
            data = mb.datasets.load(name)
        elif (path := Path(os.environ.get("MBERGLG_DATA", "."), "salamander.csv")).exists():
            data = pd.read_csv(path)
        else:
            continue
        for family in LOGIT, {}:
            model = mb.Model(formula, data, **family)
            fit = model.sample(random_seed=1, progressbar=False)
            table, statistics = fit.summary().table, groups(fit.idata)["sample_stats"]
            print(
                f"{name}, {model.link}: {int(statistics['diverging'].sum())} divergences, R-hat up "
                f"to {table['r_hat'].max():.3f}, bulk ESS from {table['ess_bulk'].min():,.0f}",
                flush=True,
            )


def calibration() -> None:
    """Print simulation-based calibration. The last two models have 30 patients in 6 sites."""
    patient, visit = np.divmod(np.arange(150), 5)
    columns = {"patient": patient, "visit": visit, "site": patient // 5, "arm": patient % 2}
    data = pd.DataFrame({**columns, "y": visit % 2})
    models = [
        (cases.toenail().model(), 1000),
        (cases.unequal_clusters().model(), 1000),
        (mb.Model("y ~ arm + visit + (1 | site/patient)", data), 120),
        (mb.Model("y ~ arm + visit + (1 + visit | patient)", data, **LOGIT), 120),
    ]
    for model, replications in models:
        options = {"replications": replications, "random_seed": 1, "progressbar": False}
        print(model.formula, mb.simulation.calibrate(model, **options), sep="\n", flush=True)


if __name__ == "__main__":
    {"convergence": convergence, "calibration": calibration}[sys.argv[1]]()
