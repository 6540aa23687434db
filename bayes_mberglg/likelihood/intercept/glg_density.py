"""The density of the cluster's effect, for compiled code.

The effect is b = σz with z ~ GLG(0, 1, λ), whose log density is

    C(λ) − (e^(λz) − 1 − λz)/λ²,    C(λ) = −½ log 2π − (Stirling's error for Γ(λ⁻²)).
"""

import math
from typing import Any

import numpy as np

from ...core.glg import LOG_SQRT_2PI, STIRLING_SERIES
from ..jit import vecmath as vm
from ..jit.compiling import compiled
from ..jit.lanes import traced, where

_REMAINDER_SLOPE = np.polyder(vm.EXP_REMAINDER)
_STIRLING = np.array(STIRLING_SERIES[::-1])
_STIRLING_SLOPE = _STIRLING * np.array([9, 7, 5, 3, 1])
_SERIES_FROM = 16  # Stirling's series is exact to rounding from this shape on


@traced(2)
def glg_kernel(z: Any, lam: Any) -> tuple[Any, Any]:
    """The log density of z without C(λ), and its derivative in λ."""
    u = where(lam * z > 200.0, 200.0, lam * z)
    grown = vm.expm1(u)
    near = abs(u) < 0.3
    inverse = 1.0 / lam
    value = z * z * vm.polynomial(vm.EXP_REMAINDER, u)
    score = z * z * z * vm.polynomial(_REMAINDER_SLOPE, u)
    far_value = (grown - u) * (inverse * inverse)
    far_score = (u * grown - 2.0 * (grown - u)) * (inverse * inverse * inverse)
    return -where(near, value, far_value), -where(near, score, far_score)


@traced(2)
def _stirling(x: Any) -> tuple[Any, Any]:
    return x * vm.polynomial(_STIRLING, x * x), vm.polynomial(_STIRLING_SLOPE, x * x)


@compiled
def glg_constant(lam: float) -> tuple[float, float]:
    """C(λ) and its derivative."""
    square = lam * lam
    small = square * _SERIES_FROM <= 1.0
    x = square if small else 1.0 / (1.0 / square + _SERIES_FROM)
    series, series_slope = _stirling(x)
    if small:
        return -LOG_SQRT_2PI - series, -2.0 * lam * series_slope
    phi = 1.0 / square
    digamma = -math.log(x) - 0.5 * x - x * x * series_slope
    for k in range(_SERIES_FROM):
        digamma -= 1.0 / (phi + k)
    value = (phi - 0.5) * math.log(phi) - phi - math.lgamma(phi)
    return value, (2.0 * phi * (digamma - math.log(phi)) + 1.0) / lam
