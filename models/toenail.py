"""The MBerGLG model for the toenail trial, in plain PyMC. Run it, or copy it and change it."""

import arviz as az
import numpy as np
import pymc as pm

import bayes_mberglg as mb


def build(data):
    """Severe infection by treatment and month, with each patient's effect integrated out."""
    terms = ["Intercept", "treatment", "month", "treatment:month"]
    X = np.column_stack(
        [np.ones(len(data)), data["treatment"], data["month"], data["treatment"] * data["month"]]
    )
    with pm.Model(coords={"term": terms}) as model:
        beta = pm.Normal("beta", 0, 2.5, dims="term")
        lam = pm.HalfNormal("lambda", 2.5)
        mb.MBerGLG("severe", eta=X @ beta, lam=lam, groups=data["patient"], observed=data["severe"])
    return model


if __name__ == "__main__":
    with build(mb.datasets.load("toenail")):
        idata = pm.sample(chains=4, nuts_sampler="nutpie", random_seed=1)
    print(az.summary(idata, var_names=["beta", "lambda"]))
