from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import bayes_mberglg as mb
from bayes_mberglg import compat
from bayes_mberglg.analysis.checks import predictive
from bayes_mberglg.compat import az

pytestmark = pytest.mark.stack
matplotlib.use("agg")


def fresh(fit, draws=100, design=None):
    """A short copy, so that the session's fit keeps its groups."""
    groups = compat.groups(fit.idata).items()
    cut = {name: d.isel(draw=slice(draws), missing_dims="ignore") for name, d in groups}
    model = fit.model if design is None else mb.Model._from_design(design, fit.family)
    return mb.BayesFit(model, compat.from_groups(cut), fit.latent, fit.priors, ())


@pytest.fixture(scope="module")
def fit(toenail_bayes):
    fit = fresh(toenail_bayes)
    assert fit.posterior_predictive(random_seed=0) is fit.idata
    return fit


def test_rows_and_totals_agree_with_each_other_and_with_predict(fit, toenail):
    groups = compat.groups(fit.idata)
    observed, replicated = groups["observed_data"], groups["posterior_predictive"]
    totals = toenail.groupby("patient")["severe"].sum()
    assert observed["severe_total"].to_series().to_dict() == totals.to_dict()
    rows = replicated["severe"].values.reshape(400, -1)
    own = (toenail["patient"] == totals.index[5]).to_numpy()
    np.testing.assert_array_equal(
        rows[:, own].sum(1), replicated["severe_total"][..., 5].values.ravel()
    )
    error = rows.mean(axis=1).std() / 20
    assert rows.mean() == pytest.approx(fit.predict()["estimate"].mean(), abs=4 * error)


@pytest.mark.filterwarnings("ignore::UserWarning")  # ArviZ remarks on any discrete variable
def test_arviz_plots_and_loo_pit(fit):
    if compat.LEGACY:
        pit = az.loo_pit(fit.idata, y="severe_total")
        az.plot_ppc(fit.idata, num_pp_samples=5)
        az.plot_loo_pit(fit.idata, y="severe_total")
    else:
        pit = az.loo_pit(fit.idata, var_names="severe_total")["severe_total"].values
        az.plot_ppc_rootogram(fit.idata, var_names="severe_total", backend="matplotlib")
        az.plot_ppc_tstat(fit.idata, var_names="severe", t_stat="mean", backend="matplotlib")
        az.plot_loo_pit(fit.idata, var_names="severe_total", backend="matplotlib")
    assert pit.shape == (294,) and abs(pit.mean() - 0.5) < 0.15
    assert len(pyplot.get_fignums()) >= 2
    pyplot.close("all")


def test_loo_save_and_a_second_call_still_work(fit, toenail_bayes, tmp_path):
    before = compat.loo_fields(fresh(toenail_bayes).loo()).elpd
    fit.save(tmp_path / "fit.nc")
    again = mb.load(tmp_path / "fit.nc")
    first = compat.groups(again.idata)["posterior_predictive"]
    assert compat.loo_fields(again.loo()).elpd == pytest.approx(before)
    assert compat.loo_fields(compat.loo(again.idata)).elpd == pytest.approx(before)
    again.posterior_predictive(random_seed=0)
    assert compat.groups(again.idata)["posterior_predictive"].equals(first)
    assert again.influence().equals(fit.influence())


def test_rows_are_dropped_when_too_large(toenail_bayes, monkeypatch):
    monkeypatch.setattr(predictive, "_MOST_CELLS", 1_000)
    fit = fresh(toenail_bayes, 5)
    with pytest.warns(mb.FitWarning, match="rows=True"):
        assert list(fit.posterior_predictive().posterior_predictive.data_vars) == ["severe_total"]
    assert "severe" in fit.posterior_predictive(rows=True).posterior_predictive.data_vars


def test_weights_are_written_out_in_a_new_container(toenail_bayes):
    design = replace(toenail_bayes.model.design, weights=np.full(294, 2.0))
    fit = fresh(toenail_bayes, 5, design)
    groups = compat.groups(fit.posterior_predictive(random_seed=0))
    assert "posterior_predictive" not in compat.groups(fit.idata)
    assert groups["log_likelihood"].sizes["cluster"] == 588
    assert groups["observed_data"]["severe_total"].sum() == 2 * design.y.sum()
    totals = groups["posterior_predictive"]["severe_total"].values
    assert (totals[..., ::2] != totals[..., 1::2]).any()


def test_an_ml_fit_is_refused(toenail_ml):
    with pytest.raises(mb.DataError, match="no posterior"):
        toenail_ml.posterior_predictive()
