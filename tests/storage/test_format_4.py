"""Surveys and pooled fits are saved whole, and those saved when format 4 was new still open."""

import json
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

import bayes_mberglg as mb
from tests.imputed import fits_of
from tests.surveys import pupils, survey_model

pytestmark = pytest.mark.stack
FOLDER = Path(__file__).parents[1] / "results" / "format4"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_a_saved_fit_gives_what_it_gave(name, tmp_path):
    with h5py.File(FOLDER / f"{name}.nc") as file:
        assert file.attrs["format_version"] == 4
    mb.load(FOLDER / f"{name}.nc").save(tmp_path / "again.nc")
    fit, expected = mb.load(tmp_path / "again.nc"), EXPECTED[name]
    assert fit.nobs == expected["nobs"]
    np.testing.assert_allclose(fit.params, expected["params"], rtol=1e-9)
    np.testing.assert_allclose(fit.conf_int(), expected["limits"], rtol=1e-9)
    np.testing.assert_allclose(fit.means("girl"), expected["means"], atol=1e-5)


def test_a_loaded_design_keeps_the_units_that_had_no_row_in_use(tmp_path):
    data = pupils().assign(own=lambda d: d.school > 3)
    fit = survey_model(data, strata=["region"], subpopulation="own", lonely="adjust").fit()
    fit.save(tmp_path / "fit.nc")
    again = mb.load(tmp_path / "fit.nc")
    assert again.model.design.sample.survey == fit.model.design.sample.survey
    assert (str(again), again.llf) == (str(fit), fit.llf)
    assert again.model.fit().bse.equals(fit.bse)
    with pytest.raises(mb.DataError, match="AIC and BIC do not hold"):
        _ = again.aic


def test_a_pooled_fit_keeps_each_imputation(tmp_path):
    fit = mb.pool(fits_of())
    fit.save(tmp_path / "fit.nc")
    again = mb.load(tmp_path / "fit.nc")
    assert again.fmi.equals(fit.fmi)
    assert again.effects().equals(fit.effects())
    for ours, theirs in zip(again.fits, fit.fits, strict=True):
        assert ours.model.design.frame.equals(theirs.model.design.frame)


def test_a_design_that_contradicts_its_table_is_refused(tmp_path):
    fit = survey_model().fit()
    design = fit.model.design
    wrong = replace(design, sample=replace(design.sample, unit=design.sample.unit + 1))
    mb.MLFit(mb.Model._from_design(wrong, fit.family), fit.optimum, "native").save(
        tmp_path / "a.nc"
    )
    with pytest.raises(mb.DataError, match="its survey design does not fit the table"):
        mb.load(tmp_path / "a.nc")
