import pickle
import tracemalloc

import numpy as np
import pytest
import xarray as xr

import bayes_mberglg as mb
from bayes_mberglg import compat
from bayes_mberglg.inference.bayes import pointwise
from tests.samples import FORMULA, simulated

pytestmark = pytest.mark.stack


def with_posterior(model, posterior, **options):
    group = pointwise.log_likelihood(model.design, model.family, posterior, "y", **options)
    idata = compat.from_groups({"posterior": posterior, "log_likelihood": group})
    return mb.BayesFit(model, idata, False, {}, ())


def made_up(chains, draws):
    rng = np.random.default_rng(0)
    variables = {
        "beta": (("chain", "draw", "term"), rng.normal([0, 0.7], 0.1, (chains, draws, 2))),
        "lambda": (("chain", "draw"), rng.normal(1, 0.1, (chains, draws))),
    }
    coords = {"chain": range(chains), "draw": range(draws), "term": ["Intercept", "x"]}
    return xr.Dataset(variables, coords)


def test_a_large_array_is_neither_held_nor_saved_but_can_be_read(tmp_path):
    data = simulated(1, clusters=20_000, rows=2)
    model, posterior = mb.Model(FORMULA, data), made_up(4, 1000)
    tracemalloc.start()
    with_posterior(model, posterior).save(tmp_path / "fit.nc")
    array = mb.load(tmp_path / "fit.nc").idata.log_likelihood["y"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert array.nbytes == 640_000_000
    assert max(peak, (tmp_path / "fit.nc").stat().st_size) < array.nbytes / 20
    one = posterior.isel(chain=2, draw=17)
    eta, lam = model.design.X @ one["beta"].values, float(one["lambda"])
    expected = mb.logpmf(data["y"], eta=eta, lam=lam, groups=data["id"])
    np.testing.assert_allclose(array[2, 17], expected)
    np.testing.assert_allclose(array.isel(cluster=[9, 4, 9]).values[2, 17], expected[[9, 4, 9]])


def test_loo_computes_each_entry_of_a_large_array_once(monkeypatch):
    monkeypatch.setattr(pointwise, "MOST_CELLS", 0)
    monkeypatch.setattr(compat, "_LOO_CELLS", 1_000)
    compute, computed = pointwise._OfClusters.__call__, []

    def counting(array, draws, clusters):
        computed.append(len(draws) * len(clusters))
        return compute(array, draws, clusters)

    monkeypatch.setattr(pointwise._OfClusters, "__call__", counting)
    fit = with_posterior(mb.Model(FORMULA, simulated(1, clusters=30)), made_up(2, 60))
    compat.loo(fit.idata)
    assert sum(computed) == 2 * 60 * 30


@pytest.mark.parametrize("most", [0, pointwise.MOST_CELLS])
def test_a_lazy_array_behaves_like_a_plain_one(most, monkeypatch, tmp_path):
    model, posterior = mb.Model(FORMULA, simulated(1, clusters=30)), made_up(2, 60)
    plain = with_posterior(model, posterior)
    monkeypatch.setattr(pointwise, "MOST_CELLS", most)
    lazy = with_posterior(model, posterior, lazy=True)
    for use in [
        lambda a: a[1, 5, 7],
        lambda a: a[:, ::-7, :0],
        lambda a: a.sel(cluster=3),
        lambda a: a.isel(
            cluster=xr.DataArray([1, 2], dims="k"), draw=xr.DataArray([4, 0], dims="k")
        ),
        lambda a: a.transpose("cluster", ...)[2:5],
        lambda a: pickle.loads(pickle.dumps(a)).stack(sample=("chain", "draw")),
        lambda a: a.copy().sum("cluster"),
    ]:
        xr.testing.assert_allclose(*(use(fit.idata.log_likelihood["y"]) for fit in (lazy, plain)))
    expected, got = (compat.loo_fields(compat.loo(fit.idata)).elpd for fit in (plain, lazy))
    assert got == pytest.approx(expected)

    lazy.idata.log_likelihood.load()
    lazy.save(tmp_path / "fit.nc")
    with xr.open_dataset(tmp_path / "fit.nc", group="log_likelihood", engine="h5netcdf") as saved:
        np.testing.assert_allclose(saved["y"], plain.idata.log_likelihood["y"])
