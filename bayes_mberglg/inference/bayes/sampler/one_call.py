"""The log density in one call of compiled code, for MBerGLG and for a normal intercept.

Their kernels are so quick that the calls between `Density.marginal`'s three steps would take as
long as the steps do, and so would nutpie's call into Python, for which the chains take turns.
"""

import math
from typing import Any

import numpy as np
from numba import carray

from ....likelihood.intercept import frailty, normal_compiled
from ....likelihood.intercept.independent import Rows
from ....likelihood.jit.compiling import called_from_c, compiled, internal
from ....likelihood.jit.handle import Handle
from . import transform


@internal
def _total(
    point: transform.Point,
    tables: Handle,
    clusters: Handle,
    d_theta: np.ndarray,
    found: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> tuple[float, np.ndarray]:
    """Add the prior to a kernel's results, and carry the gradient back to the position."""
    _, _, starts, weights = clusters.contents[:4]
    logp, d_eta, d_scale = found
    value = point.log_prior
    d_sigma_lam = np.zeros(2)
    for c in range(len(weights)):
        value += weights[c] * logp[c]
        d_sigma_lam[0] += weights[c] * d_scale[c]
        if weights[c] != 1.0:
            for j in range(starts[c], starts[c + 1]):
                d_eta[j] *= weights[c]
    return value, transform.gradient(point, tables, d_eta, d_theta, d_sigma_lam)


@compiled
def mberglg(
    x: np.ndarray, tables: Handle, clusters: Handle, d_theta: np.ndarray
) -> tuple[float, np.ndarray]:
    """`Density.marginal` without the user's own priors, whose gradient is `d_theta`.

    `clusters` holds the ones, zeros, starts and weights.
    """
    point = transform.locate(x, tables)
    if not math.isfinite(point.log_prior):
        return -math.inf, np.zeros(len(x))
    ones, zeros, starts, weights = clusters.contents
    lams = np.full(len(weights), point.derived[len(point.s)])
    found = frailty.loglik(point.eta, ones, zeros, starts, lams)
    return _total(point, tables, clusters, d_theta, found)


@compiled
def normal(
    x: np.ndarray, tables: Handle, clusters: Handle, d_theta: np.ndarray
) -> tuple[float, np.ndarray]:
    """The same for a normal intercept. `clusters` goes on with the link and its tables."""
    point = transform.locate(x, tables)
    if not math.isfinite(point.log_prior):
        return -math.inf, np.zeros(len(x))
    ones, zeros, starts, _, link, polynomials = clusters.contents
    sigma = point.derived[len(point.s)]
    found = normal_compiled.loglik(link, polynomials, Rows(point.eta, ones, zeros), starts, sigma)
    return _total(point, tables, clusters, d_theta, found)


# What nutpie calls, with the signatures that it gives the functions of a compiled PyMC model.
# Their `model` holds the last three arguments of the functions above.


@internal
def _answer(found: tuple[float, np.ndarray], d_x: Any, logp: Any) -> int:
    """Write the results. Anything but 0 tells nutpie that the trajectory has diverged."""
    value, slope = found
    logp[0] = value
    for i in range(len(slope)):
        d_x[i] = slope[i]
        value += 0.0 * slope[i]
    return 0 if math.isfinite(value) else 4


@called_from_c
def mberglg_for_nutpie(size: int, x: Any, d_x: Any, logp: Any, model: Handle) -> int:
    """`mberglg` at a position of this size."""
    return _answer(mberglg(carray(x, np.int64(size)), *model.contents), d_x, logp)


@called_from_c
def normal_for_nutpie(size: int, x: Any, d_x: Any, logp: Any, model: Handle) -> int:
    """`normal` at a position of this size."""
    return _answer(normal(carray(x, np.int64(size)), *model.contents), d_x, logp)


@called_from_c
def expand_for_nutpie(size: int, length: int, x: Any, out: Any, model: Handle) -> int:
    """What is kept of a draw: the point's `derived`, and then its `state`."""
    point = transform.locate(carray(x, np.int64(size)), model.contents[0])
    derived, state = point.derived, point.state
    for i in range(len(derived)):
        out[i] = derived[i]
    for i in range(len(state)):
        out[len(derived) + i] = state[i]
    return 0
