"""A smooth trend in time for each arm of the toenail trial, by a Gaussian process.

PyMC's HSGP approximates each curve by 12 basis functions. The patients' effects are integrated out.
"""

import arviz as az
import numpy as np
import pymc as pm

import bayes_mberglg as mb

MONTHS = np.arange(0.0, 13.0, 3.0)


def build(data):
    """A line for each arm, plus a curve of its own. The two curves are equally wiggly."""
    arm = data["treatment"].to_numpy()
    # The curves are also evaluated at MONTHS, to be reported.
    years = np.r_[data["actual_month"], MONTHS] / 12
    coords = {"arm": ["itraconazole", "terbinafine"], "month": MONTHS, "basis": range(12)}
    with pm.Model(coords=coords) as model:
        start = pm.Normal("start", 0, 2.5, dims="arm")
        slope = pm.Normal("slope", 0, 5, dims="arm")
        height = pm.HalfNormal("height", 2)
        length = pm.LogNormal("length", np.log(0.5), 0.3)
        process = pm.gp.HSGP(m=[12], c=2.0, cov_func=height**2 * pm.gp.cov.Matern52(1, length))
        basis, scales = process.prior_linearized(years[:, None])
        weights = pm.Normal("weights", dims=("basis", "arm"))
        curves = start + slope * years[:, None] + basis @ (scales[:, None] * weights)
        pm.Deterministic("log_odds", curves[len(data) :], dims=("month", "arm"))
        sigma = pm.HalfNormal("sigma", 2.5)
        eta = curves[np.arange(len(data)), arm]
        mb.ClusteredBinomial(
            "severe", eta=eta, sigma=sigma, groups=data["patient"], observed=data["severe"]
        )
    return model


if __name__ == "__main__":
    with build(mb.datasets.load("toenail")):
        idata = pm.sample(chains=4, nuts_sampler="nutpie", target_accept=0.95, random_seed=1)
    print(az.summary(idata, var_names=["log_odds", "height", "sigma"]))
