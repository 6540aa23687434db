"""Functions of PyTensor variables that keep their value and derivatives in the tails.

Both sides of a `switch` are evaluated and differentiated, so each gets an argument that is safe.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant
from pytensor.tensor import TensorVariable as Tensor

from ..core import glg

# exp() of this leaves room for the products that second derivatives form.
LARGEST_EXPONENT = 300.0
_RISING = np.polynomial.polynomial.polyfromroots(-np.arange(1.0, 10)).tolist()  # (k + 1)...(k + 9)


def as_float(x: Any) -> Tensor:
    """A float64 tensor, whatever x was."""
    x = pt.as_tensor(x)
    return pt.as_tensor(x.data.astype(float)) if isinstance(x, Constant) else x.astype("float64")


def split(x: Tensor, limit: float) -> tuple[Tensor, Tensor, Tensor]:
    """Where |x| is under `limit`, and copies of x that are safe for a series and a closed form."""
    small = pt.abs(x) < limit
    return small, pt.switch(small, x, 0.0), pt.switch(small, 1.0, x)


def at_most(x: Tensor, limit: float) -> Tensor:
    """min(x, limit), with a derivative that is defined at the limit."""
    return pt.switch(x > limit, limit, x)


def at_least(x: Tensor, limit: float) -> Tensor:
    """max(x, limit), with a derivative that is defined at the limit."""
    return pt.switch(x < limit, limit, x)


def polynomial(x: Tensor, coefficients: Sequence[float]) -> Tensor:
    """The polynomial with these coefficients, the constant first."""
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def exp_remainder(u: Tensor) -> Tensor:
    """(exp(u) − 1 − u) / u²."""
    small, near, far = split(at_most(u, LARGEST_EXPONENT), 0.02)
    return pt.switch(small, polynomial(near, glg.EXP_SERIES[:6]), (pt.expm1(far) - far) / far**2)


def glg_log_constant(lam: Tensor) -> Tensor:
    """The log-density of GLG(0, 1, λ) at 0."""
    small, near, far = split(lam, glg.SERIES_SHAPE)
    k = 1 / far**2
    # log Γ(k) from Stirling's series at k + 10: numba cannot compile gammaln's second derivative.
    x = k + 10
    remainder = polynomial(1 / x**2, glg.STIRLING_SERIES) / x - pt.log(polynomial(k, _RISING))
    stirling = remainder + (x - 0.5) * pt.log(x) - (k + 0.5) * pt.log(k) - 10
    series = near**2 * polynomial(near**4, glg.STIRLING_SERIES)
    return -pt.switch(small, series, stirling) - glg.LOG_SQRT_2PI


def glg_variance(lam: Tensor) -> Tensor:
    """The variance of GLG(0, 1, λ), from the trigamma function's series at λ⁻² + 16."""
    square = lam**2
    x = square / (1 + 16 * square)
    series = 1 + x / 2 + x**2 * polynomial(x**2, glg.VARIANCE_SERIES)
    return (square / (1 + np.arange(16.0) * square) ** 2).sum() + series / (1 + 16 * square)


def glg_log_kernel(z: Tensor, lam: Tensor) -> Tensor:
    """The log-density of GLG(0, 1, λ) at z, less its value at 0."""
    return -(z**2) * exp_remainder(lam * z)
