"""One small ML fit of each structure of random terms, for the tests of what displays them."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import special

import bayes_mberglg as mb

_NORMAL = {"link": "logit", "random_effect": "normal"}
STRUCTURES = {
    "nested": ("(1 | site) + (1 | id)", {}),
    "slope": ("(1 + t | id)", _NORMAL),
    "crossed": ("(1 | id) + (1 | item)", _NORMAL),
    "no intercept": ("(0 + t | id)", _NORMAL),
}


@cache
def structured_model(name):
    rng = np.random.default_rng(3)
    person, item = np.divmod(np.arange(48 * 8), 8)
    data = pd.DataFrame({"id": person, "item": item, "site": person // 6, "arm": person % 2})
    data["t"] = rng.uniform(-1.5, 1.5, len(data))
    eta = rng.normal(0, 1.2, 48)[person] + rng.normal(0, 1.2, 48)[person] * data["t"]
    eta += np.linspace(-1.5, 1.5, 8)[person // 6] + np.linspace(-1.2, 1.2, 8)[item]
    data["y"] = rng.binomial(1, special.expit(eta + 0.5 * data["arm"] - 0.5))
    terms, options = STRUCTURES[name]
    return mb.Model(f"y ~ arm + t + {terms}", data, **options)


@cache
def structured_fit(name):
    return structured_model(name).fit()


@cache
def structured_posterior(name):
    return structured_model(name).sample(chains=2, draws=1000, random_seed=1, progressbar=False)
