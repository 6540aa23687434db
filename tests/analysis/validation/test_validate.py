"""A model's measures against their definitions, and their intervals against plain deletion."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats

import bayes_mberglg as mb
from bayes_mberglg.analysis.validation.measures import Predictions
from benchmarks import reporting
from tests.imputed import completed
from tests.structures import structured_fit
from tests.surveys import LOGIT, pupils, survey_model

FORMULA = "y ~ x + girl + (1 | school)"


def by_definition(p, y, weights=None):
    p, y = np.asarray(p).round(12), np.asarray(y, float)
    w = np.ones(len(y)) if weights is None else np.asarray(weights)
    order = (np.sign(p[y == 1, None] - p[y == 0]) + 1) / 2
    auc = np.average(order, weights=np.outer(w[y == 1], w[y == 0]))
    logit, options = special.logit(p), {"family": sm.families.Binomial(), "var_weights": w}
    intercept = sm.GLM(y, np.ones(len(y)), offset=logit, **options).fit().params[0]
    slope = sm.GLM(y, sm.add_constant(logit), **options).fit().params[1]
    return np.array([auc, np.average((y - p) ** 2, weights=w), intercept, slope])


def errors(table, df):
    """The standard errors that a table's limits imply."""
    values = table.to_numpy().copy()
    scale = np.r_[values[:2, 0] * (1 - values[:2, 0]), 1, 1]
    values[:2] = special.logit(values[:2])
    return scale * (values[:, 2] - values[:, 1]) / (2 * stats.t.ppf(0.975, df))


def jackknife(p, y, units):
    found = np.array([by_definition(p[units != k], y[units != k]) for k in np.unique(units)])
    return np.sqrt((len(found) - 1) * found.var(axis=0))


@pytest.fixture(scope="module")
def fit():
    return mb.Model(FORMULA, pupils().query("school < 24"), **LOGIT).fit()


@pytest.mark.parametrize("kind", ["marginal", "cluster", "zero", "new group"])
def test_the_estimates_are_as_defined(fit, kind):
    data = pupils().round({"x": 0})  # with ties, and with old and new schools
    for rows in None, data:
        table = fit.validate(rows, kind=kind)
        y = fit.model.design.y if rows is None else data.y
        assert_allclose(
            table.estimate, by_definition(fit.predict(rows, kind).estimate, y), atol=2e-6
        )
    assert list(table.index) == ["auc", "brier", "calibration intercept", "calibration slope"]


def test_the_intervals_leave_out_whole_groups(fit):
    data = pupils().query("school >= 24")
    p = fit.predict(data).estimate
    for group, units in (None, data.school), ("region", data.region):
        found = errors(fit.validate(data, group=group), units.nunique() - 1)
        expected = jackknife(p, data.y, units)
        assert_allclose(found[:2], expected[:2], rtol=1e-4)
        assert_allclose(found[2:], expected[2:], rtol=0.5 / units.nunique())  # one Newton step


def test_crossed_groupings_both_count():
    crossed = structured_fit("crossed")
    data, p = crossed.model.design.frame, crossed.predict().estimate
    loss = (data.y - p) ** 2
    a, b, both = (loss.groupby(key).mean().sem() ** 2 for key in (data.id, data.item, data.index))
    expected = np.sqrt(max(a + b - both, a, b))
    assert errors(crossed.validate(), 7)[1] == pytest.approx(expected, rel=1e-4)


def test_counts_copies_and_single_rows_agree():
    data = pupils().assign(x=lambda d: d.x.round(), copies=lambda d: d.school % 2 + 1)
    second = data[data.copies == 2].assign(school=lambda d: d.school + 100)
    whole = pd.concat([data, second])
    counts = whole.groupby(["school", "x", "girl"]).y.agg(y="sum", n="size").reset_index()
    for formula, options in (FORMULA, {}), ("y ~ x + girl", {"random_effect": "none"}):
        expected = mb.Model(formula, whole, **options).fit().validate()
        for rows, given in (data, {"weights": "copies"}), (counts, {"trials": "n"}):
            own = mb.Model(formula, rows, **options, **given).fit()
            assert_allclose(own.validate(), expected, atol=1e-5)
            assert_allclose(own.validate(rows), expected, atol=1e-5)


@pytest.mark.parametrize("method", ["ml", "penalised"])
def test_folds_predict_each_group_from_a_fit_without_it(fit, method):
    data = pupils()
    model = mb.Model(FORMULA, data, **LOGIT)
    p = pd.concat(
        model.update(data=data[data.region != k]).fit(method=method).predict(own).estimate
        for k, own in data.groupby("region")
    )
    table = model.fit(method=method).validate(folds="all", group="region")
    assert_allclose(table.estimate, by_definition(p, data.y), atol=1e-5)


def test_a_seed_fixes_the_folds_whatever_the_labels_and_workers(fit):
    data = fit.model.design.frame.sample(frac=1, random_state=0)
    other = fit.model.update(data=data.assign(school=[f"s{7 * k % 24}" for k in data.school])).fit()
    table = fit.validate(folds=4, random_seed=1)
    assert_allclose(other.validate(folds=4, random_seed=1), table, atol=1e-6)
    assert not np.allclose(fit.validate(folds=4, random_seed=2), table, atol=1e-4)


@pytest.mark.slow
def test_folds_run_in_other_processes(fit):
    tables = [fit.validate(folds=4, random_seed=1, n_jobs=jobs) for jobs in (1, 2)]
    assert_allclose(*tables)


def test_a_posterior_is_sampled_again_without_each_fold(toenail_bayes, toenail_ml):
    found, expected = (own.validate(folds=2, random_seed=1) for own in (toenail_bayes, toenail_ml))
    assert_allclose(found[:3], expected[:3], atol=0.03)
    assert found.loc["brier", "estimate"] > toenail_bayes.validate().loc["brier", "estimate"]


def test_pooled_folds_say_when_they_mislead():
    note = structured_fit("nested").validate(folds=3, random_seed=1).attrs["note"]
    assert "held out in 3 folds" in note and "Within the folds the AUC is 0." in note


def test_a_survey_s_measures_are_weighted_with_the_design_s_errors():
    data, survey = pupils(), survey_model().fit()
    table, p, w = survey.validate(), survey.predict().estimate, data.w * data.ws
    assert_allclose(table.estimate, by_definition(p, data.y, w), atol=2e-6)
    scores = w * ((data.y - p) ** 2 - table.estimate["brier"]) / w.sum()
    totals = scores.groupby([data.region, data.town]).sum()
    expected = np.sqrt((6 * totals.groupby(level=0).var()).sum())
    assert errors(table, 20)[1] == pytest.approx(expected, rel=1e-4)
    assert_allclose(survey.validate(data), table)
    assert "levels of primary unit" in survey.validate(folds=3, random_seed=0).attrs["note"]
    with pytest.warns(mb.FitWarning, match="lack the survey's columns"):
        plain = survey.validate(data[["y", "x", "girl", "school"]])
    assert_allclose(plain.estimate, by_definition(p, data.y), atol=2e-6)


def test_a_pooled_fit_follows_rubin_s_rules():
    pooled = mb.pool(mb.Model(FORMULA, data, **LOGIT).fit() for data in completed())
    each = [own.validate(folds=3, random_seed=0) for own in pooled.fits]
    slopes = np.array([table.estimate.iloc[3] for table in each])
    total = np.mean([errors(table, 47)[3] ** 2 for table in each]) + 1.25 * slopes.var(ddof=1)
    table = pooled.validate(folds=3, random_seed=0)
    assert table.estimate.iloc[3] == pytest.approx(slopes.mean())
    assert 1 < errors(table, 47)[3] / np.sqrt(total) < 1.02


def test_times_to_an_event_are_judged_by_their_hazards(eyes, diabetic):
    table = eyes.validate()
    expected = by_definition(eyes.predict(kind="hazard").estimate, eyes.model.design.y)
    assert_allclose(table.estimate, expected, atol=1e-6)
    assert_allclose(eyes.validate(diabetic), table, atol=1e-6)
    assert eyes.validate(folds=3, random_seed=0).estimate["brier"] > table.estimate["brier"]


def test_calibration_is_found_however_wrong_the_risks_are():
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    y = rng.binomial(1, special.expit(x)) * 1.0
    slope = sm.Logit(y, sm.add_constant(x)).fit(disp=0).params[1]
    for shift, factor in (-25, 1), (0, -8), (12, 0.001):
        risks = special.expit(shift + factor * x)
        found = Predictions(risks, y, np.ones(400)).estimates
        assert found[3] == pytest.approx(slope / factor, rel=1e-4)
        assert special.expit(shift + factor * x + found[2]).mean() == pytest.approx(y.mean())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": pupils().query("y == 0")}, "only one outcome: 0 of the .* of 'y'"),
        ({"data": pupils().drop(columns="y")}, "no column 'y'"),
        ({"data": pupils().assign(x=np.nan)}, "no row with an outcome and every covariate"),
        ({"data": pupils(), "folds": 3}, "not both"),
        ({"folds": 30}, "needs as many levels of 'school', and there are 24"),
        ({"folds": 1}, "folds must be a whole number from 2"),
        ({"folds": 2, "group": "girl"}, "Without girl . the data cannot estimate 'girl'"),
        ({"folds": 2, "group": "y"}, "only one outcome is left"),
        ({"group": "ward"}, "group='ward' is no column"),
        ({"kind": "conditional"}, "kind must be one of"),
    ],
)
def test_bad_input_names_its_cause(fit, arguments, message):
    with pytest.raises(ValueError, match=message):
        fit.validate(**arguments)


def test_what_is_lost_or_undefined_is_said(fit):
    data = pupils()
    with pytest.warns(mb.FitWarning, match="Dropped 3 of 864 rows"):
        table = fit.validate(data.assign(y=data.y.mask(data.index < 3)))
    assert_allclose(table, fit.validate(data[3:]))
    with pytest.warns(mb.FitWarning, match="no column 'school', so the intervals cannot allow"):
        fit.validate(data.drop(columns="school"))
    assert "outcomes as independent" in fit.validate(data.assign(school=99)).attrs["note"]
    with pytest.warns(mb.FitWarning, match="all the same, so there is no calibration slope"):
        assert fit.model.update(". ~ 1 + (1 | school)").fit().validate().estimate["auc"] == 0.5
    with pytest.warns(mb.FitWarning, match="no interval for 'auc'.*one group holds all the events"):
        fit.validate(data.assign(y=data.y * (data.school == 30)))


@pytest.mark.slow
def test_the_intervals_cover():
    """A small form of `benchmarks/reporting.py`."""
    covered = reporting.simulate(
        reporting.validation, 300, *reporting.risk_model(), 20, 1, n_jobs=1
    )
    assert_allclose(covered.mean(axis=0), 0.95, atol=3.5 * np.sqrt(0.95 * 0.05 / 300))


def test_a_cluster_s_risk_says_when_no_group_is_known(fit):
    cases = {"data": pupils()}, {"data": pupils().query("school > 30")}, {"folds": 2}
    notes = [fit.validate(kind="cluster", **own).attrs["note"] for own in cases]
    assert ["seen none of these" in note for note in notes] == [False, True, True]
