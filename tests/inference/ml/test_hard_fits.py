import numpy as np
import pandas as pd
import pytest

import bayes_mberglg as mb
from tests.samples import FORMULA, simulated

RANDOM_EFFECTS = ["loggamma", "normal", "glg"]


def diagnosed(name, data, formula=FORMULA, **options):
    """Fit, and check that the named problem is both warned and in the summary."""
    with pytest.warns(mb.FitWarning) as caught:
        fit = mb.Model(formula, data, **options).fit()
    diagnosis = {d.name: d for d in fit.diagnoses}[name]
    assert diagnosis.message in [str(warning.message) for warning in caught]
    assert caught[0].filename == __file__
    assert " ".join(diagnosis.message.split()[:6]) in str(fit.summary())
    return fit, diagnosis


@pytest.mark.parametrize("distribution", [*RANDOM_EFFECTS, "none"])
@pytest.mark.parametrize("outcome", [0, 1])
def test_a_dummy_that_is_one_in_a_single_row(distribution, outcome):
    data = simulated(1)
    row = data.index[data.y == outcome][3]
    data["rare"] = (data.index == row) * 1
    fit, diagnosis = diagnosed(
        "separation", data, "y ~ x + rare + (1 | id)", random_effect=distribution
    )
    assert diagnosis.parameters == ("rare",)
    assert "sample()" in diagnosis.message
    assert not fit.converged
    assert np.isnan([fit.bse["rare"], fit.pvalues["rare"], *fit.conf_int().loc["rare"]]).all()
    assert "rare (!)" in str(fit.summary())
    rest = mb.Model(FORMULA, data.drop(index=row), random_effect=distribution).fit()
    np.testing.assert_allclose(fit.params.drop("rare"), rest.params, atol=2e-3)
    np.testing.assert_allclose(fit.bse.drop("rare"), rest.bse, rtol=2e-3)


def test_a_separated_term_has_a_one_sided_profile_interval():
    data = simulated(1)
    data["rare"] = data.index.isin(data.index[data.y == 0][:40:8]) * 1
    fit, _ = diagnosed("separation", data, "y ~ x + rare + (1 | id)")
    lower, upper = fit.conf_int("profile").loc["rare"]
    assert lower == -np.inf
    assert -5 < upper < 2
    with pytest.warns(mb.FitWarning, match="doubtful fit .separation"):
        assert (fit.predict()["lower"].isna() == (data.rare == 1)).all()


@pytest.mark.parametrize("link", ["cloglog", "probit", "logit"])
def test_complete_separation(link):
    data = simulated(2).assign(y=lambda d: (d.x > 0.2) * 1)
    fit, diagnosis = diagnosed("separation", data, link=link)
    assert "x" in diagnosis.parameters
    assert fit.bse.isna().all()


def test_separation_of_the_reference_level():
    data = simulated(3).assign(arm=lambda d: np.array(list("abc"))[d.id % 3])
    data.loc[data.arm == "a", "y"] = 0
    fit, diagnosis = diagnosed("separation", data, "y ~ x + arm + (1 | id)")
    assert diagnosis.parameters == ("Intercept", "arm[T.b]", "arm[T.c]")
    assert "reference level" in diagnosis.message
    assert np.isfinite(fit.bse["x"])


def test_a_strong_effect_is_not_called_separation():
    fit = mb.Model(FORMULA, simulated(4, beta=(0, 8), lam=0.7)).fit()
    assert fit.converged
    assert abs(fit.params["x"] - 8) < 3 * fit.bse["x"]


@pytest.mark.parametrize("distribution", RANDOM_EFFECTS)
def test_a_boundary_fit_is_the_independent_model(distribution):
    data = simulated(5, 60, 4).assign(y=[0, 1, 1, 0] * 60)
    fit, _ = diagnosed("boundary", data, random_effect=distribution)
    plain = mb.Model(FORMULA, data, random_effect="none").fit()
    assert fit.converged
    assert (fit.params.iloc[2:] == 0).all()
    assert fit.bse.iloc[2:].isna().all()
    np.testing.assert_allclose(fit.bse.iloc[:2], plain.bse)
    np.testing.assert_allclose(fit.robust_bse.iloc[:2], plain.robust_bse, rtol=1e-6)
    np.testing.assert_allclose(fit.predict(), plain.predict(), atol=1e-5)
    lower, upper = fit.conf_int("profile").iloc[2]
    assert lower == 0 < upper < 1
    assert fit.effects().iloc[-1]["upper"] > 0.001


@pytest.mark.parametrize("distribution", RANDOM_EFFECTS)
@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("constant_outcome", lambda d: d.assign(y=0)),
        ("constant_outcome", lambda d: d.assign(y=1)),
        ("constant_within_clusters", lambda d: d.assign(y=d.id % 2)),
    ],
)
def test_constant_outcomes_have_no_estimate(name, change, distribution):
    fit, _ = diagnosed(name, change(simulated(6, 40)), random_effect=distribution)
    assert not fit.converged
    assert fit.bse.isna().all()


@pytest.mark.slow
@pytest.mark.parametrize("distribution", RANDOM_EFFECTS)
def test_clusters_that_cannot_show_an_effect(distribution):
    diagnosed("one_row_clusters", simulated(7, 300, 1), random_effect=distribution)
    diagnosed("single_cluster", simulated(7, 1, 200), random_effect=distribution)


@pytest.mark.parametrize("link", ["cloglog", "probit", "logit"])
def test_outcomes_ordered_within_every_cluster_send_the_scale_to_infinity(link):
    data = simulated(8, 60, 4).assign(x=[0, 1, 2, 3] * 60)
    data["y"] = (data.x >= data.id % 5) * 1
    fit, _ = diagnosed("unbounded", data, link=link, random_effect="normal")
    assert not fit.converged
    assert fit.bse.isna().all()


@pytest.mark.filterwarnings("ignore:Few groups")
@pytest.mark.parametrize("empty", [0, 3])
@pytest.mark.parametrize("random", ["", " + (0 + trt | study)"])
def test_a_study_without_events_leaves_the_treatment_standing(empty, random):
    rng, (study, trt) = np.random.default_rng(2), np.divmod(np.arange(20), 2)
    risk = np.exp(rng.normal(-2, 0.3, 10)[study] + (trt - 0.5) * rng.normal(-0.5, 0.7, 10)[study])
    data = pd.DataFrame({"study": study, "trt": trt - 0.5, "y": rng.binomial(200, risk)})
    data.loc[study == empty, "y"] = 0
    options = {"trials": 200, "link": "logit", "random_effect": "normal" if random else "none"}
    formula = f"y ~ C(study) + trt{random}"
    fit, diagnosis = diagnosed("separation", data, formula, **options)
    rest = mb.Model(formula, data[study != empty], **options).fit()
    assert fit.converged
    assert "C(study)[T.3]" in diagnosis.parameters and "trt" not in diagnosis.parameters
    np.testing.assert_allclose(*(f.odds_ratios().loc["trt"] for f in (fit, rest)), rtol=1e-3)


def test_an_arm_without_events_is_still_a_failed_fit():
    data = simulated(3).assign(arm=lambda d: np.array(list("abc"))[d.id % 3])
    data.loc[data.arm == "c", "y"] = 0
    assert not diagnosed("separation", data, "y ~ x + arm + (1 | id)")[0].converged
