"""Bayesian fits from given draws, for the tests of what is done with a posterior."""

import numpy as np
import xarray as xr

import bayes_mberglg as mb
from bayes_mberglg import compat
from bayes_mberglg.inference.bayes import pointwise
from bayes_mberglg.inference.bayes.posterior import observed_name


def normal_posterior(model, mean, cov, draws=200):
    """A fit of one intercept whose two chains are independent normal draws."""
    thetas = np.random.default_rng(0).multivariate_normal(mean, cov, (2, draws), method="cholesky")
    design, lead = model.design, ("chain", "draw")
    p, name = len(design.terms), observed_name(design)
    variables = {"beta": ((*lead, "term"), thetas[..., :p])}
    variables |= {
        n: (lead, abs(thetas[..., p + k])) for k, n in enumerate(model.family.intercept_names)
    }
    coords = {"chain": [0, 1], "draw": np.arange(draws), "term": list(design.terms)}
    posterior = xr.Dataset(variables, coords)
    groups = {
        "posterior": posterior,
        "sample_stats": xr.Dataset({"diverging": (lead, np.zeros((2, draws), dtype=bool))}),
        "log_likelihood": pointwise.log_likelihood(design, model.family, posterior, name),
        "observed_data": xr.Dataset({name: ("row", design.y.astype(int))}),
    }
    return mb.BayesFit(model, compat.from_groups(groups), False, {}, ())
