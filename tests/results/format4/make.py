"""Wrote these files once, when format 4 was new. Never run it with a later release."""

import json
from pathlib import Path

import bayes_mberglg as mb
from tests.imputed import completed
from tests.posteriors import normal_posterior
from tests.surveys import LOGIT, survey_model

folder = Path(__file__).parent
tables = [data[data.room < 2].assign(own=lambda d: d.school > 1) for data in completed(2)]
both = {"school": "ws", "room": "wr"}
design = {"group_weights": both, "scale": "effective", "subpopulation": "own"}
surveys = [survey_model(data, "y ~ girl + (1 | school/room)", **design).fit() for data in tables]
plain = [
    mb.Model("y ~ girl + (1 | school)", d[["y", "girl", "school"]], **LOGIT).fit() for d in tables
]
fits = {
    "survey": surveys[0],
    "pooled": mb.pool(surveys),
    "posteriors": mb.pool(normal_posterior(f.model, f.params, f.cov_params(), 20) for f in plain),
}
expected = {}
for name, fit in fits.items():
    fit.save(folder / f"{name}.nc")
    expected[name] = {
        "nobs": fit.nobs,
        "params": fit.params.tolist(),
        "limits": fit.conf_int().to_numpy().tolist(),
        "means": fit.means("girl").to_numpy().tolist(),
    }
(folder / "expected.json").write_text(json.dumps(expected) + "\n")
