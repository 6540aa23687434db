"""A survey's pseudo-likelihood by plain sums over grids. Nothing here comes from the package."""

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from scipy import special

from tests.brute import _factors
from tests.oracles import log_chances


def chain(case, data):
    """The groupings from the outermost inward."""
    return sorted(case.groups, key=lambda name: data[name].nunique())


def weighted(case, data, seed=0):
    """The table with a weight `wt` for each row, and `wt_<grouping>` for each group."""
    rng = np.random.default_rng(seed)
    data = data.assign(wt=rng.uniform(0.3, 3, len(data)))
    for name in case.groups:
        data[f"wt_{name}"] = rng.uniform(0.4, 2.5, data[name].max() + 1)[data[name]]
    return data


def scaled(weights, counts, scale):
    total = weights @ counts
    factors = {"size": counts.sum() / total, "effective": total / (weights**2 @ counts), "none": 1}
    return weights * factors[scale]


def by_top_group(case, data, scale, nodes=24):
    """Each outermost group's weighted log-likelihood."""
    factors, g, g_weights = _factors(case)
    z, w = hermegauss(nodes)
    data, grids = data.assign(Intercept=1.0), {}
    for name, factor in factors.items():
        width = factor.shape[1]
        index = np.indices([nodes] * width).reshape(width, nodes**width)
        effects, logs = factor @ z[index], np.log(w / w.sum())[index].sum(axis=0)
        if name == next(iter(case.groups)):  # the cluster has an intercept of its own too
            effects = np.repeat(effects, len(g), axis=1)
            effects[0] += np.tile(g, len(logs))
            logs = np.add.outer(logs, np.log(np.maximum(g_weights, 1e-300))).ravel()
        grids[name] = effects, logs

    def integral(rows, eta, names):
        """At each value of the effects above, which are the leading axes of `eta`."""
        (effects, logs), inner = grids[names[0]], names[1:]
        eta = eta[..., None, :] + (rows[case.groups[names[0]]].to_numpy() @ effects).T
        if not inner:
            own = scaled(rows.wt.to_numpy(), rows.n.to_numpy(), scale)
            hit, miss = log_chances(case.link, eta)
            total = hit @ (own * rows.y.to_numpy()) + miss @ (own * (rows.n - rows.y).to_numpy())
            return special.logsumexp(total + logs, axis=-1)
        parts = list(rows.groupby(inner[0]).indices.values())
        own = np.array([rows[f"wt_{inner[0]}"].iloc[part[0]] for part in parts])
        own = scaled(own, np.ones(len(own)), scale)
        values = [integral(rows.iloc[part], eta[..., part], inner) for part in parts]
        return special.logsumexp(np.tensordot(own, values, 1) + logs, axis=-1)

    names, found = chain(case, data), {}
    for label, rows in data.groupby(names[0]):
        eta = (case.theta["Intercept"] + case.theta["x"] * rows.x + rows.o).to_numpy()
        found[label] = rows[f"wt_{names[0]}"].iloc[0] * integral(rows, eta, names)
    return pd.Series(found)
