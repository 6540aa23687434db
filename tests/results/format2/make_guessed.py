"""Wrote these files once, with the last release called 0.1.0. Never run it with another."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_mberglg as mb

rng, folder = np.random.default_rng(1), Path(__file__).parent
data = pd.DataFrame({"id": np.arange(120) // 4 / 10, "dose": np.tile([0.1, 0.2, 0.3, 0.7], 30)})
data = data.assign(x=rng.choice([0.1, 0.2, 0.3], 120)).astype("float32")
data["y"] = rng.binomial(1, rng.beta(1, 1, 30).repeat(4))
fit = mb.Model("y ~ C(dose) + I(x > 0.2) + (1 | id)", data).fit()
fit.save(folder / "float32.nc")
(folder / "float32.json").write_text(json.dumps(fit.predict(data, "cluster")["estimate"].tolist()))

rare = pd.read_csv(folder.parents[1] / "faults" / "rare-events.csv").sort_values("y", kind="stable")
mb.Model("y ~ x + (1 | g)", rare).fit().save(folder / "sorted.nc")
