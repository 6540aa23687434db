"""Simulated tables with several random terms, drawn without the package."""

import numpy as np
import pandas as pd
from scipy import special

LOGIT = {"link": "logit", "random_effect": "normal"}


def _finish(rng, data, effects, intercept=-0.2):
    p = special.expit(intercept + 0.7 * data.x + effects)
    return data.assign(y=(rng.random(len(data)) < p).astype(int))


def nested(seed, outer=20, inner=5, rows=4, sds=(0.8, 1.0), slope=0.0, intercept=-0.2):
    """Pupils `b` in schools `a`. `within` numbers the pupils of each school from 0."""
    rng, b = np.random.default_rng(seed), np.repeat(np.arange(outer * inner), rows)
    data = pd.DataFrame(
        {"a": b // inner, "b": b, "within": b % inner, "x": rng.normal(size=len(b))}
    )
    effects = rng.normal(0, sds[0], outer)[data.a] + rng.normal(0, sds[1], outer * inner)[b]
    return _finish(rng, data, effects + rng.normal(0, slope, outer * inner)[b] * data.x, intercept)


def crossed(seed, items=10, subjects=30, repeats=1, sds=(0.7, 1.0), intercept=-0.2):
    """Every subject `b` meets every item `a`."""
    rng = np.random.default_rng(seed)
    a, b, _ = np.indices((items, subjects, repeats)).reshape(3, -1)
    data = pd.DataFrame({"a": a, "b": b, "x": rng.normal(size=len(b))})
    effects = rng.normal(0, sds[0], items)[a] + rng.normal(0, sds[1], subjects)[b]
    return _finish(rng, data, effects, intercept)
