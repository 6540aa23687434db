"""MBerGLG inside a larger model: centres above patients, and a different λ in each arm.

The centres' effects are sampled, and the patients' effects are integrated out.
"""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import bayes_mberglg as mb

TERMS = ["Intercept", "arm", "visit"]
TRUTH = {"beta": np.array([-0.5, -0.6, -0.15]), "lambda": np.array([0.7, 1.5]), "tau": 0.5}


def simulate(random_seed, centres=40, patients=1200, visits=5):
    """A trial that randomises patients to two arms within each centre."""
    rng = np.random.default_rng(random_seed)
    patient = np.repeat(np.arange(patients), visits)
    arm, centre, visit = patient % 2, patient // 2 % centres, np.tile(np.arange(visits), patients)
    eta = np.column_stack([np.ones(len(arm)), arm, visit]) @ TRUTH["beta"]
    eta += rng.normal(0, TRUTH["tau"], centres)[centre]
    y = mb.rvs(eta=eta, lam=TRUTH["lambda"][arm[::visits]], groups=patient, random_seed=rng)
    return pd.DataFrame({"centre": centre, "patient": patient, "arm": arm, "visit": visit, "y": y})


def build(data):
    """The model from which `simulate` draws."""
    X = np.column_stack([np.ones(len(data)), data["arm"], data["visit"]])
    codes, centres = pd.factorize(data["centre"], sort=True)
    # lam takes one entry per patient, in the sorted order of their labels, as groupby gives them.
    arms = data.groupby("patient")["arm"].first().to_numpy()
    coords = {"term": TERMS, "centre": centres, "arm": ["control", "treated"]}
    with pm.Model(coords=coords) as model:
        beta = pm.Normal("beta", 0, 2.5, dims="term")
        lam = pm.HalfNormal("lambda", 2.5, dims="arm")
        tau = pm.HalfNormal("tau", 1)
        effect = pm.Normal("centre_effect", 0, tau, dims="centre")
        eta = X @ beta + effect[codes]
        mb.MBerGLG("y", eta=eta, lam=lam[arms], groups=data["patient"], observed=data["y"])
    return model


if __name__ == "__main__":
    with build(simulate(random_seed=1)):
        idata = pm.sample(chains=4, nuts_sampler="nutpie", target_accept=0.9, random_seed=1)
    print(az.summary(idata, var_names=["beta", "lambda", "tau"]))
    print("True values:", TRUTH)
