"""Fits that were saved when format 2 was new open, and give what they gave then."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest

import bayes_mberglg as mb

pytestmark = pytest.mark.stack
FOLDER = Path(__file__).parents[1] / "results" / "format2"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
NEW = EXPECTED.pop("new")


@pytest.mark.filterwarnings(
    "ignore:This result rests on a doubtful fit"
)  # a posterior of 120 draws
@pytest.mark.parametrize("name", EXPECTED)
def test_a_saved_fit_predicts_as_it_did(name):
    with h5py.File(FOLDER / f"{name}.nc") as file:
        assert file.attrs["format_version"] == 2
    fit, expected = mb.load(FOLDER / f"{name}.nc"), EXPECTED[name]
    assert fit.params.to_dict() == pytest.approx(expected["params"], rel=1e-12)
    assert fit.bse.to_dict() == pytest.approx(expected["bse"], rel=1e-12)
    assert [diagnosis.name for diagnosis in fit.diagnoses] == expected["diagnoses"]
    # Correlated terms' parameters are drawn in coordinates that favour no order of the effects.
    limits = 0.06 if name == "slope" else 0.03
    for kind, values in expected["predictions"].items():
        # A cluster's predictions rest on sampled effects, which a later release may draw anew.
        errors = np.abs(fit.predict(NEW, kind).to_numpy() - values)
        assert (errors < ([0.005, limits, limits] if kind == "cluster" else 1e-5)).all(), kind


def test_a_fit_in_single_precision_keeps_its_levels_thresholds_and_groups(tmp_path):
    mb.load(FOLDER / "float32.nc").save(tmp_path / "again.nc")
    fit, expected = (
        mb.load(tmp_path / "again.nc"),
        json.loads((FOLDER / "float32.json").read_text()),
    )
    rows = fit.model.design.frame
    for data in None, rows, rows.astype(float).round(1):
        np.testing.assert_allclose(fit.predict(data, "cluster")["estimate"], expected, atol=1e-6)
    assert np.isfinite(fit.means("dose")["lower"]).all()


def test_a_guess_from_the_order_of_rows_is_taken_back():
    with pytest.warns(mb.FitWarning, match="from the order of its rows alone"):
        fit = mb.load(FOLDER / "sorted.nc")
    np.testing.assert_allclose(fit.means("x")["estimate"], [0.016, 0.027], atol=5e-4)
