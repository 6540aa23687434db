import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayes_mberglg as mb
from bayes_mberglg import compat
from tests.multilevel import nested
from tests.posteriors import normal_posterior
from tests.samples import FORMULA, matched_pairs, simulated


@pytest.fixture(scope="module")
def data():
    return simulated(4, 150, lam=0.5).assign(z=lambda d: np.cos(d.index))


def test_toenail_ranking(toenail, toenail_model):
    distributions = ("none", "loggamma", "normal", "glg")
    table = mb.compare(
        {k: mb.Model(toenail_model.formula, toenail, random_effect=k).fit() for k in distributions}
    )
    assert list(table.index) == ["normal", "glg", "loggamma", "none"]
    np.testing.assert_allclose(table["aic"][:3], [1235.31, 1235.97, 1238.87], atol=0.006)
    assert table.loc["loggamma", "against"] == "glg"
    assert table.loc["loggamma", "p_value"] == pytest.approx(stats.chi2.sf(4.90234, 1), rel=1e-4)


def test_ratio_tests_use_the_mixture_only_on_the_boundary(data):
    fits = {
        "none": mb.Model("y ~ x", data, random_effect="none").fit(),
        "x": mb.Model(FORMULA, data).fit(),
        "x and z": mb.Model("y ~ I(2 * x + 1) + z + (1 | id)", data).fit(),
        "other link": mb.Model("y ~ x + z + (1 | id)", data, link="logit").fit(),
        "other terms": mb.Model("y ~ z + I(z ** 2) + (1 | id)", data).fit(),
    }
    tests = mb.compare(fits, pairs=True).set_index(["null", "against"])
    lr = {pair: 2 * (fits[pair[1]].llf - fits[pair[0]].llf) for pair in tests.index}
    expected = {
        ("none", "x"): stats.chi2.sf(lr["none", "x"], 1) / 2,
        ("none", "x and z"): stats.chi2.sf(lr["none", "x and z"], [1, 2]).mean(),
        ("x", "x and z"): stats.chi2.sf(lr["x", "x and z"], 1),
    }
    assert tests["p_value"].to_dict() == pytest.approx(expected, rel=1e-9, abs=0)


def test_unlike_fits_are_refused(data):
    base = mb.Model(FORMULA, data).fit()
    normal = mb.Model(FORMULA, data, random_effect="normal")
    assert data.y[0] == data.y[1]
    unlike = [
        ("different rows", base, mb.Model(FORMULA, data.iloc[1:]).fit()),
        ("different rows", *(mb.Model(FORMULA, data.drop(index=k)).fit() for k in (0, 1))),
        ("different responses", base, mb.Model(FORMULA, data.assign(y=1 - data.y)).fit()),
        ("Laplace", base, normal.fit(integration="laplace")),
        ("dict of fits", base, normal),
    ]
    for message, a, b in unlike:
        with pytest.raises(mb.DataError, match=message):
            mb.compare({"a": a, "b": b})
    assert (
        len(mb.compare({"a": base, "b": mb.Model(FORMULA, data.set_index(-data.index)).fit()})) == 2
    )


@pytest.mark.slow
def test_loo_is_near_aic_and_ranks_the_fits(toenail, toenail_ml, toenail_bayes):
    model = mb.Model(toenail_ml.model.formula, toenail, random_effect="none")
    plain = model.sample(random_seed=1, progressbar=False)
    table = mb.compare({"none": plain, "loggamma": toenail_bayes})
    assert list(table.index) == ["loggamma", "none"]
    assert table.loc["none", "elpd_diff"] < -3 * table.loc["none", "dse"]
    # In large samples LOO's penalty is halfway between Akaike's and Takeuchi's.
    penalty = np.trace(
        toenail_ml.cov_params(robust=True) @ np.linalg.inv(toenail_ml.cov_params()).tolist()
    )
    assert table.loc["loggamma", "elpd_loo"] == pytest.approx(
        toenail_ml.llf - (5 + penalty) / 2, abs=0.7
    )
    with pytest.raises(mb.DataError, match="mix an ML fit with a Bayesian one"):
        mb.compare({"ml": toenail_ml, "bayes": toenail_bayes})


def test_loo_counts_weights():
    ml = mb.Model(FORMULA, matched_pairs(), weights="n").fit()
    fit = normal_posterior(ml.model, ml.params, ml.cov_params(), draws=2000)
    log_likelihood = fit.idata.log_likelihood["y"].values.reshape(4000, 4)
    plain = np.log(4000) - special.logsumexp(-log_likelihood, axis=0)
    assert mb.compare({"fit": fit})["elpd_loo"].item() == pytest.approx(
        plain @ [42, 8, 18, 32], abs=0.1
    )


def test_rows_may_come_in_another_order(data):
    small, formula = mb.Model(FORMULA, data).fit(), "y ~ x + z + (1 | id)"
    tables = (
        mb.compare({"a": small, "b": mb.Model(formula, d).fit()})
        for d in (data, data.sort_values("x"))
    )
    pd.testing.assert_frame_equal(*tables, atol=1e-6)


def test_loo_in_blocks_equals_loo_at_once(toenail_bayes, monkeypatch):
    whole = toenail_bayes.loo()
    monkeypatch.setattr(compat, "_LOO_CELLS", 400_000)
    joined = compat.loo(toenail_bayes.idata)
    assert str(joined) == str(whole)
    for name, value in vars(compat.loo_fields(whole)).items():
        np.testing.assert_allclose(getattr(compat.loo_fields(joined), name), value, rtol=1e-10)


@pytest.mark.filterwarnings("ignore::bayes_mberglg.FitWarning")  # λ is barely determined
@pytest.mark.parametrize(
    ("small", "large", "expected"),
    [
        (("a", "normal"), "glg", []),
        (("a", "normal"), "loggamma", [[1, "50:50 mixture"]]),
        (("a", "loggamma"), "loggamma", []),
        (("b", "normal"), "glg", [[2, "50:50 mixture"]]),
        (("b", "normal"), "loggamma", []),
        (("b", "loggamma"), "normal", []),
    ],
)
def test_which_distributions_are_nested_among_several_groupings(small, large, expected):
    data, (group, distribution) = nested(1, outer=6, inner=3), small
    smaller = mb.Model(f"y ~ (1 | {group})", data, random_effect=distribution).fit()
    larger = mb.Model("y ~ (1 | a) + (1 | b)", data, random_effect=large).fit()
    assert mb.compare(smaller, larger, pairs=True)[["df", "test"]].to_numpy().tolist() == expected


@pytest.mark.parametrize("formula", ["y ~ x", FORMULA])
def test_loo_pairs_the_same_clusters_in_any_order(data, formula):
    """One posterior under two orders of the rows and clusters differs from itself nowhere."""
    data = data[:200].assign(w=lambda d: 1 + d.id % 3)
    other = data.sample(frac=1, random_state=1).assign(id=lambda d: -d.id)
    first, second = (mb.Model(formula, d, random_effect="none", weights="w") for d in (data, other))
    fit = normal_posterior(first, first.fit().params, first.fit().cov_params())
    groups = compat.groups(fit.idata)
    order = other.index if formula == "y ~ x" else np.arange(40)[::-1]
    groups = {**groups, "log_likelihood": groups["log_likelihood"].isel(cluster=np.array(order))}
    table = mb.compare(fit, mb.BayesFit(second, compat.from_groups(groups), False, fit.priors, ()))
    np.testing.assert_allclose(table[["elpd_diff", "dse"]], 0, atol=1e-8)


@pytest.mark.filterwarnings("ignore::bayes_mberglg.FitWarning")  # the slopes may be singular
def test_equal_correlation_is_nested_in_slopes_of_a_factor():
    data = nested(2, outer=30, inner=2, rows=8).assign(t=lambda d: d.within.map({0: "u", 1: "v"}))
    formulas = "y ~ t + (1 | a) + (1 | a:t)", "y ~ t + (t | a)"
    cells, slopes = (
        mb.Model(f, data, link="logit", random_effect="normal").fit() for f in formulas
    )
    row = mb.compare(cells, slopes, pairs=True).iloc[0]
    # Equal variances lie inside the larger model's parameters, so no variance is on its boundary.
    assert (row["df"], row["test"]) == (1, "chi-square")
    assert row["p_value"] == pytest.approx(special.chdtrc(1, 2 * (slopes.llf - cells.llf)))
    skewed = mb.compare([mb.Model(formula, data).fit() for formula in formulas])
    assert "only with normal effects" in skewed.attrs["note"]
    assert skewed["p_value"].isna().all()


def test_akaike_weights_and_the_correction_for_small_samples(toenail):
    few = toenail[toenail["patient"] <= 12]
    terms = {"month": "month", "both": "month + visit"}
    fits = {k: mb.Model(f"severe ~ {v}", few, random_effect="none").fit() for k, v in terms.items()}
    n, k = len(few), np.array([2, 3])
    aic = np.array([fit.aic for fit in fits.values()])
    for criterion, values in ("aic", aic), ("aicc", aic + 2 * k * (k + 1) / (n - k - 1)):
        table = mb.compare(fits, criterion=criterion)
        assert table[criterion].is_monotonic_increasing
        np.testing.assert_allclose(table.loc[list(fits), criterion], values)
        expected = np.exp(-values / 2) / np.exp(-values / 2).sum()
        np.testing.assert_allclose(table.loc[list(fits), "weight"], expected)
    with pytest.raises(ValueError, match="criterion must be one of 'aic', 'aicc'"):
        mb.compare(fits, criterion="loo")
    with pytest.raises(ValueError, match="for cross-validation"):
        mb.compare(fits, group="patient")
