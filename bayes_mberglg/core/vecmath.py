"""Elementary functions without branches or library calls, which LLVM can vectorise.

Numba's own `exp` and `log` call the C library one number at a time. These are accurate to a few
units in the last place and handle 4 or 8 numbers per instruction.
"""

import math

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from .jit import inlined, summed

_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))

# Polynomial coefficients, highest power first.
EXP_REMAINDER = np.array([1 / math.factorial(k) for k in range(13, 1, -1)])  # (e^r − 1 − r)/r²
_ATANH = np.array([2 / k for k in range(21, 0, -2)])


def _scaled_erfcx(t: np.ndarray) -> np.ndarray:
    x = 3.75 * (1 + t) / (1 - t)
    return (1 + 2 * x) * special.erfcx(x)


_ERFCX = chebyshev.cheb2poly(chebyshev.chebinterpolate(_scaled_erfcx, 21))[::-1].copy()


@inlined
def horner(coefficients: np.ndarray, x: float) -> float:
    """Evaluate a polynomial whose coefficients are a compile-time constant."""
    total = 0.0
    for k in range(len(coefficients)):
        total = total * x + coefficients[k]
    return total


@inlined
def clip(x: float, low: float, high: float) -> float:
    """Keep x within [low, high], and NaN as it is."""
    x = low if x < low else x
    return high if x > high else x


@inlined
def _exp_parts(x: float) -> tuple[float, float]:
    """Return 2^n and e^r − 1, where x = n log 2 + r and x is clipped to [−708, 600]."""
    x = clip(x, -708.0, 600.0)
    shifted = x * 1.4426950408889634 + _ROUNDER
    n = shifted - _ROUNDER
    r = (x - n * _LN2_HIGH) - n * _LN2_LOW
    power = np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64)
    return power, r + r * r * horner(EXP_REMAINDER, r)


@inlined
def exp(x: float) -> float:
    """e^x, saturating outside [−708, 600] so that sums of it stay finite."""
    power, rest = _exp_parts(x)
    return power + power * rest


@inlined
def expm1(x: float) -> float:
    """e^x − 1, saturating like `exp`."""
    power, rest = _exp_parts(x)
    return (power - 1.0) + power * rest


@inlined
def log(x: float) -> float:
    """The logarithm of a positive normal number."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    n = np.int64(exponent + _ROUNDER_BITS).view(np.float64) - _ROUNDER
    s = (mantissa - 1.0) / (mantissa + 1.0)
    return n * _LN2_HIGH + (s * horner(_ATANH, s * s) + n * _LN2_LOW) + 0.0 * x  # keeps NaN


@inlined
def erfcx(x: float) -> float:
    """e^(x²) erfc(x) for x ≥ 0."""
    return horner(_ERFCX, (x - 3.75) / (x + 3.75)) / (1.0 + 2.0 * x)


@summed
def dot(a: np.ndarray, i: int, b: np.ndarray, j: int, n: int) -> float:
    """The product of the first n entries of rows a[i] and b[j]."""
    total = 0.0
    for k in range(n):
        total += a[i, k] * b[j, k]
    return total
