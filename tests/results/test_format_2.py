"""Fits that were saved when format 2 was new open, and give what they gave then."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest

import bayes_mberglg as mb

FOLDER = Path(__file__).parent / "format2"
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
    for kind, values in expected["predictions"].items():
        # A cluster's predictions rest on sampled effects, which a later release may draw anew.
        errors = np.abs(fit.predict(NEW, kind).to_numpy() - values)
        assert (errors < ([0.005, 0.03, 0.03] if kind == "cluster" else 1e-5)).all(), kind
