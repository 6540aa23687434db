"""The links, on NumPy arrays."""

import numpy as np
from scipy import special


def probability(link: str, eta: np.ndarray) -> np.ndarray:
    """The probability of an event at linear predictor `eta`."""
    if link == "cloglog":
        return -np.expm1(-np.exp(np.minimum(eta, 10.0)))
    return special.ndtr(eta) if link == "probit" else special.expit(eta)


def linear_predictor(link: str, p: np.ndarray | float) -> np.ndarray:
    """The inverse of `probability`."""
    if link == "cloglog":
        return np.log(-np.log1p(-p))
    return special.ndtri(p) if link == "probit" else special.logit(p)
