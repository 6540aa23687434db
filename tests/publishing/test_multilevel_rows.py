"""A table's rows on heterogeneity, its counts and its crude ratios."""

import numpy as np
import pytest

import bayes_mberglg as mb
from bayes_mberglg._util.text import with_interval
from tests.imputed import completed
from tests.surveys import LOGIT, pupils, survey_model

FULL = "y ~ x + girl + C(room) + (1 | school)"


def column(table, start):
    frame = table.to_frame()
    return frame[next(name for name in frame if name.startswith(start))]


def ratio(fit, name):
    found = fit.odds_ratios() if fit.model.link == "logit" else fit.hazard_ratios()
    return with_interval(found.loc[name].to_numpy(), 2)


@pytest.mark.parametrize("options", [LOGIT, {}])
def test_rows_from_the_null_model_to_the_full_one(options):
    full = mb.Model(FULL, pupils(), **options).fit()
    null = full.model.update(". ~ 1 + (1 | school)").fit()
    table = mb.table({"Null": null, "Full": full}, heterogeneity=True)
    before, found = (
        own.heterogeneity()[["estimate", "lower", "upper"]].values for own in (null, full)
    )
    cells = column(table, "Full")
    assert cells["ICC (school)"] == with_interval(found[1], 2)
    assert cells[f"Median {full.family.link.ratio} (school)"] == with_interval(found[2], 2)
    assert cells["Change in variance (school)"] == f"{(found[0, 0] / before[0, 0]) ** 2 - 1:+.1%}"
    assert column(table, "Null")["Change in variance (school)"] == "reference"
    assert "Median" not in str(mb.table(full, heterogeneity="icc"))


def test_fits_to_other_rows_get_their_own_counts_and_no_change_in_variance():
    fits = {k: mb.Model(FULL, pupils()[k:], **LOGIT).fit() for k in (0, 90)}
    with pytest.warns(mb.FitWarning, match="differ in their rows"):
        table = mb.table(fits, heterogeneity=["change in variance"], events=True)
    assert column(table, "90: Odds")["Change in variance (school)"] == "-"
    assert "/258 (" in column(table, "90: Events")["room: 1 vs 0"]
    assert "/288 (" in column(table, "0: Events")["room: 1 vs 0"]


def test_every_level_has_its_events():
    data = pupils()
    table = mb.table(survey_model(formula=FULL).fit(), events=True, labels={"room": "Class"})
    rows = {"girl: 0 (reference)": data.girl == 0, "girl": data.girl == 1}
    rows |= {"Class: 0 (reference)": data.room == 0, "Class: 1 vs 0": data.room == 1}
    cells = column(table, "Events")
    assert list(cells.index[:5]) == ["x", *rows]
    for label, mask in rows.items():
        own = data[mask]
        risk = np.average(own.y, weights=own.w * own.ws)
        assert cells[label] == f"{own.y.sum()}/{len(own)} ({100 * risk:.1f})"
    assert "Percentages are weighted" in table.notes[0]


FITS = {
    "restricted": lambda text: mb.Model(text, pupils(), **LOGIT).fit(method="reml"),
    "MBerGLG": lambda text: mb.Model(text, pupils()).fit(),
    "survey": lambda text: survey_model(formula=text).fit(),
    "pooled": lambda text: mb.pool(mb.Model(text, d, **LOGIT).fit() for d in completed(3)),
}


@pytest.mark.parametrize("name", FITS)
def test_a_crude_ratio_is_from_the_same_kind_of_fit(name):
    cells = column(mb.table(FITS[name](f"{FULL} + x:girl"), crude=True, events=True), "Crude")
    assert cells["x"] == ratio(FITS[name]("y ~ x + (1 | school)"), "x")
    assert cells["room: 2 vs 0"] == ratio(FITS[name]("y ~ C(room) + (1 | school)"), "C(room)[T.2]")
    assert cells["x × girl"] == ""


def test_a_crude_model_has_the_same_rows_and_only_its_own_slope():
    data = pupils().assign(x=lambda d: d.x.mask(d.index % 4 == 0))
    with pytest.warns(mb.FitWarning, match="Dropped"):
        fit = mb.Model("y ~ x + girl + (1 + x | school)", data, **LOGIT).fit()
    cells = column(mb.table(fit, crude=True), "Crude")
    for name, term in ("x", "(1 + x | school)"), ("girl", "(1 | school)"):
        alone = fit.model.update(f". ~ {name} + {term}", data=data.dropna()).fit()
        assert cells[name] == ratio(alone, name)


def test_a_crude_hazard_ratio_keeps_the_baseline(eyes):
    table = mb.table(eyes.model.update(". ~ . + risk").fit(), crude=True, events=True)
    assert column(table, "Crude")["trt"] == ratio(eyes, "trt")
    assert "Events/periods" in str(table)


def test_a_posterior_s_crude_ratios_are_sampled(toenail_bayes):
    cells = column(mb.table(toenail_bayes, crude=True, criteria=False), "Crude")
    alone = toenail_bayes.model.update(". ~ month + (1 | patient)").fit().hazard_ratios()
    assert float(cells["month"].split()[0]) == pytest.approx(alone.estimate.item(), abs=0.011)


def test_options_that_cannot_be_met_say_why():
    def table(formula, effect="normal", **options):
        return mb.table(mb.Model(formula, pupils(), random_effect=effect).fit(), **options)

    with pytest.raises(ValueError, match="heterogeneity must be one of 'icc'"):
        table(FULL, heterogeneity=["mor"])
    with pytest.raises(mb.DataError, match="No fit has a random effect"):
        table("y ~ x", "none", heterogeneity=True)
    with pytest.raises(mb.DataError, match="no fit has a factor"):
        table("y ~ x", "none", events=True)
    with pytest.raises(mb.DataError, match="need a model with an intercept"):
        table("y ~ 0 + C(room) + x", "none", crude=True)


def test_a_covariate_s_terms_stay_together():
    curved = mb.Model("y ~ x + I(x**2) + (1 | school)", pupils(), **LOGIT)
    table = mb.table(curved.update(". ~ . + girl").fit(), crude=True, heterogeneity=True)
    assert column(table, "Crude")["x^2"] == ratio(curved.fit(), "I(x ** 2)")
    assert "Change in variance" not in str(table)  # which one fit does not have


@pytest.mark.slow
def test_a_frailty_beside_a_slope_is_said_to_be_a_part_of_the_intercept():
    fit = mb.Model("y ~ x + (1 + x | school)", pupils()).fit()
    sd = np.sqrt(fit.random_covariance().iloc[0, 0])
    assert f"The whole intercept has an SD of {sd:.2f}." in mb.table(fit).notes[0]
