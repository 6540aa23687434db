"""Wrote these files once, with release 0.1.0 on the path. Never run it with a later release."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_mberglg as mb

RIGHT_SIDES = {
    "and": "I(k > 1 & t == 1)",
    "or": "I(k == 1 | k == 3)",
    "not": "x * I(~t)",
    "bits": "I(k & 2)",
    "missing": "I(m.fillna(0) * (age > 65))",
    "in": "x %in% C(t)",
    "brackets": "(x - 1)",
    "labels": "x",
    "unchanged": "I((k > 2) & (t == 1)) + I(~(x > 0)) + m.fillna(0) "
    "+ factor(k) + log(age.fillna(60))",
}

rng, n, folder = np.random.default_rng(3), 120, Path(__file__).parent
data = pd.DataFrame(
    {
        "id": np.arange(n) // 6,
        "k": rng.integers(1, 5, n),
        "t": rng.integers(0, 2, n),
        "x": rng.normal(size=n).round(2),
        "m": np.where(rng.random(n) < 0.2, np.nan, rng.integers(1, 5, n)),
        "age": np.where(rng.random(n) < 0.2, np.nan, rng.integers(50, 80, n)),
    }
)
data["y"] = (rng.logistic(size=n) < data.x + 1.5 * rng.normal(size=20)[data.id]).astype(int)
warnings.simplefilter("error", mb.FitWarning)
expected = {}
for name, right in RIGHT_SIDES.items():
    ids = [str(i) if row % 2 else i for row, i in enumerate(data.id)]
    table = data.assign(id=ids) if name == "labels" else data
    fit = mb.Model(f"y ~ {right} + (1 | id)", table, link="logit", random_effect="normal").fit()
    fit.save(folder / f"{name}.nc")
    new = table[:24].assign(x=table.x[:24] + 1)
    expected[name] = {
        "params": fit.params.to_dict(),
        **{
            kind: np.asarray(fit.predict(new, kind=kind))[:, 0].tolist()
            for kind in ("zero", "cluster")
        },
    }
(folder / "expected.json").write_text(json.dumps(expected) + "\n")
