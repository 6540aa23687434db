"""Rows that stand for several outcomes: frequencies, trials and proportions."""

import numpy as np
import pandas as pd
import pytest

import bayes_mberglg as mb
from bayes_mberglg import DataError
from bayes_mberglg.design.from_table import design_from_table
from bayes_mberglg.simulation.template import template

LOGIT = {"link": "logit", "random_effect": "normal"}


@pytest.fixture(scope="module")
def cbpp():
    return mb.datasets.load("cbpp")


def test_weights_that_vary_advise_frequencies_which_fit_the_rows(toenail):
    rows = toenail.assign(late=toenail.visit > 3)
    tally = rows.groupby(["patient", "late", "severe"]).size().reset_index(name="n")
    formula = "severe ~ late + (1 | patient)"
    with pytest.raises(DataError, match="use frequencies= instead"):
        mb.Model(formula, tally, weights="n", **LOGIT)
    fit = mb.Model(formula, tally, frequencies="n", **LOGIT).fit()
    np.testing.assert_allclose(fit.params[["late", "sigma"]], [-2.974, 3.737], atol=1e-3)
    whole = mb.Model(formula, rows, **LOGIT).fit()
    assert (fit.llf, fit.nobs) == (pytest.approx(whole.llf), 1908)
    new = tally[:1]
    np.testing.assert_allclose(
        fit.predict(new, kind="cluster", history=tally[tally.patient == 1]),
        whole.predict(new, kind="cluster", history=rows[rows.patient == 1]),
        rtol=1e-4,
    )


def test_frequencies_multiply_counts_and_serve_several_groupings(data):
    design = design_from_table(
        "y ~ x + (1 | id) + (1 | a)", data.assign(f=data.id % 3), trials="k", frequencies="f"
    )
    used = data[data.id % 3 > 0]
    np.testing.assert_array_equal(design.trials, used.k * (used.id % 3))
    np.testing.assert_array_equal(design.y, used.y * (used.id % 3))
    assert design.tallied
    assert "40 rows with 0 trials or a frequency of 0" in design.notes[0].message
    np.testing.assert_array_equal(design.outcomes({"y": [1], "k": [3], "f": [2]}), [[2], [6]])
    np.testing.assert_array_equal(design.outcomes({"y": [1], "k": [3]}), [[1], [3]])


@pytest.mark.parametrize(("value", "message"), [(0.5, "Survey"), (-1, "whole"), ("a", "numeric")])
def test_bad_frequencies(data, value, message):
    with pytest.raises(DataError, match=message):
        design_from_table("y ~ x + (1 | id)", data, frequencies=value)


@pytest.mark.parametrize(
    ("left", "options", "new", "expected"),
    [
        ("y", {}, {"k": [4, 5]}, [1, 1]),
        ("y", {"trials": "k"}, {"k": [4, None]}, [4, np.nan]),
        ("y", {"trials": "k"}, {"x": [4, 5]}, [1, 1]),
        ("y", {"trials": 7, "frequencies": "k"}, {"k": ["4", "5"]}, [28, 35]),
        ("cbind(y, k - y)", {}, {"k": [4, 5]}, [4, 5]),
        ("cbind(y, k)", {}, {"k": [4, 5], "y": [1, 2]}, [5, 7]),
        ("cbind(y, k)", {}, {"k": [4, 5]}, [1, 1]),
        ("y / k", {"weights": "k"}, {"k": [4, 5]}, [4, 5]),
    ],
)
def test_trials_of_new_rows(data, left, options, new, expected):
    design = design_from_table(f"{left} ~ x + (1 | id)", data, **options)
    np.testing.assert_array_equal(design.new_trials(new), expected)


@pytest.mark.parametrize("argument", ["weights", "trials"])
@pytest.mark.parametrize("left", ["incidence / size", "I(incidence/size)", "share"])
def test_a_proportion_gives_the_counts(cbpp, left, argument):
    data = cbpp.assign(share=(cbpp.incidence / cbpp["size"]).round(6))
    data.loc[0, ["incidence", "size", "share"]] = 0
    design = design_from_table(
        f"{left} ~ C(period) + (1 | herd) + (1 | period:herd)", data, **{argument: "size"}
    )
    counts = [cbpp.incidence[1:], cbpp["size"][1:]]
    np.testing.assert_array_equal([design.y, design.trials], counts)
    np.testing.assert_array_equal(design.outcomes(data[1:]), counts)
    assert (design.weights == 1).all()


def test_a_ratio_of_all_or_none_is_still_a_proportion(data):
    design = design_from_table("(y * k) / k ~ x + (1 | id)", data, trials="k")
    np.testing.assert_array_equal(design.y, data.y * data.k)


def test_advice_on_proportions_works(cbpp):
    data = cbpp.assign(p=(cbpp.incidence / cbpp["size"]).round(2), n=cbpp["size"])
    with pytest.raises(DataError, match="proportions out of n, pass trials="):
        design_from_table("p ~ (1 | herd)", data)
    with pytest.raises(DataError, match=r"round\(p \* n\)"):
        design_from_table("p ~ (1 | herd)", data, trials="n")
    np.testing.assert_array_equal(
        design_from_table("round(p * n) ~ (1 | herd)", data, trials="n").y, cbpp.incidence
    )


def test_without_a_grouping_the_copies_of_a_row_are_independent():
    table = pd.DataFrame({"x": [0, 0, 1, 1], "y": [0, 1, 0, 1], "n": [30, 20, 22, 28], "w": 2})
    options = {"link": "logit", "random_effect": "none"}
    fit = mb.Model("y ~ x", table, frequencies="n", weights="w", **options).fit()
    whole = mb.Model("y ~ x", table.loc[table.index.repeat(2 * table.n)], **options).fit()
    assert (fit.nobs, fit.n_clusters) == (200, 200)
    np.testing.assert_allclose(fit.robust_bse, whole.robust_bse, rtol=1e-6)
    ours, theirs = (f.influence(refits="all")["distance"] for f in (fit, whole))
    np.testing.assert_allclose(ours[theirs.index], theirs, rtol=1e-4)
    drawn = template(fit.model.design, fit.family, fit.optimum.theta, None)
    assert drawn(50, np.random.default_rng(1)).nobs == 50


def test_tallied_rows_are_no_visits(toenail):
    tally = toenail[["patient", "treatment", "severe"]].value_counts().reset_index()
    fit = mb.Model("severe ~ treatment + (1 | patient)", tally, frequencies="count").fit()
    with pytest.raises(DataError, match="not visits"):
        mb.simulation.power(fit, "treatment", visits=1)
