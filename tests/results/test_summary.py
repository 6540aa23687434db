import pytest

import bayes_mberglg as mb
from tests.samples import simulated


def test_the_ml_summary_states_the_model_and_its_estimates(toenail_ml):
    text = str(toenail_ml.summary())
    for part in ("severe = 1", "1,908 outcomes in 294 clusters", "AIC 1238.87", "hazard ratio"):
        assert part in text
    assert "Warning" not in text
    assert max(map(len, text.splitlines())) <= 100
    assert repr(toenail_ml) == text
    table = toenail_ml.summary().table
    assert table.loc["phi", "estimate"] == pytest.approx(2.494789**-2, rel=1e-5)
    assert table.loc["month", "hazard ratio"] == pytest.approx(0.748108, rel=1e-5)


def test_the_bayesian_summary_states_priors_and_diagnostics(toenail_bayes):
    text = str(toenail_bayes.summary())
    for part in ("NUTS", "0 divergences", "HalfNormal", "r_hat", "treatment:month"):
        assert part in text
    assert toenail_bayes.converged


def test_users_text_stays_text_in_a_notebook():
    data = simulated(1).assign(arm=lambda d: d.id.mod(2).map({0: "<a>", 1: "<script>"}))
    html = mb.Model("y ~ arm + (1 | id)", data).fit()._repr_html_()
    assert "&lt;script&gt;" in html
    assert "<script>" not in html


def test_hazard_ratios_need_the_cloglog_link():
    fit = mb.Model("y ~ x + (1 | id)", simulated(1), link="logit").fit()
    assert "odds ratio" in fit.summary().table
    with pytest.raises(mb.DataError, match="is an odds ratio"):
        fit.hazard_ratios()


def test_credible_intervals_hold_their_share_of_the_draws(toenail_bayes):
    lower, upper = toenail_bayes.conf_int(level=0.8).loc["lambda"]
    draws = toenail_bayes.idata.posterior["lambda"].values
    assert ((draws < lower).mean(), (draws > upper).mean()) == pytest.approx((0.1, 0.1), abs=0.002)
