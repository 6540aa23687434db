"""The model of toenail.py with a random slope: each patient recovers at a rate of their own.

The slopes are sampled. Given them a patient's outcomes are still MBerGLG, so the log-gamma part of
the intercept is integrated out. The rest of the intercept is gamma times the slope, which lets the
two be correlated.
"""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import bayes_mberglg as mb


def build(data):
    """Severe infection by treatment and time, with a correlated slope for each patient."""
    # A random start of 1 per month would strand a chain, so time is in years.
    years, treatment = data["month"].to_numpy() / 12, data["treatment"].to_numpy()
    X = np.column_stack([np.ones(len(data)), treatment, years, treatment * years])
    codes, patients = pd.factorize(data["patient"], sort=True)
    terms = ["Intercept", "treatment", "year", "treatment:year"]
    with pm.Model(coords={"term": terms, "patient": patients}) as model:
        beta = pm.Normal("beta", 0, [5, 5, 15, 15], dims="term")
        lam = pm.HalfNormal("lambda", 2.5)
        tau = pm.HalfNormal("tau", 7.5)
        gamma = pm.Normal("gamma", 0, 0.5)
        slope = pm.Deterministic("slope", tau * pm.Normal("z", dims="patient"), dims="patient")
        eta = X @ beta + slope[codes] * (gamma + years)
        mb.MBerGLG("severe", eta=eta, lam=lam, groups=codes, observed=data["severe"])
    return model


if __name__ == "__main__":
    with build(mb.datasets.load("toenail")):
        idata = pm.sample(chains=4, nuts_sampler="nutpie", target_accept=0.9, random_seed=1)
    print(az.summary(idata, var_names=["beta", "lambda", "tau", "gamma"]))
