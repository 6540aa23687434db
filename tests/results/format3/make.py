"""Wrote these files once, when format 3 was new. Never run it with a later release."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import bayes_mberglg as mb

LOGISTIC = {"link": "logit", "random_effect": "normal"}

rng, folder = np.random.default_rng(4), Path(__file__).parent
cluster, period = np.divmod(np.arange(8 * 4), 4)
data = pd.DataFrame({"c": cluster, "t": period, "arm": cluster % 2})
eta = 0.5 * data["arm"] + rng.normal(0, 0.7, 8)[cluster] + rng.normal(0, 0.6, len(data))
data["y"] = rng.binomial(30, special.expit(eta))

model = mb.Model("y ~ arm + t + (1 | c)", data, trials=30)
nested = mb.Model("y ~ arm + t + (1 | c/t)", data, trials=30, **LOGISTIC)
flat = mb.Model("y ~ arm + t + (1 | c)", data.assign(y=10 + data["t"]), trials=30)
fits = {
    "ml": model.fit(),
    "reml": model.fit(method="reml"),
    "nested": nested.fit(method="reml"),
    "boundary": flat.fit(method="reml"),
    "penalised": flat.fit(method="penalised"),
}
expected = {}
for name, fit in fits.items():
    fit.save(folder / f"{name}.nc")
    expected[name] = {
        "method": fit.method,
        "llf": fit.llf,
        "diagnoses": [diagnosis.name for diagnosis in fit.diagnoses],
        **{key: getattr(fit, key).tolist() for key in ("params", "bse", "df")},
        "means": fit.means("arm").to_numpy().tolist(),
    }
(folder / "expected.json").write_text(json.dumps(expected) + "\n")
