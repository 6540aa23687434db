"""A small survey of pupils in classes in schools, with weights at each stage."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import special

import bayes_mberglg as mb

LOGIT = {"link": "logit", "random_effect": "normal"}
DESIGN = {"weights": "w", "group_weights": {"school": "ws"}, "strata": "region", "psu": "town"}


@cache
def _pupils():
    rng = np.random.default_rng(2)
    room = np.repeat(np.arange(48 * 3), 6)
    school = room // 3
    data = pd.DataFrame({"school": school, "room": room % 3, "region": school // 12})
    data["town"] = school // 2 % 6
    data["x"], data["girl"] = rng.normal(size=len(data)), rng.integers(2, size=len(data))
    data["w"] = rng.uniform(1, 4, len(data))
    data["wr"], data["ws"] = rng.uniform(1, 3, 144)[room], rng.uniform(10, 60, 48)[school]
    eta = 0.6 * data.x + 0.4 * data.girl + rng.normal(0, 1, 48)[school] - 0.5
    eta += rng.normal(0, 0.9, 144)[room] + rng.normal(0, 0.7, 48)[school] * data.x
    data["time"] = rng.integers(1, 4, len(data))
    return data.assign(y=rng.binomial(1, special.expit(eta)))


def pupils():
    return _pupils().copy()


def survey_model(data=None, formula="y ~ x + girl + (1 | school)", options=LOGIT, **design):
    data = pupils() if data is None else data
    return mb.Model(formula, data, survey=mb.Survey(**DESIGN | design), **options)
