import numpy as np
import pandas as pd
import pytest

import bayes_mberglg as mb
from tests.samples import FORMULA, matched_pairs, simulated


def load(name, request):
    if name == "veteran":
        return mb.person_period(mb.datasets.load(name), "days", "died")
    return request.getfixturevalue(name) if name == "arthritis" else mb.datasets.load(name)


@pytest.mark.parametrize("name", ["toenail", "arthritis", "ohio", "verbagg", "veteran", "cbpp"])
def test_reference_fits(name, reference_fits, request):
    true = reference_fits["loggamma"][name]
    trials = "size" if name == "cbpp" else None
    fit = mb.Model(true["formula"], load(name, request), trials=trials).fit()
    assert fit.converged
    assert (fit.nobs, fit.n_clusters) == (true["nobs"], true["n_clusters"])
    assert fit.llf == pytest.approx(true["llf"], abs=1e-5)
    assert list(fit.params.index) == list(true["params"])
    assert fit.params.to_dict() == pytest.approx(true["params"], abs=1e-4)
    assert fit.bse.to_dict() == pytest.approx(true["bse"], rel=1e-3)


@pytest.mark.parametrize("name", ["toenail", "arthritis"])
def test_other_distributions_and_links(name, reference_fits, request):
    formula, data = reference_fits["loggamma"][name]["formula"], load(name, request)
    for true in reference_fits["other_random_effects"][name]:
        fit = mb.Model(formula, data, link=true["link"], random_effect=true["random_effect"]).fit()
        assert fit.llf == pytest.approx(true["llf"], abs=1e-4)
        assert fit.aic == pytest.approx(true["aic"], abs=2e-4)
        assert fit.params.to_dict() == pytest.approx(true["params"], abs=2e-3)


@pytest.mark.parametrize(
    ("name", "link"), [("toenail", "cloglog"), ("arthritis", "cloglog"), ("arthritis", "probit")]
)
def test_laplace_gives_the_printed_columns(name, link, reference_fits, request):
    formula = reference_fits["loggamma"][name]["formula"]
    model = mb.Model(formula, load(name, request), link=link, random_effect="normal")
    fit, printed = model.fit(integration="laplace"), reference_fits["printed_in_paper"][name]
    assert fit.params.to_dict() == pytest.approx(printed[f"normal_{link}"]["params"], abs=0.005)
    assert "Laplace approximation" in str(fit.summary())


def test_matched_pairs_give_the_conditional_estimate_weighted_or_not():
    short = matched_pairs()
    long = short.loc[short.index.repeat(short.n)].reset_index(drop=True)
    long["id"] = long.id * 100 + long.groupby(["id", "x"]).cumcount()
    options = {"link": "logit", "random_effect": "normal"}
    fit = mb.Model(FORMULA, long, **options).fit()
    assert (fit.params["x"], fit.bse["x"]) == pytest.approx((-0.811, 0.425), abs=5e-4)
    weighted = mb.Model(FORMULA, short, weights="n", **options).fit()
    assert (weighted.llf, weighted.bic) == pytest.approx((fit.llf, fit.bic), abs=1e-8)
    np.testing.assert_allclose(weighted.robust_bse, fit.robust_bse, rtol=1e-5)


def test_trials_equal_the_expanded_rows():
    short = mb.datasets.load("cbpp")
    long = short.loc[short.index.repeat(short["size"])]
    long = long.assign(incidence=long.groupby(level=0).cumcount() < long.incidence)
    formula = "incidence ~ C(period) + (1 | herd)"
    for distribution in ("loggamma", "normal"):
        a = mb.Model(formula, short, trials="size", random_effect=distribution).fit()
        b = mb.Model(formula, long, random_effect=distribution).fit()
        assert (a.llf, a.bic) == pytest.approx((b.llf, b.bic), abs=1e-8)
        np.testing.assert_allclose(a.cov_params(), b.cov_params(), atol=1e-7)


def test_an_offset_moves_its_coefficient():
    data = simulated(1)
    plain = mb.Model(FORMULA, data).fit()
    moved = mb.Model("y ~ x + offset(2 * x) + (1 | id)", data).fit()
    np.testing.assert_allclose(moved.params, plain.params - [0, 2, 0], atol=1e-6)


def test_rows_in_any_order(toenail, toenail_ml):
    fit = mb.Model(toenail_ml.model.formula, toenail.sample(frac=1, random_state=1)).fit()
    np.testing.assert_allclose(fit.params, toenail_ml.params, atol=1e-7)


def test_no_random_effect_gives_the_table_of_rates():
    data = pd.DataFrame({"x": [0] * 50 + [1] * 40, "y": [1] * 10 + [0] * 40 + [1] * 25 + [0] * 15})
    fit = mb.Model("y ~ x", data, link="logit", random_effect="none").fit()
    assert fit.params["x"] == pytest.approx(np.log(25 * 40 / (15 * 10)), abs=1e-7)
    assert fit.bse["x"] == pytest.approx(np.sqrt(1 / 10 + 1 / 40 + 1 / 25 + 1 / 15), rel=1e-6)


@pytest.mark.parametrize("distribution", ["loggamma", "normal"])
def test_badly_scaled_covariates_change_nothing(distribution):
    data, rng = simulated(2), np.random.default_rng(2)
    data["t"] = rng.integers(-5, 6, len(data)) * 1.0
    raw = data.assign(x=data.x * 1e7 + 5e7, t=data.t + 2015)
    formula = "y ~ x + t + I(t ** 2) + (1 | id)"
    good, bad = (mb.Model(formula, d, random_effect=distribution).fit() for d in (data, raw))
    assert bad.converged
    assert bad.llf == pytest.approx(good.llf, abs=1e-7)
    same = [1, 3, 4]
    np.testing.assert_allclose(bad.tvalues.iloc[same], good.tvalues.iloc[same], rtol=1e-5)
    np.testing.assert_allclose(bad.robust_bse.iloc[3], good.robust_bse.iloc[3], rtol=1e-5)
    np.testing.assert_allclose(bad.predict(), good.predict(), atol=1e-4)
    profiles = (fit.conf_int("profile").iloc[3:] for fit in (bad, good))
    np.testing.assert_allclose(*profiles, atol=1e-5)


def test_options_are_checked(toenail_model):
    with pytest.raises(ValueError, match="needs random_effect='normal'"):
        toenail_model.fit(integration="laplace")
    with pytest.raises(ValueError, match="engine must be one of 'native', 'pymc'"):
        toenail_model.fit(engine="R")
    with pytest.raises(AttributeError):
        toenail_model.family = None


def test_large_data_get_the_same_standard_errors_by_one_sided_differences(monkeypatch):
    model = mb.Model(FORMULA, simulated(3, 60, 200))
    one_sided = model.fit().bse
    monkeypatch.setattr("bayes_mberglg.inference.ml.objective._LARGE", np.inf)
    assert 0 < (model.fit().bse / one_sided - 1).abs().max() < 1e-5
