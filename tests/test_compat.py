import numpy as np
import pytest
import xarray as xr
from scipy import special, stats

from bayes_mberglg import compat

pytestmark = pytest.mark.stack
Y = np.array([-1.0, 0.2, 0.4, 1.5, 0.9, -0.3, 0.0, 0.7])


@pytest.fixture
def idata():
    """Exact draws of a normal mean under a flat prior."""
    mean = np.random.default_rng(1).normal(Y.mean(), len(Y) ** -0.5, (4, 2000))
    pointwise = ("chain", "draw", "cluster"), stats.norm.logpdf(Y, mean[..., None])
    coords = {"chain": range(4), "draw": range(2000)}
    return compat.from_groups(
        {
            "posterior": xr.Dataset({"mean": (("chain", "draw"), mean)}, coords),
            "log_likelihood": xr.Dataset({"y": pointwise}, coords),
        }
    )


def test_loo_and_its_weights_match_the_closed_form(idata):
    others = (Y.sum() - Y) / 7
    exact = stats.norm.logpdf(Y, others, np.sqrt(8 / 7))
    fields = compat.loo_fields(compat.loo(idata))
    np.testing.assert_allclose(fields.pointwise, exact, atol=0.02)
    assert fields.elpd == pytest.approx(fields.pointwise.sum())
    pointwise = compat.groups(idata)["log_likelihood"]["y"].values.reshape(-1, 8)
    weights, k = compat.psis_log_weights(pointwise)
    np.testing.assert_allclose(special.logsumexp(weights + pointwise, axis=0), exact, atol=0.02)
    assert k.max() < fields.good_k


def test_set_group_adds_and_replaces(idata):
    for value in (1, 2):
        compat.set_group(idata, "extra", xr.Dataset({f"v{value}": value}))
    assert set(compat.groups(idata)) == {"posterior", "log_likelihood", "extra"}
    assert list(compat.groups(idata)["extra"]) == ["v2"]


def test_convergence_of_independent_draws(idata):
    row = compat.convergence_table(idata, ["mean"]).loc["mean"]
    assert row["ess_bulk"] == pytest.approx(8000, rel=0.1)
    assert row["mcse"] == pytest.approx((8 * 8000) ** -0.5, rel=0.1)
    assert row["r_hat"] < 1.005
