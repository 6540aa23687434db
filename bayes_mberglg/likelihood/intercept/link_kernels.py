"""The log-concave factors of every integrand: one row's likelihood, and the GLG density.

The effect is b = σz with z ~ GLG(0, 1, λ), whose log density is

    C(λ) − (e^(λz) − 1 − λz)/λ²,    C(λ) = −½ log 2π − (Stirling's error for Γ(λ⁻²)).

Row functions return the log-likelihood at linear predictor s and its first two derivatives.
"""

import math
from typing import Any

import numpy as np

from ...core.family import CLOGLOG, PROBIT
from ...core.glg import LOG_SQRT_2PI, STIRLING_SERIES
from ..jit import vecmath as vm
from ..jit.compiling import compiled, internal
from ..jit.lanes import traced, where

_REMAINDER_SLOPE = np.polyder(vm.EXP_REMAINDER)
_STIRLING = np.array(STIRLING_SERIES[::-1])
_STIRLING_SLOPE = _STIRLING * np.array([9, 7, 5, 3, 1])
_SERIES_FROM = 16  # Stirling's series is exact to rounding from this shape on


@traced(3)
def cloglog_one(s: Any) -> tuple[Any, Any, Any]:
    """An event under the cloglog link."""
    t = vm.exp(vm.clip(s, -40.0, 6.0))
    p = -vm.expm1(-t)
    slope = t * (1.0 - p) / p
    return where(s < -40.0, s, vm.log(p)), slope, slope * (1.0 - t - slope)


@traced(3)
def cloglog_zero(s: Any) -> tuple[Any, Any, Any]:
    """A non-event under the cloglog link."""
    t = -vm.exp(s)
    return t, t, t


@traced(3)
def probit_one(s: Any) -> tuple[Any, Any, Any]:
    """An event under the probit link. A non-event is its mirror image."""
    half_square, left = 0.5 * s * s, s < 0.0
    ratio = 0.5 * vm.erfcx(abs(s) * math.sqrt(0.5))
    kernel = vm.exp(-vm.clip(half_square, 0.0, 300.0))
    p = where(left, ratio, 1.0 - ratio * kernel)
    slope = where(left, 1.0, kernel) / (math.sqrt(2 * math.pi) * p)
    value = vm.log(p) - where(left, half_square, 0.0)
    return value, slope, where(s < -1e4, -1.0, -slope * (s + slope))


@traced(3)
def logit_one(s: Any) -> tuple[Any, Any, Any]:
    """An event under the logit link. A non-event is its mirror image."""
    e = vm.exp(-abs(s))
    share = 1.0 / (1.0 + e)
    value = where(s < 0.0, s, 0.0) - vm.log(1.0 + e)
    return value, where(s < 0.0, share, e * share), -e * share * share


@internal
def outcome(link: int, s: float, event: bool) -> tuple[float, float, float]:
    """One event or non-event under any link, for code that is not vectorised."""
    if link == CLOGLOG:
        return cloglog_one(s) if event else cloglog_zero(s)
    sign = 1.0 if event else -1.0
    value, slope, bend = probit_one(sign * s) if link == PROBIT else logit_one(sign * s)
    return value, sign * slope, bend


@traced(2)
def glg_kernel(z: Any, lam: Any) -> tuple[Any, Any]:
    """The log density of z without C(λ), and its derivative in λ."""
    u = where(lam * z > 200.0, 200.0, lam * z)
    grown, near, inverse = vm.expm1(u), abs(u) < 0.3, 1.0 / lam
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
