import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_mberglg as mb
from bayes_mberglg.analysis.uncertainty.marginal import Marginal
from bayes_mberglg.core.family import Family
from bayes_mberglg.core.parameters import Parameters
from tests.oracles import LINKS, central_difference, dense_posterior, log_chances, subset_sum
from tests.samples import FORMULA, simulated
from tests.structures import structured_fit


def q(mu, lam):
    return (1 + mu * lam**2) ** -(lam**-2)


def test_marginal_predictions_are_one_minus_q_with_delta_limits(toenail_ml):
    X, theta = toenail_ml.model.design.X, toenail_ml.params.to_numpy()
    got = toenail_ml.predict()
    np.testing.assert_allclose(got["estimate"], 1 - q(np.exp(X @ theta[:4]), theta[4]), rtol=1e-12)

    def linear(t):
        return np.log(-np.log(q(np.exp(X[5] @ t[:4]), t[4])))

    slope = central_difference(linear, theta)
    limits = stats.norm.interval(
        0.95, linear(theta), np.sqrt(slope @ toenail_ml.cov_params() @ slope)
    )
    np.testing.assert_allclose(got.iloc[5, 1:], -np.expm1(-np.exp(limits)), rtol=1e-5)
    zero = toenail_ml.predict(kind="zero")["estimate"]
    np.testing.assert_allclose(zero, -np.expm1(-np.exp(X @ theta[:4])), rtol=1e-12)


def test_posterior_predictions_summarise_the_draws(toenail, toenail_bayes):
    posterior, X = toenail_bayes.idata.posterior, toenail_bayes.model.design.X[:7]
    p = 1 - q(np.exp(posterior["beta"].values @ X.T), posterior["lambda"].values[..., None])
    expected = [p.mean((0, 1)), *np.quantile(p, [0.05, 0.95], axis=(0, 1))]
    np.testing.assert_allclose(
        toenail_bayes.predict(toenail[:7], level=0.9).T, expected, rtol=1e-10
    )


def test_cluster_predictions_are_a_ratio_of_pmfs(toenail, toenail_ml):
    theta, got = toenail_ml.params.to_numpy(), toenail_ml.predict(kind="cluster")
    eta = toenail_ml.model.design.X @ theta[:4]
    for row in range(0, len(toenail), 97):
        own = (toenail.patient == toenail.patient[row]).to_numpy()
        y = toenail.severe[own].tolist()
        joint = subset_sum([*y, 1], [*eta[own], eta[row]], theta[4])
        expected = np.exp(joint - subset_sum(y, eta[own], theta[4]))
        assert got["estimate"][row] == pytest.approx(expected, rel=1e-9)


def test_cluster_intervals_carry_the_effects_uncertainty(toenail, toenail_ml, toenail_bayes):
    """Importance sampling over the posterior and the effect's prior gives the same limits."""
    posterior, rng = toenail_bayes.idata.posterior, np.random.default_rng(1)
    lam = posterior["lambda"].values.reshape(-1, 1)
    eta = posterior["beta"].values.reshape(-1, 1, 4) @ toenail_ml.model.design.X[:7].T
    p = -np.expm1(-np.exp(eta) * rng.gamma(lam**-2, lam**2, (4000, 200))[..., None])
    weight = np.where(toenail.severe[:7], p, 1 - p).prod(axis=-1)
    weight /= weight.sum(axis=1, keepdims=True) * 4000
    for fit, tolerance in (toenail_bayes, 0.006), (toenail_ml, 0.01):
        estimate, lower, upper = fit.predict(toenail[:7], kind="cluster").iloc[4]
        assert estimate == pytest.approx((weight * p[..., 4]).sum(), abs=tolerance)
        assert weight[p[..., 4] < lower].sum() == pytest.approx(0.025, abs=tolerance)
        assert weight[p[..., 4] > upper].sum() == pytest.approx(0.025, abs=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("rows", [4, 60])
def test_every_link_against_a_dense_grid(link, rows):
    data = simulated(5, 1200 // rows, rows, link=link)
    fit = mb.Model(FORMULA, data, link=link, random_effect="normal").fit()
    intercept, slope, sigma = fit.params
    new, own = pd.DataFrame({"id": 0, "x": [-30.0, -1.0, 2.0]}), data[data.id == 0]
    for kind, seen in ("marginal", own[:0]), ("cluster", own):
        b, weight, _ = dense_posterior(
            link, intercept + slope * seen.x, seen.y, 1 - seen.y, sigma, 0
        )
        expected = np.exp(log_chances(link, (intercept + slope * new.x).to_numpy()[:, None] + b)[0])
        np.testing.assert_allclose(
            fit.predict(new, kind)["estimate"], expected @ weight, rtol=1e-7, atol=1e-40
        )


@pytest.mark.parametrize("link", LINKS)
def test_the_lattice_matches_exact_integration(link):
    family, eta = Family(link, "glg"), np.linspace(-40, 40, 333)
    thetas = np.array([[0.05, 0.0], [1.0, -1.5], [6.0, 2.0]])
    distributions = Parameters(thetas[:, :0], *thetas.T, ())
    exact = [Marginal(family, distributions[[s]])(eta[None])[0] for s in range(3)]
    np.testing.assert_allclose(
        Marginal(family, distributions)(np.tile(eta, (3, 1))), exact, atol=2e-6
    )


def test_a_history_stands_for_a_new_cluster(toenail, toenail_ml):
    visits = toenail[toenail.patient == 1]
    new = pd.concat([visits.assign(patient=name) for name in (9001, 9002)] + [visits])
    got = toenail_ml.predict(new, "cluster", history=visits.assign(patient=9001)).to_numpy()
    np.testing.assert_allclose(got[:7], got[14:], rtol=1e-9)
    np.testing.assert_allclose(got[7:14], toenail_ml.predict(visits), rtol=1e-9)
    early = toenail_ml.predict(visits, "cluster", history=visits[:2])
    assert (early["estimate"] > got[14:, 0]).all()
    with pytest.raises(mb.DataError, match="No 'patient' in history"):
        toenail_ml.predict(visits, "cluster", history=visits.assign(patient=9001))
    with pytest.raises(mb.DataError, match="lack a covariate"):
        toenail_ml.predict(visits, "cluster", history=visits.assign(month=np.nan))
    with pytest.raises(ValueError, match="only by kind='cluster'"):
        toenail_ml.predict(visits, history=visits)


@pytest.mark.parametrize("kind", ["marginal", "cluster", "zero"])
def test_a_row_does_not_depend_on_the_others(kind):
    data = simulated(6).assign(
        arm=lambda d: np.array(list("cab"))[d.id % 3], z=lambda d: d.index % 7
    )
    fit = mb.Model("y ~ poly(x, 2) + scale(z) + arm + (1 | id)", data, link="logit").fit()
    whole = fit.predict(kind=kind)
    for rows in ([17], [903, 4, 4]):
        pd.testing.assert_frame_equal(fit.predict(data.loc[rows], kind), whole.loc[rows], rtol=1e-8)
    assert fit.predict(data[:0], kind).shape == (0, 3)
    with pytest.raises(mb.DataError, match=r"(?s)'arm'.*'d'|'d'.*'arm'"):
        fit.predict(data.assign(arm="d"), kind)


def test_results_stay_on_the_original_index():
    data = simulated(7).set_axis([5, 5, 2, 9] * 250)
    data.iloc[1, 1] = np.nan
    with pytest.warns(mb.FitWarning, match="x"):
        fit = mb.Model(FORMULA, data).fit()
    tables = [
        fit.predict(),
        fit.predict(data, "cluster"),
        fit.simulate(2),
        fit.residuals().to_frame(),
    ]
    for table in tables:
        assert table.index.equals(data.index)
        assert np.flatnonzero(table.isna().any(axis=1)).tolist() == [1]


def test_a_saturated_prediction_keeps_its_interval():
    data = simulated(8, 12, beta=(0, 0.6))
    fit = mb.Model("y ~ x", data, random_effect="none").fit()
    row = np.array([1.0, 12.0])
    lower = row @ fit.params - stats.norm.ppf(0.975) * np.sqrt(row @ fit.cov_params() @ row)
    got = fit.predict({"x": [12.0]}).iloc[0]
    assert got["estimate"] == 1
    assert np.log(-np.log1p(-got["lower"])) == pytest.approx(lower, abs=0.3)


def test_simulated_rows_share_their_clusters_effect(toenail, toenail_ml):
    theta, n = toenail_ml.params.to_numpy(), 4000
    expected = mb.moments(
        eta=toenail_ml.model.design.X[:10] @ theta[:4], lam=theta[4], groups=toenail.patient[:10]
    )
    draws = toenail_ml.simulate(n, data=toenail[:10], random_seed=1).to_numpy()
    assert np.abs(draws.mean(axis=1) - expected.mean).max() < 4 * 0.5 / np.sqrt(n)
    assert np.abs(np.cov(draws) - expected.covariance).max() < 4 * 0.25 / np.sqrt(n)
    assert toenail_ml.simulate(random_seed=2).equals(toenail_ml.simulate(random_seed=2))


def test_robust_ratios_curves_and_correlations(toenail_ml, toenail_bayes):
    limits = toenail_ml.conf_int("robust")
    ratios = toenail_ml.hazard_ratios(robust=True)
    np.testing.assert_allclose(ratios[["lower", "upper"]], np.exp(limits.loc[ratios.index]))
    curve = toenail_ml.survival(
        {"treatment": [0]}, period="month", periods=[0], kind="zero", robust=True
    )
    expected = np.exp(-np.exp(limits.loc["Intercept", ["upper", "lower"]]))
    np.testing.assert_allclose(curve[["lower", "upper"]].iloc[0], expected, rtol=1e-6)
    rows = {"treatment": [0, 0], "month": [0, 12]}
    plain, robust = (toenail_ml.correlation(rows, robust=r).iloc[0] for r in (False, True))
    assert robust["lower"] < plain["lower"] < plain["upper"] < robust["upper"]
    with pytest.raises(ValueError, match="needs an ML fit"):
        toenail_bayes.hazard_ratios(robust=True)


def test_hazard_ratios_of_a_separated_fit_say_so(toenail):
    data = toenail.assign(rare=toenail.index == toenail["severe"].idxmax())
    with pytest.warns(mb.FitWarning, match="Separation"):
        fit = mb.Model("severe ~ month + rare + (1 | patient)", data).fit()
    with pytest.warns(mb.FitWarning, match="doubtful fit .separation"):
        assert fit.hazard_ratios()["lower"].isna().tolist() == [False, True]


def test_robust_intervals_use_the_sandwich(toenail_ml, toenail_bayes):
    got = toenail_ml.predict({"treatment": [0], "month": [0]}, "zero", robust=True)
    intercept = toenail_ml.conf_int("robust").loc["Intercept"]
    np.testing.assert_allclose(got.iloc[0, 1:], -np.expm1(-np.exp(intercept)), rtol=1e-8)
    plain, robust = (toenail_ml.effects("month", robust=r) for r in (False, True))
    assert (robust["upper"] > plain["upper"]).all()
    with pytest.raises(ValueError, match="needs an ML fit"):
        toenail_bayes.effects(robust=True)


def test_labels_that_differ_only_by_case_are_pointed_out():
    data = simulated(1).assign(id=lambda d: "P" + d.id.astype(str))
    fit = mb.Model(FORMULA, data).fit()
    with pytest.warns(mb.FitWarning, match="'p1 ' in 'id' is taken as a new cluster"):
        fit.predict({"id": ["p1 "], "x": [0.0]}, "cluster")
    with pytest.warns(mb.FitWarning, match="differ only by spaces or case"):
        mb.Model(FORMULA, data.assign(id=data.id.mask(data.index == 0, "p0")))


@pytest.mark.parametrize("kind", ["marginal", "cluster", "zero"])
def test_rows_in_an_empty_cell_are_nan_with_a_warning(kind):
    data = simulated(2).assign(a=lambda d: d.id % 2, b=lambda d: d.index % 2)
    data = data.query("a == 0 or b == 0")
    with pytest.warns(mb.FitWarning, match="aliased"):
        fit = mb.Model("y ~ x + a * b + (1 | id)", data).fit()
    new = pd.DataFrame(
        {"id": 1, "x": [np.nan, 0.5, 0.5, 0.5], "a": [0, 1, 1, 0], "b": [0, 0, 1, 1]}
    )
    new.index = list("pqrs")
    with pytest.warns(mb.FitWarning, match="Rows 'r' are not estimable.*needs 'a:b'"):
        got = fit.predict(new, kind)
    assert got.loc[["p", "r"]].isna().all(axis=None)
    additive = mb.Model("y ~ x + a + b + (1 | id)", data).fit()
    np.testing.assert_allclose(got.loc[["q", "s"]], additive.predict(new.loc[["q", "s"]], kind))
    with pytest.warns(mb.FitWarning, match="cannot estimate the risk in 1 of these rows"):
        assert fit.simulate(data=new)[0].isna().tolist() == [True, False, True, False]


@pytest.mark.slow
def test_a_known_cluster_brings_the_group_in_which_it_is_nested():
    fit = structured_fit("nested")
    new = fit.model.design.frame.iloc[[0, -1]]
    whole = fit.predict(new, "cluster")
    for partial in new.drop(columns="site"), new.assign(site=[None, 7]):
        pd.testing.assert_frame_equal(fit.predict(partial, "cluster"), whole)
    moved = fit.predict(new.assign(site=99), "cluster")
    assert (moved["estimate"] - whole["estimate"]).abs().min() > 0.02


def test_labels_that_cannot_be_used_are_pointed_out():
    data = structured_fit("nested").model.design.frame.assign(seat=lambda d: d.id % 6)
    fit = mb.Model("y ~ t + (1 | site/seat)", data).fit()
    with pytest.raises(mb.DataError, match="have 'seat' but no column 'site'"):
        fit.predict({"t": [0.0], "seat": [1]}, "cluster")
    with pytest.warns(mb.FitWarning, match="no column 'site', 'seat'"):
        got = fit.predict({"t": [0.0], "Site": [1]}, "cluster")
    pd.testing.assert_frame_equal(got, fit.predict({"t": [0.0]}))
