"""Completed copies of small data sets, and Rubin's rules written out."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import stats

import bayes_mberglg as mb
from tests.conftest import REFERENCE
from tests.surveys import LOGIT, pupils

OHIO = [data for _, data in pd.read_csv(REFERENCE / "ohio-imputed.csv").groupby("imputation")]


def completed(count=4):
    """The pupils, with other values of `x` and `girl` in a fifth of the rows of each copy."""
    data, rng = pupils(), np.random.default_rng(0)
    known = data.index % 5 > 0
    for _ in range(count):
        x, girl = rng.normal(size=len(data)), rng.integers(2, size=len(data))
        yield data.assign(x=data.x.where(known, x), girl=data.girl.where(known, girl))


@cache
def fits_of(formula="y ~ x + girl + (1 | school)"):
    return [mb.Model(formula, data, **LOGIT).fit() for data in completed()]


def rubin(estimates, errors, complete=np.inf):
    """The estimate, error, degrees of freedom and 95% limits, from a row for each imputation."""
    m, estimate = len(estimates), np.mean(estimates, axis=0)
    between = (1 + 1 / m) * np.var(estimates, axis=0, ddof=1)
    total = np.mean(np.square(errors), axis=0) + between
    df = (m - 1) * (total / between) ** 2
    if complete < np.inf:
        observed = (complete + 1) / (complete + 3) * complete * (1 - between / total)
        df = df * observed / (df + observed)
    return estimate, np.sqrt(total), df, *stats.t.interval(0.95, df, estimate, np.sqrt(total))
