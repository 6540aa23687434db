import numpy as np
import pandas as pd
import pytest

import bayes_mberglg as mb


def changes(table):
    return table.filter(like="change in ").to_numpy()


@pytest.fixture(scope="module")
def table(toenail_ml):
    return toenail_ml.influence()


def test_a_refit_is_the_fit_without_that_cluster(table, toenail, toenail_ml):
    assert table["distance"].is_monotonic_decreasing and len(table) == 294
    top, own = table.iloc[0], toenail["patient"] == table.index[0]
    change = mb.Model(toenail_ml.model.formula, toenail[~own]).fit().params - toenail_ml.params
    np.testing.assert_allclose(changes(table)[0], change, atol=1e-5)
    cook = change @ np.linalg.solve(toenail_ml.cov_params(), change) / len(change)
    assert top["method"] == "refit" and top["distance"] == pytest.approx(cook, rel=1e-3)
    assert top["most_moved"] == (change / toenail_ml.bse).abs().idxmax()
    assert (top["outcomes"], top["events"]) == (own.sum(), toenail["severe"][own].sum())


def test_one_step_is_close_to_the_refits():
    options = {"trials": "size", "link": "logit", "random_effect": "normal"}
    data = mb.datasets.load("cbpp")
    fit = mb.Model("incidence ~ period + offset(log(size) / 9) + (1 | herd)", data, **options).fit()
    quick, exact = (fit.influence(refits=refits).sort_index() for refits in (0, "all"))
    assert set(quick["method"]) == {"one-step"} and set(exact["method"]) == {"refit"}
    assert np.corrcoef(changes(quick).ravel(), changes(exact).ravel())[0, 1] > 0.95
    assert quick["distance"].equals(exact["one_step"])


def test_one_copy_of_a_weighted_cluster_is_removed(toenail):
    data, formula = toenail.assign(w=3), "severe ~ month + (1 | patient)"
    fit = mb.Model(formula, data, weights="w").fit()
    table = fit.influence(refits=1)
    less = mb.Model(formula, data.assign(w=3 - (data["patient"] == table.index[0])), weights="w")
    np.testing.assert_allclose(changes(table)[0], less.fit().params - fit.params, atol=1e-5)


def test_rows_without_clusters_keep_their_labels_and_a_failed_refit_is_named():
    y = [1, 0, 0, 0, 1, 0, 1, 0, 1]
    data = pd.DataFrame({"y": y, "x": [1] * 4 + [0] * 5}, index=list("zyxwvutsr"))
    table = mb.Model("y ~ x", data, random_effect="none").fit().influence()
    assert table.index[0] == "z" and table["method"]["z"] == "refit failed: separation"


def test_boundary_and_separated_fits():
    data = pd.DataFrame({"id": np.repeat(range(20), 4), "y": [0, 1, 0, 0, 1, 1, 0, 0] * 10})
    with pytest.warns(mb.FitWarning, match="Boundary"):
        table = mb.Model("y ~ 1 + (1 | id)", data).fit().influence()
    assert (table["distance"] > 0).all() and set(table["most_moved"]) == {"Intercept"}
    with pytest.warns(mb.FitWarning), pytest.raises(mb.DataError, match="no maximum"):
        mb.Model("y ~ x + (1 | id)", data.assign(x=data.index == 1)).fit().influence()


def test_bad_refits(toenail_ml):
    with pytest.raises(ValueError, match="refits"):
        toenail_ml.influence(refits="some")


def test_posterior_influence_agrees_with_ml_refits_and_with_loo(table, toenail_bayes):
    found = toenail_bayes.influence()
    assert list(found.index[:2]) == list(table.index[:2])
    gaps = (changes(found) - changes(table.loc[found.index])) / toenail_bayes.bse.to_numpy()
    assert np.abs(gaps).max() < 0.15  # the Monte Carlo error of the largest is about 0.04
    np.testing.assert_allclose(found["one_step"][:5], table["one_step"][found.index[:5]], rtol=0.3)
    k = np.asarray(toenail_bayes.loo().pareto_k)
    np.testing.assert_allclose(found["pareto_k"].sort_index(), k, atol=0.2)
