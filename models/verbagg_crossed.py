"""Crossed effects: every person answers every item of a questionnaire on verbal aggression.

The 24 items' effects are sampled, and the 316 persons' effects are integrated out.
"""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import bayes_mberglg as mb


def build(data):
    """A yes by the person's anger and gender, and by the item's behaviour and situation."""
    person = pd.DataFrame({"anger": (data["anger"] - 20) / 10, "male": data["gender"] == "M"})
    items = data.groupby("item")[["btype", "situ"]].first()
    item = pd.get_dummies(items, drop_first=True).assign(Intercept=1)
    codes = items.index.get_indexer(data["item"])
    coords = {"person_term": person.columns, "item_term": item.columns, "item": items.index}
    with pm.Model(coords=coords) as model:
        beta = pm.Normal("beta", 0, 2.5, dims="person_term")
        alpha = pm.Normal("alpha", 0, 2.5, dims="item_term")
        lam = pm.HalfNormal("lambda", 2.5)
        tau = pm.HalfNormal("tau", 2.5)
        # Each item has 316 answers, so its effect is well determined and is best sampled centred.
        effect = pm.Normal("effect", item.to_numpy(float) @ alpha, tau, dims="item")
        eta = person.to_numpy(float) @ beta + effect[codes]
        yes = np.asarray(data["response"] == "Y")
        mb.MBerGLG("response", eta=eta, lam=lam, groups=data["person"], observed=yes)
    return model


if __name__ == "__main__":
    with build(mb.datasets.load("verbagg")):
        idata = pm.sample(chains=4, nuts_sampler="nutpie", random_seed=1)
    print(az.summary(idata, var_names=["beta", "alpha", "lambda", "tau"]))
