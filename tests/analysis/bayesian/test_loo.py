"""What leaving out a cluster takes with it, and what weights cost."""

import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayes_mberglg as mb
from bayes_mberglg import compat
from tests.posteriors import normal_posterior
from tests.samples import FORMULA, matched_pairs

# The runs are short.
pytestmark = [pytest.mark.stack, pytest.mark.filterwarnings("ignore::bayes_mberglg.FitWarning")]
SITES = "cbind(k, n - k) ~ temp + rain + (1 | site) + (1 | year) + (1 | obs)"


@pytest.fixture(scope="module")
def sites():
    data = pd.read_csv(Path(__file__).parents[2] / "faults" / "site-year.csv")
    model = mb.Model(SITES, data, link="logit", random_effect="normal", cluster="site")
    options = {"random_seed": 1, "progressbar": False, "compute_convergence_checks": False}
    return model.sample(chains=1, draws=150, tune=150, **options)


def test_a_site_takes_the_effects_nested_in_it(sites):
    groups, design = compat.groups(sites.idata), sites.model.design
    draw = groups["posterior"].isel(chain=0, draw=7)
    z, weights = np.polynomial.hermite_e.hermegauss(150)
    weights /= weights.sum()
    eta = design.X @ draw["beta"].values + draw["u_year"].values[design.groupings[1].codes]
    effects = np.add.outer(float(draw["sigma"]) * z, float(draw["sd(Intercept | obs)"]) * z)
    (found,) = groups["log_likelihood"].isel(chain=0, draw=7).data_vars.values()
    for site in 0, 11:
        rows = design.cluster == site
        p, y, n = special.expit(eta[rows] + effects[..., None]), design.y[rows], design.trials[rows]
        given_site = np.einsum("sor,o->sr", p**y * (1 - p) ** (n - y), weights).prod(axis=1)
        # Alone, a site has one row in each year, and the years must not pass for nested.
        assert found.isel(cluster=[site]).item() == pytest.approx(
            np.log(weights @ given_site), abs=2e-3
        )
    result = sites.loo()
    assert compat.loo_fields(result).elpd == pytest.approx(-5370, abs=4)
    assert "those of obs integrated out. The effects of year are held" in " ".join(
        repr(result).split()
    )


def test_values_that_an_earlier_release_saved_are_computed_again(sites):
    groups = compat.groups(sites.idata)
    (name,) = groups["log_likelihood"].data_vars
    right = groups["log_likelihood"][name]
    stale = groups["log_likelihood"].assign({name: (right.dims, np.zeros(right.shape))})
    idata = compat.from_groups(groups | {"log_likelihood": stale})
    again = compat.groups(mb.BayesFit(sites.model, idata, False, {}, ()).idata)["log_likelihood"]
    np.testing.assert_allclose(again[name][0, 0], right[0, 0], atol=1e-3)


def weighted(times):
    model = mb.Model(FORMULA, matched_pairs().assign(n=lambda d: times * d.n), weights="n")
    fit = model.fit()
    return normal_posterior(model, fit.params, fit.cov_params())


def test_weights_give_the_loo_of_copies():
    fit = weighted(1)
    groups = compat.groups(fit.idata)
    copies = groups["log_likelihood"].isel(cluster=np.repeat(range(4), [42, 8, 18, 32]))
    whole = compat.from_groups(
        groups | {"log_likelihood": copies.assign_coords(cluster=range(100))}
    )
    found, expected = compat.loo_fields(fit.loo()), compat.loo_fields(compat.loo(whole))
    for name, value in vars(expected).items():
        np.testing.assert_allclose(getattr(found, name), value, rtol=1e-9, err_msg=name)


def test_large_weights_cost_no_memory_for_each_draw_and_huge_ones_are_refused():
    weighted(1).loo()  # whatever is imported on first use
    fit = weighted(300)
    tracemalloc.start()
    fit.loo()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 30_000 * 400 / 10
    with pytest.raises(mb.DataError, match=r"100,000,000 clusters.*limit is 5,000,000"):
        weighted(10**6).loo()


def test_slopes_for_very_many_copies_are_refused():
    model = mb.Model("y ~ x + (1 + x | id)", matched_pairs().assign(n=10**9), weights="n")
    with pytest.raises(mb.DataError, match=r"4,000,000,000 clusters.*Use fit\(\)"):
        model.sample()
