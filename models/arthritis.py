"""The MBerGLG model for the arthritis trial, in plain PyMC.

The data are not bundled. Fetch them once with `mb.datasets.load("arthritis", download=True)`.
"""

import arviz as az
import numpy as np
import pymc as pm

import bayes_mberglg as mb

COVARIATES = ["Sex", "Age", "Treatment", "Time"]


def build(data):
    """A good self-assessment by four covariates, with each patient's effect integrated out."""
    X = np.column_stack([np.ones(len(data)), data[COVARIATES]])
    with pm.Model(coords={"term": ["Intercept", *COVARIATES]}) as model:
        beta = pm.Normal("beta", 0, 2.5, dims="term")
        lam = pm.HalfNormal("lambda", 2.5)
        mb.MBerGLG("y", eta=X @ beta, lam=lam, groups=data["Ind"], observed=data["y"])
    return model


if __name__ == "__main__":
    with build(mb.datasets.load("arthritis")):
        idata = pm.sample(chains=4, nuts_sampler="nutpie", target_accept=0.9, random_seed=1)
    print(az.summary(idata, var_names=["beta", "lambda"]))
