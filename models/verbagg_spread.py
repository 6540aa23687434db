"""A spread that depends on covariates: do men, or angry people, differ more among themselves?

The logarithm of each person's σ has a regression of its own. The persons' effects are integrated
out.
"""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import bayes_mberglg as mb


def build(data):
    """Anger and gender predict both a person's log odds and the spread around them."""
    traits = {"anger": (data["anger"] - 20) / 10, "male": data["gender"] == "M"}
    traits = pd.DataFrame({"Intercept": 1, **traits}).astype(float)
    X = traits.join(pd.get_dummies(data[["btype", "situ"]], drop_first=True))
    # sigma takes one entry per person, in the sorted order of their labels, as groupby gives them.
    persons = traits.groupby(data["person"]).first()
    with pm.Model(coords={"term": X.columns, "trait": traits.columns}) as model:
        beta = pm.Normal("beta", 0, 2.5, dims="term")
        gamma = pm.Normal("gamma", 0, [1, 0.5, 0.5], dims="trait")
        mb.ClusteredBinomial(
            "response",
            eta=X.to_numpy(float) @ beta,
            sigma=pm.math.exp(persons.to_numpy() @ gamma),
            groups=data["person"],
            observed=np.asarray(data["response"] == "Y"),
        )
    return model


if __name__ == "__main__":
    with build(mb.datasets.load("verbagg")):
        idata = pm.sample(chains=4, nuts_sampler="nutpie", random_seed=1)
    print(az.summary(idata, var_names=["beta", "gamma"]))
