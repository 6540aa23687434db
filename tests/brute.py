"""Small models with several random terms, integrated on one grid over all their effects.

Nothing here comes from the package. The covariances are built from the parameters' names.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from scipy import special, stats

from tests.oracles import log_chances

_KNOWN = {}


@dataclass
class Case:
    """`groups` maps each grouping, the cluster first, to its columns."""

    terms: str
    groups: dict
    params: dict
    table: dict
    link: str = "logit"
    distribution: str = "normal"
    options: dict = field(default_factory=dict)

    @property
    def formula(self):
        return f"y ~ x + offset(o) + {self.terms}"

    @property
    def theta(self):
        return pd.Series({"Intercept": -0.3, "x": 0.5} | self.params)

    @property
    def data(self):
        rng, data = np.random.default_rng(3), pd.DataFrame(self.table)
        size = len(data)
        data = data.assign(
            x=rng.uniform(-1.2, 1.2, size), w=rng.uniform(-1, 1, size), n=rng.integers(1, 4, size)
        )
        return data.assign(o=0.3 * rng.normal(size=size), y=rng.binomial(data.n, 0.45))


def _g(case):
    """A fine grid for the cluster's own intercept, its probabilities, and its variance."""
    p = case.params
    if "lambda" not in p:
        return None, None, None
    sigma, k = p.get("sigma", p["lambda"]), p["lambda"] ** -2
    x = np.linspace(-30 / k - 3, 4, 140)
    g, weights = sigma * (x - np.log(k)) / p["lambda"], stats.loggamma.pdf(x, k)
    return g, weights / weights.sum(), sigma**2 * k * special.polygamma(1, k)


def _covariance(case, name, intercept_sd):
    columns, p = case.groups[name], case.params
    sds = np.array([p.get(f"sd({c} | {name})", intercept_sd) for c in columns])
    cors = np.array([[p.get(f"cor({a}, {b} | {name})", 0.0) for b in columns] for a in columns])
    return (cors + cors.T + np.eye(len(sds))) * np.outer(sds, sds)


def _factors(case):
    """Each grouping's normal effects per standard normal variable, then g's grid and weights."""
    cluster, *others = case.groups
    factors = {name: np.linalg.cholesky(_covariance(case, name, None)) for name in others}
    if case.groups[cluster][0] != "Intercept":
        factors[cluster] = np.linalg.cholesky(_covariance(case, cluster, None))
        return factors, np.zeros(1), np.ones(1)
    g, weights, variance = _g(case)
    sd = case.params["sigma"] if g is None else np.sqrt(variance)
    unit = _covariance(case, cluster, 1.0)
    root = np.linalg.cholesky(unit[1:, 1:])
    tie = np.linalg.solve(root, unit[1:, 0])  # the intercept's correlation with each variable
    own = np.sqrt(1 - tie @ tie)
    if g is None:
        z, weights = hermegauss(60)
        g, weights = sd * own * z, weights / weights.sum()
    else:
        sd = sd / own
    factors[cluster] = np.vstack([sd * tie, root])
    return factors, g, weights


def loglik(case, data, nodes=None):
    """The log-likelihood of all rows of `data` together."""
    key = repr(case), data.to_json(double_precision=15), nodes
    if key not in _KNOWN:
        _KNOWN[key] = _loglik(case, data, nodes)
    return _KNOWN[key]


def _loglik(case, data, nodes):
    factors, g, g_weights = _factors(case)
    loadings = []
    for name, columns in case.groups.items():
        Z = data.assign(Intercept=1.0)[columns].to_numpy() @ factors[name]
        loadings += [Z * (data[name] == level).to_numpy()[:, None] for level in data[name].unique()]
    A = np.hstack(loadings)
    z, w = hermegauss(nodes or {0: 1, 1: 90, 2: 44, 3: 17, 4: 9}[A.shape[1]])
    grid = np.indices([len(z)] * A.shape[1]).reshape(A.shape[1], len(z) ** A.shape[1]).T
    total = np.log(w / w.sum())[grid].sum(axis=1)
    eta = z[grid] @ A.T + (case.theta["Intercept"] + case.theta["x"] * data.x + data.o).to_numpy()
    for rows in data.groupby(next(iter(case.groups))).indices.values():
        # Points of the grid that differ only in other clusters' effects give these rows one value.
        own = grid[:, A[rows].any(axis=0)]
        codes = own @ len(z) ** np.arange(own.shape[1])
        _, first, back = np.unique(codes, return_index=True, return_inverse=True)
        hit, miss = log_chances(case.link, eta[first][:, rows, None] + g)
        y, n = data.y.to_numpy()[rows, None], data.n.to_numpy()[rows, None]
        logs = (y * hit + (n - y) * miss).sum(axis=1)
        logs = special.logsumexp(logs + np.log(np.maximum(g_weights, 1e-300)), axis=1)
        total = total + logs[back]
    return special.logsumexp(total)


ONE = ["Intercept"]
NESTED = {"a": [0] * 9, "b": [0, 0, 0, 1, 1, 2, 2, 2, 3]}
CROSSED = {"a": np.tile([0, 1, 2], 4), "b": np.repeat([0, 1, 2, 3], 3)}
SLOPE = {"sd(x | b)": 0.8, "cor(Intercept, x | b)": -0.5}
CASES = {
    "nested": Case(
        "(1 | a) + (1 | b)", {"b": ONE, "a": ONE}, {"sigma": 1.7, "sd(Intercept | a)": 0.9}, NESTED
    ),
    "three nested": Case(
        "(1 | a) + (1 | b) + (1 | c)",
        {"c": ONE, "a": ONE, "b": ONE},
        {"lambda": 0.9, "sd(Intercept | a)": 0.5, "sd(Intercept | b)": 0.4},
        {"a": [0] * 7, "b": [0, 0, 0, 0, 1, 1, 1], "c": [0, 0, 1, 1, 2, 2, 3]},
        "cloglog",
        "loggamma",
    ),
    "the outer grouping as cluster": Case(
        "(1 | a) + (1 | b)",
        {"a": ONE, "b": ONE},
        {"sigma": 0.9, "lambda": 0.7, "sd(Intercept | b)": 0.6},
        {"a": [0] * 5, "b": [0, 0, 0, 1, 1]},
        "probit",
        "glg",
        {"cluster": "a"},
    ),
    "slope": Case(
        "(x | b)",
        {"b": [*ONE, "x"]},
        {"lambda": 1.1} | SLOPE,
        {"b": [0, 0, 0, 1, 1, 1]},
        "cloglog",
        "loggamma",
    ),
    "independent slope": Case(
        "(x || b)",
        {"b": [*ONE, "x"]},
        {"sigma": 1.2, "sd(x | b)": 0.6},
        {"b": [0, 0, 0, 1, 1]},
        "probit",
    ),
    "two slopes": Case(
        "(x + w | b)",
        {"b": [*ONE, "x", "w"]},
        {"sigma": 1.5, "sd(x | b)": 0.8, "sd(w | b)": 0.6, "cor(Intercept, x | b)": -0.5}
        | {"cor(Intercept, w | b)": 0.3, "cor(x, w | b)": 0.2},
        {"b": [0] * 6},
    ),
    "no intercept": Case(
        "(0 + x | b)", {"b": ["x"]}, {"sd(x | b)": 1.1}, {"b": [0, 0, 0, 1, 1, 1]}
    ),
    "slope of the outer grouping": Case(
        "(x | a) + (1 | b)",
        {"b": ONE, "a": [*ONE, "x"]},
        {"sigma": 1.0, "sd(Intercept | a)": 0.7, "sd(x | a)": 0.5, "cor(Intercept, x | a)": 0.4},
        NESTED,
    ),
    "slope within a grouping": Case(
        "(1 | a) + (x | b)",
        {"b": [*ONE, "x"], "a": ONE},
        {"sigma": 1.3} | SLOPE | {"sd(Intercept | a)": 0.5},
        {"a": [0] * 6, "b": [0, 0, 0, 1, 1, 1]},
    ),
    "crossed": Case(
        "(1 | a) + (1 | b)",
        {"b": ONE, "a": ONE},
        {"lambda": 0.8, "sd(Intercept | a)": 0.5},
        CROSSED,
        "cloglog",
        "loggamma",
    ),
    "crossed with a slope": Case(
        "(x | b) + (1 | a)",
        {"b": [*ONE, "x"], "a": ONE},
        {"sigma": 1.2, "sd(x | b)": 0.5, "cor(Intercept, x | b)": -0.5, "sd(Intercept | a)": 0.6},
        {"a": [0, 1, 0, 1, 0], "b": [0, 0, 1, 1, 1]},
    ),
}
