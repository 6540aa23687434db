import numpy as np
import pytest

import bayes_mberglg as mb
from bayes_mberglg import compat

QUIET = {"random_seed": 1, "progressbar": False}


def assert_agree(latent, marginal):
    """Parameters, cluster effects and LOO, each within its Monte Carlo error."""
    names = ["beta", *latent.family.law_names]
    errors = [compat.convergence_table(fit.idata, names)["mcse"] for fit in (latent, marginal)]
    assert (np.abs(latent.params - marginal.params) < 4 * np.hypot(*errors)).all()

    sampled, exact = latent.random_effects(), marginal.random_effects()
    error = compat.convergence_table(latent.idata, ["b"])["mcse"].to_numpy()
    # The marginal fit averages exact conditional means, over some hundreds of its draws.
    error = np.hypot(error, exact["sd"] / np.sqrt(1000))
    assert list(compat.groups(latent.idata)["posterior"]["cluster"]) == list(exact.index)
    assert (np.abs(sampled["estimate"] - exact["estimate"]) < 4.5 * error).all()
    assert np.median(sampled["sd"] / exact["sd"]) == pytest.approx(1, abs=0.05)

    # The sum of the log-likelihoods has a variance of about k / 2, and so sets LOO's error.
    first, second = (compat.loo_fields(compat.loo(fit.idata)) for fit in (latent, marginal))
    ess = compat.convergence_table(latent.idata, names)["ess_bulk"].min()
    assert abs(first.elpd - second.elpd) < 4 * np.sqrt(4 * first.p / ess)


@pytest.mark.slow
@pytest.mark.long
def test_toenail(toenail_model, toenail_bayes):
    assert_agree(toenail_model.sample(latent=True, **QUIET), toenail_bayes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "law"),
    [
        pytest.param("cloglog", "loggamma", marks=pytest.mark.long),
        ("logit", "normal"),
        pytest.param("probit", "glg", marks=pytest.mark.long),
    ],
)
def test_counts_with_weights_and_an_offset(link, law):
    data = mb.datasets.load("cbpp")
    data = data.assign(
        w=1 + data["herd"] % 2, o=data["size"] / 50, herd="h" + data["herd"].astype(str)
    )
    formula = "incidence ~ period + offset(o) + (1 | herd)"
    model = mb.Model(formula, data, link=link, random_effect=law, trials="size", weights="w")
    options = {"target_accept": 0.95, **QUIET}
    assert_agree(model.sample(latent=True, **options), model.sample(**options))
