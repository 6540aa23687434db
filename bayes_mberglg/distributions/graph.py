"""Each cluster's log-likelihood as a graph of ordinary PyTensor operations.

It serves JAX and second derivatives, where the compiled kernels cannot. The integrand in the
standardised effect z is log-concave, so a few coarse grids close in on the range that holds its
mass, and a trapezoid rule with a fixed number of nodes integrates over that range.

Throughout, row j stands for ones[j] events and zeros[j] non-events in cluster codes[j].
"""

from collections.abc import Callable

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorVariable as Tensor

from ..core.links import LINKS, Link
from ..likelihood.intercept.quadrature import MAX_SCALE
from . import special

NODES = 320
SEARCH_NODES = 33
SEARCH_PASSES = 6
SEARCH_RANGE = 1e6
# The range ends where the integrand has fallen by this much on the log scale.
_DEPTH = 27.0
# Nodes are evenly spaced for about this far from the mode, in units of b, and thin out beyond.
EVEN_RANGE = 15.0


def cluster_sums(values: Tensor, codes: Tensor, like: Tensor) -> Tensor:
    """Sum the first axis of `values` within clusters, into the shape of `like`."""
    return pt.zeros_like(like)[codes].inc(values)


def _log_integral(log_integrand: Callable[[Tensor], Tensor], steepness: Tensor) -> Tensor:
    """log ∫ exp(f(z)) dz for each cluster, where f maps [C, nodes] to [C, nodes].

    `steepness` [C] is how fast the effect b, or the density's exponent, changes with z.
    """
    # Rounding makes the nodes piecewise constant, so that JAX's own differentiation skips them.
    unit = disconnected_grad(EVEN_RANGE / pt.floor(steepness + 1))[:, None]

    def grid(bracket: Tensor, nodes: int) -> tuple[Tensor, Tensor]:
        low, mode, high = (bracket[i][:, None] for i in range(3))
        first, last = pt.arcsinh((low - mode) / unit), pt.arcsinh((high - mode) / unit)
        t = first + (last - first) * np.linspace(0, 1, nodes)
        return mode + unit * pt.sinh(t), unit * pt.cosh(t) * (last - first) / (nodes - 1)

    def narrow(bracket: Tensor) -> Tensor:
        z, _ = grid(bracket, SEARCH_NODES)
        f = log_integrand(z)
        top = f.max(axis=1, keepdims=True)
        mode = pt.switch(f >= top, z, -np.inf).max(axis=1, keepdims=True)
        outside = f < top - _DEPTH
        low = pt.switch(outside & (z < mode), z, z[:, :1]).max(axis=1)
        high = -pt.switch(outside & (z > mode), -z, -z[:, -1:]).max(axis=1)
        return pt.stack([low, mode[:, 0], high])

    widest = np.array([[-SEARCH_RANGE], [0.0], [SEARCH_RANGE]]) * pt.ones_like(steepness)
    brackets = pytensor.scan(
        narrow, outputs_info=[widest], n_steps=SEARCH_PASSES, return_updates=False
    )
    z, width = grid(disconnected_grad(brackets[-1]), NODES)
    f = log_integrand(z)
    top = disconnected_grad(f.max(axis=1))
    return top + pt.log((width * pt.exp(f - top[:, None])).sum(axis=1))


def mberglg_loglik(eta: Tensor, ones: Tensor, zeros: Tensor, codes: Tensor, lam: Tensor) -> Tensor:
    """The paper's model, with one λ per cluster. Non-events are integrated in closed form."""
    lam = special.at_most(lam, MAX_SCALE)
    hazards = zeros * pt.exp(special.at_most(eta, special.LARGEST_EXPONENT))
    total = cluster_sums(hazards, codes, lam)
    load = total * lam**2
    small, near, far = special.split(load, 1e-3)
    series = special.polynomial(near, (1.0, -1 / 2, 1 / 3, -1 / 4, 1 / 5))
    log_survival = -total * pt.switch(small, series, pt.log1p(far) / far)
    tilted = (eta - pt.log1p(load)[codes])[:, None]
    # Clusters with no events need no integral. They get a harmless one, which is thrown away.
    has_events = cluster_sums(ones, codes, lam) > 0
    shape = pt.switch(has_events, lam, 0.0)

    def log_integrand(z: Tensor) -> Tensor:
        rows = ones[:, None] * LINKS["cloglog"].graph(
            pt, tilted + (shape[:, None] * z)[codes], True
        )
        return cluster_sums(rows, codes, z) + special.glg_log_kernel(z, shape[:, None])

    integral = _log_integral(log_integrand, shape) + special.glg_log_constant(shape)
    return log_survival + pt.switch(has_events, integral, 0.0)


def row_loglik(link: Link, eta: Tensor, ones: Tensor, zeros: Tensor) -> Tensor:
    """Each row's log-likelihood given its linear predictor, with no binomial coefficient."""
    return ones * link.graph(pt, eta, True) + zeros * link.graph(pt, eta, False)


def general_loglik(
    link: Link, eta: Tensor, ones: Tensor, zeros: Tensor, codes: Tensor, sigma: Tensor, lam: Tensor
) -> Tensor:
    """Any link, with b ~ GLG(0, σ, λ) and one σ and λ per cluster."""
    sigma = special.at_most(sigma, MAX_SCALE)
    lam = special.at_least(special.at_most(lam, MAX_SCALE), -MAX_SCALE)

    def log_integrand(z: Tensor) -> Tensor:
        shifted = eta[:, None] + (sigma[:, None] * z)[codes]
        rows = row_loglik(link, shifted, ones[:, None], zeros[:, None])
        return cluster_sums(rows, codes, z) + special.glg_log_kernel(z, lam[:, None])

    steepness = pt.maximum(sigma, pt.abs(lam))
    return _log_integral(log_integrand, steepness) + special.glg_log_constant(lam)
