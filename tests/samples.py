"""Simulated tables, drawn without the package."""

import numpy as np
import pandas as pd
from scipy import special

FORMULA = "y ~ x + (1 | id)"


def simulated(seed, clusters=200, rows=5, lam=1.0, beta=(0.0, 0.7), link="cloglog", sigma=None):
    """Clusters with a log-gamma effect, or a normal one if `sigma` is given."""
    rng = np.random.default_rng(seed)
    if sigma is None:
        effect = np.log(rng.gamma(lam**-2, lam**2, clusters))
    else:
        effect = rng.normal(0, sigma, clusters)
    cluster, x = np.repeat(np.arange(clusters), rows), rng.normal(size=clusters * rows)
    s = beta[0] + beta[1] * x + effect[cluster]
    p = {"cloglog": -np.expm1(-np.exp(s)), "probit": special.ndtr(s), "logit": special.expit(s)}
    return pd.DataFrame({"id": cluster, "x": x, "y": (rng.random(len(x)) < p[link]).astype(int)})


def matched_pairs():
    """100 pairs as four weighted clusters: (0,0) × 42, (0,1) × 8, (1,0) × 18, (1,1) × 32."""
    return pd.DataFrame(
        {
            "id": np.repeat(np.arange(4), 2),
            "x": [0, 1] * 4,
            "y": [0, 0, 0, 1, 1, 0, 1, 1],
            "n": np.repeat([42, 8, 18, 32], 2),
        }
    )
