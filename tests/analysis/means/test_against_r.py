"""Means, contrasts and tests against lme4, emmeans and car. See tests/reference/emmeans.R."""

import json

import numpy as np
import pandas as pd
import pytest

import bayes_mberglg as mb
from tests.conftest import REFERENCE

PAPER = json.loads((REFERENCE / "reporting.json").read_text())["verbagg"]
R = json.loads((REFERENCE / "emmeans.json").read_text())
MEAN, CONTRAST = ["estimate", "se", "lower", "upper"], ["estimate", "lower", "upper", "p"]
GRID_ODDS = {"average": "grid", "measure": "odds ratio"}


def agree(table, expected, rtol=2e-4):
    columns = MEAN if "se" in table else CONTRAST
    expected = np.array(expected, dtype=float).reshape(-1, 4)
    np.testing.assert_allclose(table[columns[:3]], expected[:, :3], rtol=rtol, atol=1e-6)
    np.testing.assert_allclose(table[columns[3]], expected[:, 3], rtol=10 * rtol, atol=1e-8)


def agree_on_tests(table, expected, rtol=2e-4):
    def key(term):
        return frozenset(term.replace("factor(", "C(").split(":"))

    expected = pd.DataFrame({name: np.atleast_1d(values) for name, values in expected.items()})
    found = table.set_axis(table.index.map(key)).loc[expected["term"].map(key).tolist()]
    assert len(table) == len(expected)
    assert list(found["df"]) == list(expected["df"])
    np.testing.assert_allclose(found["statistic"], expected["statistic"], rtol=rtol)


@pytest.fixture(scope="module")
def verbagg():
    return mb.datasets.load("verbagg")


@pytest.fixture(scope="module")
def mixed(verbagg):
    return mb.Model(PAPER["formula"], verbagg, link="logit", random_effect="normal").fit()


@pytest.fixture(scope="module")
def three_way(verbagg):
    formula = "response ~ anger * btype + gender * btype * situ"
    return mb.Model(formula, verbagg, link="logit", random_effect="none").fit()


def test_type_two_tests_of_a_mixed_model(mixed):
    agree_on_tests(mixed.anova("wald"), pd.DataFrame(PAPER["wald_type2"]).to_dict("list"), 5e-3)
    assert mixed.anova()["statistic"].to_dict() == pytest.approx(PAPER["lr_type2"], abs=1e-3)


def test_grid_means_and_pairs_of_a_mixed_model(mixed):
    means, expected = mixed.means("btype", "gender", average="grid"), PAPER["grid_means"]
    assert list(means) == ["btype", "gender", *MEAN]
    expected = pd.DataFrame(expected).set_axis(means.columns, axis=1)
    pd.testing.assert_frame_equal(means, expected, rtol=1e-3, check_dtype=False)
    pairs = mixed.contrasts("btype", "gender", **GRID_ODDS)
    expected = pd.DataFrame(PAPER["grid_pairs_tukey"])
    assert list(pairs) == ["contrast", "gender", *CONTRAST]
    assert list(pairs["contrast"]) == [name.replace("/", "vs") for name in expected["contrast"]]
    numbers = expected[["odds.ratio", "asymp.LCL", "asymp.UCL"]]
    np.testing.assert_allclose(pairs[CONTRAST[:3]], numbers, rtol=1e-3)
    np.testing.assert_allclose(pairs["p"], expected["p.value"], rtol=0.05, atol=1e-13)


def test_heterogeneity_and_r2_of_a_mixed_model(mixed):
    table = mixed.heterogeneity().set_index("measure")
    assert table.loc["icc", "estimate"] == pytest.approx(PAPER["icc"], abs=1e-4)
    ratio = table.loc["median odds ratio", "estimate"]
    assert ratio == pytest.approx(PAPER["median_odds_ratio"], abs=1e-3)
    expected = {"marginal": PAPER["r2_marginal"], "conditional": PAPER["r2_conditional"]}
    assert mixed.r2().to_dict() == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("test", ["lr", "wald"])
def test_type_two_tests_under_a_three_way_interaction(three_way, test):
    agree_on_tests(three_way.anova(test), R["three_way"][test])


@pytest.mark.parametrize(
    ("case", "variable", "options"),
    [
        ("all_pairs", ["btype", "situ"], {}),
        ("interaction", ["btype", "situ"], {"method": "interaction"}),
        ("holm", "btype", {"by": "gender", "adjust": "holm"}),
        ("reference", "btype", {"by": "gender", "method": "reference"}),
        ("consecutive", "btype", {"by": "gender", "method": "consecutive", "adjust": "none"}),
        ("differences", "btype", {"by": "gender", "measure": "risk difference"}),
        ("ratios", "btype", {"by": "gender", "measure": "risk ratio"}),
        ("slopes", "anger", {"by": "btype", "method": "slope", "measure": "link difference"}),
        ("slope_pairs", ["anger", "btype"], {"method": "slope", "measure": "link difference"}),
    ],
)
def test_each_kind_of_contrast(three_way, case, variable, options):
    agree(three_way.contrasts(variable, **GRID_ODDS | options), R["three_way"][case])


def test_cell_means_and_a_linear_hypothesis(three_way):
    agree(three_way.means(["btype", "situ"], average="grid"), R["three_way"]["cells"])
    test = three_way.wald_test("btype[T.scold] = btype[T.shout], 2 * anger + gender[T.M] = 0.5")
    assert test["df"] == 2
    assert test["statistic"] == pytest.approx(R["three_way"]["hypothesis"], rel=2e-4)


def test_the_grid_holds_numbers_at_their_means_before_transforming(toenail):
    formula = "severe ~ treatment * month + I(month**2) + log(visit)"
    fit, expected = mb.Model(formula, toenail, random_effect="none").fit(), R["curved"]
    # R's glm uses the expected information, which for this link is not the observed one.
    means = fit.means("month", at={"month": [0, 6]}, average="grid")
    arms = fit.contrasts("treatment", average="grid", measure="link difference")
    ratio = fit.contrasts("treatment", average="grid", measure="hazard ratio")
    np.testing.assert_allclose(ratio[CONTRAST[:3]], np.exp(arms[CONTRAST[:3]]))
    options = {"average": "grid", "method": "slope", "measure": "link difference"}
    slopes = fit.contrasts("month", "treatment", **options)
    for table, name in (means, "months"), (arms, "arms"), (slopes, "slopes"):
        np.testing.assert_allclose(table["estimate"], np.array(expected[name])[:, 0], rtol=1e-4)


def test_an_empty_cell_costs_only_what_needs_it(toenail):
    data, expected = toenail.query("treatment == 0 or visit < 7"), R["empty_cell"]
    with pytest.warns(mb.FitWarning, match="aliased"):
        formula = "severe ~ C(visit) * C(treatment)"
        fit = mb.Model(formula, data, link="logit", random_effect="none").fit()
    agree_on_tests(fit.anova(), expected["lr"])
    assert list(fit.anova("wald")["df"]) == expected["lr"]["df"]
    with pytest.warns(mb.FitWarning, match="Not estimable, and so NaN: 'visit = 7'"):
        agree(fit.means("visit", average="grid"), expected["visits"])
    with pytest.warns(mb.FitWarning, match="'1 vs 7 at treatment = 1'"):
        agree(fit.contrasts("visit", "treatment", adjust="none", **GRID_ODDS), expected["pairs"])


def test_a_laplace_fit_is_tested_as_lme4_tests_it():
    formula = "cbind(incidence, size - incidence) ~ C(period) + (1 | herd)"
    model = mb.Model(formula, mb.datasets.load("cbpp"), link="logit", random_effect="normal")
    fit, expected = model.fit(integration="laplace"), R["laplace"]
    agree_on_tests(fit.anova("wald"), expected["wald"], 5e-3)
    assert fit.anova()["statistic"].item() == pytest.approx(expected["lr"], abs=1e-3)
    agree(fit.contrasts("period", **GRID_ODDS), expected["pairs"], 2e-3)
