"""`Model.update` gives the model that the whole formula would."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_mberglg as mb
from bayes_mberglg.formula.updating import updated
from tests.surveys import LOGIT, pupils, survey_model

OLD = "y ~ a * b + log(c) + offset(d) + (1 + a | g/h)"
KEPT = "offset(d) + (1 + a | g) + (1 + a | g:h)"


@pytest.mark.parametrize(
    ("old", "change", "new"),
    [
        (OLD, ". ~ . - b:a", f"y ~ a + b + log(c) + {KEPT}"),
        (OLD, "~.-log( c )+`e f`", f"y ~ a + b + `e f` + a:b + {KEPT}"),
        (OLD, "z > 1 ~ . - a * b - 1", f"z > 1 ~ 0 + log(c) + {KEPT}"),
        (OLD, ". ~ . - (a | h:g) - offset(d) - a * b", "y ~ log(c) + (1 + a | g)"),
        (OLD, ". ~ x + (1 | g)", "y ~ x + (1 | g)"),
        ("y ~ a + b + (1 | g)", ". ~ .^2 + (1 | g)", "y ~ a + b + a:b + (1 | g)"),
        ("y ~ a + (1 | g)", ". ~ . * b", "y ~ a + b + a:b + (1 | g)"),
        ("y ~ a + (1 | `g 1`)", ". ~ . - a", "y ~ 1 + (1 | `g 1`)"),
        ("y ~ (1 | g)", ". ~ . + a + (0 + a || g)", "y ~ a + (1 | g) + (0 + a || g)"),
        ("y ~ 0 + a", ". ~ . + b", "y ~ 0 + a + b"),
        ("y ~ a - 1", ". ~ . + 1", "y ~ a"),
        ("cbind(k, n - k) ~ x.1 + x.2", ". ~ . - x.1", "cbind(k, n - k) ~ x.2"),
    ],
)
def test_a_change_is_read_as_in_r(old, change, new):
    assert updated(old, change, ["x.1", "x.2"]) == new


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (". ~ . - c", "no term c to remove. Its fixed terms are 'a', 'b', 'a:b', 'log.c.'"),
        (". ~ . - (1 | g)", r"no term \(1 \| g\) to remove.*'\(1 \+ a \| g\)'"),
        ("- a", "needs one ~"),
        (". ~ . +", r"ends in \+"),
        (". ~ . + a b", "out of place"),
        (3, "must be text"),
    ],
)
def test_a_bad_change_names_its_cause(change, message):
    with pytest.raises(mb.DataError, match=message):
        updated(OLD, change, [])


def test_the_options_stay_and_the_old_model_is_unchanged():
    data = pupils().assign(y=lambda d: np.where(d.y, "pass", "fail"))
    options = {"event": "fail", "functions": {"f": np.tanh}, "frequencies": data.time.to_numpy()}
    old = mb.Model("y ~ f(x) + girl + (1 | school)", data, **options, **LOGIT)
    expected = mb.Model("y ~ f(x) + w + (1 | school)", data, **options, link="probit").fit()
    data["w"] = 0.0  # the model has its own copy
    new = old.update(". ~ . - girl + w", link="probit", random_effect="loggamma")
    pd.testing.assert_series_equal(new.fit().params, expected.params)
    assert (old.link, old.design.terms) == ("logit", ("Intercept", "f(x)", "girl"))
    with pytest.raises(mb.DataError, match="'frequencies' belong to its own rows"):
        old.update(data=data[::-1])
    with pytest.raises(TypeError, match="no argument 'subset'"):
        old.update(subset=[1])


def test_rows_come_back_with_the_term_that_lacked_them(tmp_path):
    data = pupils().assign(x=lambda d: d.x.mask(d.index < 9))
    with pytest.warns(mb.FitWarning, match="Dropped 9"):
        model = mb.Model("y ~ x + (1 | school)", data)
    assert model.update(". ~ . - x").design.nobs == len(data)
    model.fit().save(tmp_path / "fit.nc")
    with pytest.warns(mb.FitWarning, match="saved fit lacks the 9 rows"):
        assert mb.load(tmp_path / "fit.nc").model.update(". ~ . - x").design.nobs == len(data) - 9


def test_the_last_random_term_takes_its_distribution_along(toenail_model):
    plain = toenail_model.update(". ~ . - (1 | patient)")
    assert plain.random_effect == "none"
    with pytest.raises(mb.DataError, match="Pass random_effect= too"):
        plain.update(". ~ . + (1 | patient)")


def test_times_to_an_event_are_cut_again(eyes, diabetic, tmp_path):
    new = eyes.model.update(". ~ . + risk", breaks=[20, 40])
    formula = "Surv(time, status) ~ C(period) + trt + risk + (1 | id)"
    assert new.fit().llf == mb.Model(formula, diabetic, breaks=[20, 40]).fit().llf
    eyes.save(tmp_path / "fit.nc")
    with pytest.raises(mb.DataError, match="Make a new Model"):
        mb.load(tmp_path / "fit.nc").model.update(". ~ . + risk")


DATA = pupils().assign(copies=lambda d: d.school % 3 + 1, word=lambda d: np.where(d.y, "a", "b"))
PERIODS = mb.person_period(DATA.assign(pupil=DATA.index), "time", "y")
SAVED = {
    "event": lambda: mb.Model("word ~ x + (1 | school)", DATA, event="a"),
    "trials": lambda: mb.Model("y ~ x + (1 | school)", DATA, trials=DATA.time.values),
    "proportion": lambda: mb.Model("I(y / time) ~ x + (1 | school)", DATA, weights="time"),
    "weights": lambda: mb.Model("y ~ x + (1 | school)", DATA, weights="copies"),
    "frequencies": lambda: mb.Model("y ~ x + (1 | school)", DATA, frequencies=DATA.time.values),
    "independent": lambda: mb.Model("y ~ x", DATA, frequencies="time", random_effect="none"),
    "cluster": lambda: mb.Model("y ~ x + (1 | school/room)", DATA, cluster="school"),
    "survey": lambda: survey_model(formula="y ~ x + (1 | school)"),
    "declared": lambda: mb.Model("y ~ x + period + (1 | school)", PERIODS, subject="pupil"),
    "recognised": lambda: mb.Model("y ~ x + period + (1 | school)", PERIODS),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_saved_model_updates_as_the_original_does(name, tmp_path):
    model = SAVED[name]()
    model.fit().save(tmp_path / "fit.nc")
    ours, theirs = (
        own.update(". ~ . + girl") for own in (mb.load(tmp_path / "fit.nc").model, model)
    )
    assert repr(ours) == repr(theirs)
    assert_allclose(ours.fit().effects("girl").upper, theirs.fit().effects("girl").upper)
