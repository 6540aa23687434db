"""A saved formula keeps its meaning, also where release 0.1.0 read it otherwise."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest

import bayes_mberglg as mb

pytestmark = pytest.mark.stack
# Written once by release 0.1.0, with make.py. Never regenerate them.
FOLDER = Path(__file__).parents[1] / "results" / "format1" / "formulas"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


def load(path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mb.FitWarning)
        return mb.load(path), [str(warning.message) for warning in caught]


@pytest.mark.parametrize("name", EXPECTED)
def test_format_1_predicts_as_when_saved(name, tmp_path):
    first = load(FOLDER / f"{name}.nc")
    first[0].save(tmp_path / "again.nc")
    for fit, messages in (first, load(tmp_path / "again.nc")):
        assert ["now means something else" in m for m in messages] == [True] * (name != "unchanged")
        assert fit.params.to_dict() == EXPECTED[name]["params"]
        new = fit.model.design.frame[:24]
        for kind in ("zero", "cluster"):
            predicted = fit.predict(new.assign(x=new.x + 1), kind=kind).iloc[:, 0]
            np.testing.assert_allclose(predicted, EXPECTED[name][kind], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (
            "incidence / size ~ ns(herd.size, 2) + I(period > 1 & size > 9) "
            "+ I(2 * (period > 1 & size > 9)) + (1 | herd)",
            {"weights": "size"},
        ),
        (
            "incidence > 1 ~ sigma + (1 | herd) + (0 + scale(size) | herd) + (1 | period)",
            {"frequencies": "size", "cluster": "period"},
        ),
    ],
)
def test_a_design_is_saved_whole(formula, options, tmp_path):
    data = mb.datasets.load("cbpp")
    data = data.assign(sigma=data.period, **{"herd.size": data["size"]})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mb.FitWarning)
        fit = mb.Model(formula, data, link="logit", random_effect="normal", **options).fit(
            integration="laplace"
        )
    fit.save(tmp_path / "fit.nc")
    loaded, messages = load(tmp_path / "fit.nc")
    copy, design = loaded.model.design, fit.model.design
    assert not messages
    for name in ("terms", "aliased", "columns", "tallied", "cluster_name", "notes"):
        assert getattr(copy, name) == getattr(design, name)
    new = data[::-5]
    np.testing.assert_equal(
        vars(copy.encode(new)) | {"index": 0}, vars(design.encode(new)) | {"index": 0}
    )
    for method in ("outcomes", "new_trials", "group_codes"):
        np.testing.assert_array_equal(getattr(copy, method)(new), getattr(design, method)(new))
    np.testing.assert_array_equal(copy.Z, design.Z)
