import numpy as np
import pytest
from scipy import optimize, stats

import bayes_mberglg as mb
from tests.oracles import central_difference
from tests.samples import FORMULA, simulated

DROP = stats.chi2.ppf(0.95, 1) / 2


def test_a_coefficients_limits_match_refits_with_an_offset(toenail, toenail_ml):
    for limit in toenail_ml.conf_int("profile").loc["treatment:month"]:
        data = toenail.assign(fixed=limit * toenail.treatment * toenail.month)
        held = mb.Model("severe ~ treatment + month + offset(fixed) + (1 | patient)", data).fit()
        assert toenail_ml.llf - held.llf == pytest.approx(DROP, abs=1e-4)


def test_lambdas_limits_match_a_direct_search():
    data = simulated(1, 80)
    fit = mb.Model(FORMULA, data).fit()
    for lam in fit.conf_int("profile").loc["lambda"]:

        def loss(b, lam=lam):
            return -mb.logpmf(data.y, eta=b[0] + b[1] * data.x, lam=lam, groups=data.id).sum()

        assert fit.llf + optimize.minimize(loss, [0, 0]).fun == pytest.approx(DROP, abs=1e-4)


def test_a_weak_effect_has_an_interval_from_zero():
    fit = mb.Model(FORMULA, simulated(3, 40, lam=0.3)).fit()
    lower, upper = fit.conf_int("profile").loc["lambda"]
    assert lower == 0 < fit.params["lambda"] < upper
    curve = fit.profile("lambda")
    assert curve.index[0] == 0
    assert fit.llf - 0.02 < curve.max() <= fit.llf + 1e-8


def test_the_shapes_profile_passes_through_the_normal_fit(toenail, toenail_ml, reference_fits):
    fit = mb.Model(toenail_ml.model.formula, toenail, random_effect="glg").fit()
    normal = reference_fits["other_random_effects"]["toenail"][1]
    assert fit.profile("lambda", [0.0]).item() == pytest.approx(normal["llf"], abs=1e-4)


def test_the_sandwich_matches_numerical_scores(toenail, toenail_ml):
    X = toenail_ml.model.design.X

    def clusters(theta):
        return mb.logpmf(toenail.severe, eta=X @ theta[:4], lam=theta[4], groups=toenail.patient)

    scores = central_difference(clusters, toenail_ml.params.to_numpy())
    bread = toenail_ml.cov_params().to_numpy()
    expected = 294 / 293 * bread @ scores @ scores.T @ bread
    np.testing.assert_allclose(toenail_ml.cov_params(robust=True), expected, rtol=1e-4, atol=2e-6)


def test_wald_output(toenail_ml):
    fit = toenail_ml
    expected = np.transpose(stats.norm.interval(0.9, fit.params, fit.bse))
    np.testing.assert_allclose(fit.conf_int(level=0.9), expected)
    np.testing.assert_allclose(fit.conf_int(alpha=0.1), expected)
    np.testing.assert_allclose(fit.pvalues, stats.chi2.sf((fit.params / fit.bse) ** 2, 1))
    np.testing.assert_allclose(fit.hazard_ratios(level=0.9).iloc[:, 1:], np.exp(expected[1:4]))
    assert fit.bic == pytest.approx(fit.aic + 5 * (np.log(1908) - 2))
    with pytest.raises(ValueError, match="between 0 and 1"):
        fit.conf_int(level=95)


def test_with_few_clusters_the_advice_is_not_another_short_interval():
    fit = mb.Model("incidence ~ period + (1 | herd)", mb.datasets.load("cbpp"), trials="size").fit()
    with pytest.warns(mb.FitWarning, match=r"only 15 clusters.*too short as well.*'reml'.*sample"):
        fit.conf_int("robust")
