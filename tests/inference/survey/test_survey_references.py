"""Survey fits against R's survey and WeMix. `reference/surveys.R` wrote the second file."""

import json
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_mberglg as mb
from tests.conftest import REFERENCE

pytestmark = pytest.mark.filterwarnings("ignore:Dropped .* missing values")
GIVEN = json.loads((REFERENCE / "inference.json").read_text())
FROM_R = json.loads((REFERENCE / "surveys.json").read_text())
FORMULA, DESIGN = GIVEN["svyglm"]["formula"], mb.Survey(**GIVEN["svyglm"]["survey"])
PEOPLE = mb.datasets.load("nhanes")


def svyglm(data=PEOPLE, formula=FORMULA, link="logit", **changes):
    survey = replace(DESIGN, **changes)
    return mb.Model(formula, data, link=link, random_effect="none", survey=survey).fit()


def assert_same(fit, expected, errors=1e-4):
    assert_allclose(fit.params, pd.Series(expected["params"]), atol=2e-5)
    bse = pd.Series(expected["bse"])
    assert_allclose(fit.bse[: len(bse)], bse, rtol=errors)


def test_without_random_terms_the_fit_is_svyglm():
    fit = svyglm()
    assert_same(fit, GIVEN["svyglm"])
    assert (fit.df == GIVEN["svyglm"]["design_df"]).all()
    assert_allclose(fit.conf_int().T, stats.t.interval(0.95, 16, fit.params, fit.bse))
    assert_allclose(fit.pvalues, 2 * stats.t.sf(abs(fit.tvalues), 16))


@pytest.mark.parametrize("link", ["probit", "cloglog"])
def test_other_links(link):
    assert_same(svyglm(link=link), FROM_R[link])


def test_the_rows_are_the_units_by_default():
    assert_same(svyglm(psu=None, strata=None), FROM_R["rows"], 2e-6)
    fit = svyglm(psu=None)
    assert_same(fit, FROM_R["rows_in_strata"], 2e-6)
    assert fit.df.iloc[0] == len(PEOPLE) - 15


@pytest.mark.parametrize("way", ["column", "zero weights", "missing outcomes"])
def test_a_subpopulation_keeps_the_units_that_it_lacks(way):
    inside, formula = PEOPLE.race == 4, "HI_CHOL ~ RIAGENDR"
    assert len(PEOPLE[inside].dropna().groupby(["SDMVSTRA", "SDMVPSU"])) < 31
    if way == "column":
        fit = svyglm(PEOPLE.assign(other=inside), formula, subpopulation="other")
    elif way == "zero weights":
        fit = svyglm(PEOPLE.assign(WTMEC2YR=PEOPLE.WTMEC2YR * inside), formula)
    else:
        fit = svyglm(PEOPLE.assign(HI_CHOL=PEOPLE.HI_CHOL.where(inside)), formula)
    assert_same(fit, FROM_R["subpopulation"])
    assert fit.df.iloc[0] == 16
    assert fit.predict().estimate.notna().equals(inside & PEOPLE.HI_CHOL.notna())


def test_a_stratum_with_no_row_in_use_gives_no_degrees_of_freedom():
    inside = PEOPLE.SDMVSTRA != 75
    fit, alone = svyglm(PEOPLE.assign(own=inside), subpopulation="own"), svyglm(PEOPLE[inside])
    assert_allclose(fit.bse, alone.bse)
    assert fit.df.iloc[0] == 15


@pytest.mark.parametrize("rule", ["certainty", "adjust", "average"])
def test_a_stratum_with_one_unit(rule):
    fit = svyglm(PEOPLE[~(PEOPLE.SDMVSTRA.isin([75, 80]) & (PEOPLE.SDMVPSU == 2))], lonely=rule)
    assert_same(fit, FROM_R[rule])
    assert "strata with one unit: 2" in fit.summary().facts["Survey"]


def test_a_joint_test_is_the_adjusted_wald_test():
    row = svyglm().anova().loc["factor(race)"]
    assert (row["df"], row["df_denom"]) == (3, 14)
    assert row["statistic"] == pytest.approx(FROM_R["race_wald"] * 14 / 16, rel=1e-4)
    assert row["p"] == pytest.approx(stats.f.sf(row["statistic"], 3, 14))


def test_the_means_of_a_saturated_model_are_svymean():
    found = svyglm(formula="HI_CHOL ~ factor(race)").means("race")
    assert_allclose(found["estimate"], FROM_R["by_race"]["params"], rtol=1e-6)
    assert_allclose(found["se"], FROM_R["by_race"]["bse"], rtol=1e-4)


def test_two_levels_of_weights_as_in_wemix():
    path = Path(os.environ.get("MBERGLG_DATA", "")) / "pisa.csv"
    if not path.is_file():
        pytest.skip("pisa.csv may not be bundled: set MBERGLG_DATA to its folder")
    given = GIVEN["multilevel weights"]
    options = {"link": "logit", "random_effect": "normal", "survey": mb.Survey(**given["survey"])}
    fit = mb.Model(given["formula"], pd.read_csv(path), **options).fit()
    assert_same(fit, given, 1e-3)
    assert fit.llf == pytest.approx(given["llf"], abs=0.01)
    assert np.array_equal(fit.df.unique(), [147])
