"""Wrote these files once, when format 2 was new. Never run it with a later release."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import bayes_mberglg as mb

LOGISTIC = {"link": "logit", "random_effect": "normal"}

rng, folder = np.random.default_rng(4), Path(__file__).parent
person, item = np.divmod(np.arange(40 * 6), 6)
data = pd.DataFrame({"id": person, "item": item, "site": person // 5, "seat": person % 5})
data["arm"] = np.array(["placebo", "drug"])[person % 2]
data["t"] = rng.uniform(-1.5, 1.5, len(data)).round(2)
eta = rng.normal(0, 1.3, 40)[person] + rng.normal(0, 1.3, 40)[person] * data["t"]
eta += np.linspace(-1.5, 1.5, 8)[data["site"]] + np.linspace(-1.5, 1.5, 6)[item]
data["y"] = rng.binomial(1, special.expit(eta + 0.5 * (person % 2) - 0.5))
data["time"] = rng.exponential(8 * np.exp(-eta / 2)).round(1) + 0.1
data["status"] = rng.binomial(1, 0.8, len(data))

both = "y ~ arm + t + (1 + t | id) + (1 | site)"
times = "Surv(time, status) ~ C(period) + arm + (1 | id)"
fits = {
    "nested": mb.Model("y ~ arm + scale(t) + (1 | site/seat)", data).fit(),
    "slope": mb.Model("y ~ arm + t + (1 + t | id)", data, **LOGISTIC).fit(),
    "crossed": mb.Model("y ~ arm + ns(t, df=2) + (1 | id) + (1 | item)", data, **LOGISTIC).fit(),
    "times": mb.Model(times, data, breaks=[3, 6, 12]).fit(),
    "bayes": mb.Model(both, data, **LOGISTIC).sample(
        chains=2, draws=60, random_seed=1, progressbar=False
    ),
}
new = data.iloc[[0, 100, 239]].assign(t=[-1.0, 0.25, 1.0], period=[1, 2, 3])
expected = {"new": new.drop(columns=["y", "time", "status"]).to_dict("list")}
for name, fit in fits.items():
    fit.save(folder / f"{name}.nc")
    kinds = ["marginal", "zero", "cluster", *["hazard"] * (name == "times")]
    expected[name] = {
        "params": fit.params.to_dict(),
        "bse": fit.bse.to_dict(),
        "diagnoses": [diagnosis.name for diagnosis in fit.diagnoses],
        "predictions": {kind: fit.predict(new, kind).to_numpy().tolist() for kind in kinds},
    }
(folder / "expected.json").write_text(json.dumps(expected) + "\n")
