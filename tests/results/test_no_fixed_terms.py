"""A model whose only parameters are those of its random effects."""

import numpy as np
import pytest

import bayes_mberglg as mb
from bayes_mberglg.compat import pm
from tests.samples import simulated


@pytest.fixture(scope="module")
def model():
    return mb.Model("y ~ 0 + (1 | id)", simulated(1, 60, beta=(0, 0)))


@pytest.fixture(scope="module", params=["ml", pytest.param("bayes", marks=pytest.mark.slow)])
def fit(request, model):
    if request.param == "ml":
        return model.fit()
    priors = {"lambda": pm.HalfNormal.dist(100)}  # flat wherever the likelihood counts
    return model.sample(priors=priors, random_seed=1, progressbar=False)


def test_lambda_is_that_of_the_likelihood_on_a_grid(fit, model):
    lam, y = np.linspace(0.2, 2.5, 461), model.design.y.reshape(60, 5)
    llf = np.array([mb.logpmf(y, eta=np.zeros(y.shape), lam=value).sum() for value in lam])
    if isinstance(fit, mb.MLFit):
        assert fit.params.to_dict() == pytest.approx({"lambda": lam[llf.argmax()]}, abs=0.005)
    else:
        row = fit.summary().table.loc["lambda"]
        expected = np.average(lam, weights=np.exp(llf - llf.max()))
        assert row["mean"] == pytest.approx(expected, abs=4 * row["sd"] / row["ess_bulk"] ** 0.5)


def test_the_checks_pass_and_expect_the_closed_form(fit):
    table, lam = fit.check(random_seed=1), fit.params["lambda"]
    assert not table["flagged"].any()
    none = (1 + 5 * lam**2) ** -(lam**-2)
    assert table.loc["all-zero clusters", "expected"] == pytest.approx(none, abs=0.01)


@pytest.mark.slow
def test_the_table_and_the_report_show_lambda_alone(fit, tmp_path):
    text = str(mb.table(fit))
    assert f"{fit.params['lambda']:.2f} (" in text and "Fixed effects" not in text
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert f"{fit.params['lambda']:.3f}" in page and "spread of totals" in page.lower()
