"""Which of 15 covariates predict immunisation? A horseshoe prior shrinks the others towards 0.

It is the regularised horseshoe of Piironen and Vehtari (2017). The communities' effects are
integrated out.
"""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import bayes_mberglg as mb

COVARIATES = ["kid2p", "mom25p", "ord", "ethn", "momEd", "husEd", "momWork", "rural", "pcInd81"]
EXPECTED = 3  # a guess at how many coefficients are far from 0
SLAB = 1.0  # about the largest that those can be, per standard deviation of the covariate


def build(data):
    """The coefficients are for standardised covariates."""
    X = pd.get_dummies(data[COVARIATES], drop_first=True).astype(float)
    X = (X - X.mean()) / X.std()
    rows, columns = X.shape
    with pm.Model(coords={"term": X.columns}) as model:
        intercept = pm.Normal("intercept", 0, 2.5)
        tau = pm.HalfCauchy("tau", EXPECTED / (columns - EXPECTED) * 2 / np.sqrt(rows))
        local = pm.HalfCauchy("local", 1, dims="term")
        scale = SLAB * tau * local / pm.math.sqrt(SLAB**2 + (tau * local) ** 2)
        beta = pm.Deterministic("beta", scale * pm.Normal("z", dims="term"), dims="term")
        sigma = pm.HalfNormal("sigma", 2.5)
        eta = intercept + X.to_numpy() @ beta
        immunised = np.asarray(data["immun"] == "Y")
        mb.ClusteredBinomial("immun", eta=eta, sigma=sigma, groups=data["comm"], observed=immunised)
    return model


if __name__ == "__main__":
    with build(mb.datasets.load("immunisation")):
        idata = pm.sample(chains=4, nuts_sampler="nutpie", target_accept=0.99, random_seed=1)
    print(az.summary(idata, var_names=["beta", "tau", "sigma"]))
