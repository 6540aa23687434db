"""Posteriors pool by stacking their draws."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_mberglg as mb
from bayes_mberglg.compat import groups
from tests.imputed import completed, fits_of
from tests.posteriors import normal_posterior
from tests.surveys import LOGIT

pytestmark = pytest.mark.stack


@pytest.fixture(scope="module")
def posteriors():
    return [normal_posterior(f.model, f.params, f.cov_params() / 25, 100) for f in fits_of()]


def test_estimates_and_means_come_from_all_the_draws(posteriors):
    fit = mb.pool(iter(posteriors))
    beta = np.vstack([groups(own.idata)["posterior"]["beta"].values for own in posteriors])
    assert_allclose(groups(fit.idata)["posterior"]["beta"], beta)
    beta = beta.reshape(-1, 3)
    assert_allclose([fit.params[:3], fit.bse[:3]], [beta.mean(axis=0), beta.std(axis=0, ddof=1)])
    assert_allclose(fit.conf_int()[:3].T, np.quantile(beta, [0.025, 0.975], axis=0))
    assert fit.hypothesis("x > girl").probability.item() == np.mean(beta[:, 1] > beta[:, 2])
    risks = np.concatenate([own.predict_draws().mean("row").values.ravel() for own in posteriors])
    expected = risks.mean(), risks.std(ddof=1), *np.quantile(risks, [0.025, 0.975])
    assert_allclose(fit.means().iloc[0], expected, 1e-5)
    for name in "contrasts", "means":
        each = [getattr(own, name)("girl").estimate for own in posteriors]
        assert_allclose(getattr(fit, name)("girl").estimate, np.mean(each, axis=0))


def test_chains_of_different_imputations_may_differ(posteriors):
    fit = mb.pool(posteriors)
    assert fit.bse["x"] > 1.3 * posteriors[0].bse["x"]
    worst = np.max([own.summary().table["r_hat"] for own in posteriors], axis=0)
    assert_allclose(fit.summary().table["r_hat"], worst)
    assert "by stacking the draws" in " ".join(str(mb.table(fit)).split())


def test_saving(posteriors, tmp_path):
    fit = mb.pool(posteriors)
    fit.save(tmp_path / "pooled.nc")
    again = mb.load(tmp_path / "pooled.nc")
    assert str(again) == str(fit)
    assert again.effects().equals(fit.effects())


def test_what_is_refused(posteriors):
    first = fits_of()[0]
    with pytest.raises(mb.DataError, match=r"their method.*'nuts'.*'ml'"):
        mb.pool([posteriors[0], first])
    with pytest.raises(mb.DataError, match=r"number of draws.*100.*50"):
        mb.pool(
            [posteriors[0], normal_posterior(first.model, first.params, first.cov_params(), 50)]
        )
    for name in "loo", "log_evidence", "posterior_predictive", "predict_draws":
        with pytest.raises(mb.DataError, match="one completed data set"):
            getattr(mb.pool(posteriors), name)()


@pytest.mark.slow
def test_sampled_fits_with_slopes_and_runs_that_are_too_short():
    options = {"chains": 2, "random_seed": 1, "progressbar": False}
    models = [mb.Model("y ~ x + girl + (x | school)", data, **LOGIT) for data in completed(2)]
    fits = [model.sample(draws=2000, **options) for model in models]
    found = [each.means("region", kind="cluster").estimate for each in (mb.pool(fits), *fits)]
    assert_allclose(found[0], np.mean(found[1:], axis=0))
    with pytest.warns(mb.FitWarning):
        fits = [model.sample(draws=20, **options) for model in models]
    with pytest.warns(mb.FitWarning, match="not converge for imputations 1, 2 "):
        fit = mb.pool(fits)
    assert not fit.converged
