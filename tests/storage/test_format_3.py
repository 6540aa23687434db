"""Fits that were saved when format 3 was new open with their method and degrees of freedom."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest

import bayes_mberglg as mb

pytestmark = pytest.mark.stack
FOLDER = Path(__file__).parents[1] / "results" / "format3"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_a_saved_fit_gives_what_it_gave(name, tmp_path):
    with h5py.File(FOLDER / f"{name}.nc") as file:
        assert file.attrs["format_version"] == 3
    mb.load(FOLDER / f"{name}.nc").save(tmp_path / "again.nc")
    fit, expected = mb.load(tmp_path / "again.nc"), EXPECTED[name]
    assert fit.method == expected["method"]
    assert [diagnosis.name for diagnosis in fit.diagnoses] == expected["diagnoses"]
    for key in "llf", "params", "bse", "df":
        np.testing.assert_allclose(getattr(fit, key), expected[key], rtol=1e-9)
    np.testing.assert_allclose(fit.means("arm"), expected["means"], atol=1e-5)


def test_refits_keep_the_saved_method():
    fit = mb.load(FOLDER / "reml.nc")
    again = fit.model.fit(method="reml")
    np.testing.assert_allclose(fit.conf_int("jackknife"), again.conf_int("jackknife"), atol=1e-4)


@pytest.mark.parametrize("path", ["format1/ml.nc", "format2/nested.nc"])
def test_an_older_file_holds_an_ml_fit_with_z_tests(path):
    fit = mb.load(FOLDER.parent / path)
    assert fit.method == "ml"
    assert np.isinf(fit.df).all()
