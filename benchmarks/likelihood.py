"""One evaluation with its gradient, beside a plain cloglog regression's."""

import math
import os
from collections.abc import Iterator
from functools import partial
from unittest import mock

import numba
import numpy as np

import bayes_mberglg as mb
from bayes_mberglg.likelihood.intercept.one_intercept import OneIntercept

from .common import FORMULA, TOENAIL, Row, at_most, duration, simulated, timed


@numba.njit(fastmath=True)
def plain(X: np.ndarray, y: np.ndarray, beta: np.ndarray) -> tuple[float, np.ndarray]:
    """The log-likelihood of independent rows and its gradient, in one pass."""
    value, gradient = 0.0, np.zeros(len(beta))
    for i in range(len(y)):
        eta = 0.0
        for k in range(len(beta)):
            eta += X[i, k] * beta[k]
        term = slope = -math.exp(eta)
        if y[i] > 0:
            p = -math.expm1(term)
            term, slope = math.log(p), -term * (1 - p) / p
        value += term
        for k in range(len(beta)):
            gradient[k] += slope * X[i, k]
    return value, gradient


def rows() -> Iterator[Row]:
    cases = [
        ("toenail", mb.Model(TOENAIL, mb.datasets.load("toenail")), 500, 3),
        ("1M rows", mb.Model(FORMULA, simulated(1_000_000)), 1, 4),
    ]
    for name, model, calls, target in cases:
        design, theta = model.design, model.fit().params.to_numpy()
        evaluate = OneIntercept(model.family, design.packed).value_and_grad
        floor = partial(plain, design.X, design.y, theta[:-1])
        at_zero = np.hstack(evaluate(np.append(theta[:-1], 0.0)))[:-1]
        np.testing.assert_allclose(at_zero, np.hstack(floor()), rtol=1e-7)
        with mock.patch.dict(os.environ, OMP_NUM_THREADS="1"):
            ours, peer = timed(partial(evaluate, theta), floor, rounds=15, calls=calls)
        work = f"Log-likelihood and gradient, {name}, one thread"
        yield Row(
            work, duration(ours), f"plain GLM, {duration(peer)}", *at_most(ours / peer, target)
        )
