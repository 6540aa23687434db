"""Type III tests and planned contrasts."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_mberglg as mb
from tests.conftest import REFERENCE
from tests.imputed import completed
from tests.surveys import LOGIT, pupils, survey_model

KNOWN = json.loads((REFERENCE / "inference.json").read_text())["reporting"]
ON_GRID = {"average": "grid", "measure": "link difference"}
PLAIN, SUMMED = "C(girl) * C(room)", "C(girl, contr.sum) * C(room, contr.sum)"


@pytest.fixture(scope="module")
def verbagg():
    return mb.Model(KNOWN["formula"], mb.datasets.load("verbagg"), **LOGIT).fit()


def test_type_3_matches_car(verbagg):
    table = verbagg.anova("wald", type=3)
    assert_allclose(
        table.statistic[list(KNOWN["wald_type3"])], [*KNOWN["wald_type3"].values()], 2e-4
    )


def model(terms, data=None):
    return mb.Model(f"y ~ {terms} + (1 | school)", pupils() if data is None else data, **LOGIT)


@pytest.mark.parametrize("test", ["lr", "wald"])
@pytest.mark.parametrize(
    "terms", [PLAIN, "C(1 - girl) * C(room, contr.helmert)", "C(girl, contr.SAS) * C(room, Poly)"]
)
def test_type_3_does_not_depend_on_the_coding(terms, test):
    tables = [model(f"x * {text}").fit().anova(test, type=3) for text in (terms, SUMMED)]
    assert_allclose(*tables, rtol=1e-3, atol=1e-5)
    assert "interacts with 'x' is tested where that is 0" in tables[0].attrs["note"]


def test_a_type_3_ratio_test_drops_the_term_s_centred_columns():
    data = pupils().assign(g=lambda d: d.girl - 0.5, r=lambda d: (d.room == 0) - 0.5)
    full, rest = model("C(girl) * C(room == 0)").fit(), model("r + g:r", data).fit()
    assert full.anova(type=3).statistic.iloc[0] == pytest.approx(2 * (full.llf - rest.llf))


@pytest.mark.parametrize(
    "fitted",
    [
        lambda terms: model(terms).fit(method="reml"),
        lambda terms: survey_model(formula=f"y ~ {terms} + (1 | school)").fit(),
        lambda terms: mb.pool(model(terms, data).fit() for data in completed(3)),
    ],
    ids=["restricted", "survey", "pooled"],
)
def test_type_3_has_the_fit_s_own_degrees_of_freedom(fitted):
    summed = fitted(SUMMED)
    expected = summed.wald_test(list(summed.params.index[2:4]))
    assert_allclose(fitted(PLAIN).anova(type=3).iloc[1], expected, rtol=0.01)


def test_type_3_refuses_an_empty_cell_and_other_types():
    with pytest.warns(mb.FitWarning, match="is 0 in every row"):
        fit = model(PLAIN, pupils().query("room < 2 or girl == 0")).fit()
    with pytest.raises(mb.DataError, match="as when a cell is empty"):
        fit.anova(type=3)
    with pytest.raises(ValueError, match="type must be one of 2, 3, not 1"):
        fit.anova(type=1)


def test_a_posterior_says_what_to_use_in_place_of_anova(toenail_bayes):
    with pytest.raises(mb.DataError, match=r"no p-values.*contrasts\(\)"):
        toenail_bayes.anova(type=3)


def test_a_planned_contrast_matches_emmeans(verbagg):
    known = KNOWN["btype weights 1, -0.5, -0.5 on the grid, link scale"]
    row = verbagg.contrasts("btype", method={"curse vs rest": [1, -0.5, -0.5]}, **ON_GRID).iloc[0]
    error = (row.upper - row.lower) / 2 / stats.norm.ppf(0.975)
    assert_allclose([row.estimate, error], [known["estimate"], known["se"]], atol=1e-5)
    assert row.contrast == "curse vs rest"


def test_weights_follow_the_rows_of_means_within_each_by(verbagg):
    weights, means = np.array([1, -1, 0, -1, 1, 0]), verbagg.means(["btype", "gender"], by="situ")
    by_level = {("curse", "F"): 1, ("scold", "F"): -1, ("curse", "M"): -1, ("scold", "M"): 1}
    method = {"listed": weights, "named": by_level, "series": pd.Series(by_level)}
    table = verbagg.contrasts(["btype", "gender"], by="situ", method=method)
    assert_allclose(table.estimate, np.repeat(means.estimate.values.reshape(2, 6) @ weights, 3))
    assert "adjusted for 3 comparisons by Sidak's" in table.attrs["note"]


def test_weights_that_compare_nothing_are_pointed_out(verbagg):
    table = verbagg.contrasts("btype", method={"thirds": [1, -0.33, -0.33]})
    assert "'thirds' do not sum to 0" in table.attrs["note"]


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ({"a": [1, -1]}, "'a' has 2 weights, but there are 3 means of 'btype'.*'curse', 'scold'"),
        ({"a": [1, np.nan, 0]}, "'a' must be a list of finite numbers"),
        ({"a": "pairwise"}, "'a' must be a list of finite numbers"),
        ({"a": [0, 0, 0]}, "compares nothing"),
        ({"a": {"swear": 1}}, "names 'swear', which is no value of 'btype'"),
        ([1, -1, 0], "as a dict by name"),
        ({}, "as a dict by name"),
    ],
)
def test_bad_weights_name_their_cause(verbagg, method, message):
    with pytest.raises(ValueError, match=message):
        verbagg.contrasts("btype", method=method)
