"""The model of toenail.py with each patient's GLG effect sampled instead of integrated out.

The posterior is the same, and takes far longer to explore. This is the form to start from when
the effect must enter the model in another way.
"""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import bayes_mberglg as mb


def cloglog_logp(value, eta):
    """The Bernoulli log-probability on the log scale, where 1 - exp(-hazard) cannot round to 1."""
    hazard = pm.math.exp(eta)
    return pm.math.switch(value, pm.math.log1mexp(-hazard), -hazard)


def build(data):
    """Severe infection by treatment and month, with a non-centred effect for each patient."""
    terms = ["Intercept", "treatment", "month", "treatment:month"]
    X = np.column_stack(
        [np.ones(len(data)), data["treatment"], data["month"], data["treatment"] * data["month"]]
    )
    codes, patients = pd.factorize(data["patient"], sort=True)
    with pm.Model(coords={"term": terms, "patient": patients}) as model:
        # Normal(0, 2.5) as before, but a random start of 1 per month would strand a chain.
        size = np.abs(X).max(axis=0)
        scaled = pm.Normal("scaled_beta", 0, 2.5 * size, dims="term")
        beta = pm.Deterministic("beta", scaled / size, dims="term")
        lam = pm.HalfNormal("lambda", 2.5)
        z = mb.GLG("z", mu=0, sigma=1, lam=lam, dims="patient")
        b = pm.Deterministic("b", lam * z, dims="patient")
        pm.CustomDist("severe", X @ beta + b[codes], logp=cloglog_logp, observed=data["severe"])
    return model


if __name__ == "__main__":
    with build(mb.datasets.load("toenail")):
        # The effects' density ends in a steep wall, which needs short steps.
        idata = pm.sample(2000, chains=4, nuts_sampler="nutpie", target_accept=0.98, random_seed=1)
    print(az.summary(idata, var_names=["beta", "lambda"]))
