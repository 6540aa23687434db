"""Users' text and numbers, as every summary, table and plot shows them."""

import re
from collections.abc import Sequence

import numpy as np

# Control characters, line separators, overrides of the writing direction, and what XML forbids.
_UNSAFE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
_MOST_EXTRA_DECIMALS = 6


def visible(value: object) -> str:
    """The value as text, in which a character that would act on the display is spelt out."""
    return _UNSAFE.sub(lambda match: ascii(match[0])[1:-1], str(value))


def p_value(p: float) -> str:
    """A p-value to three decimals."""
    if np.isnan(p):
        return "-"
    return "<0.001" if p < 0.001 else f"{p:.3f}"


def fixed(value: float, decimals: int) -> str:
    """A number with this many decimals, unless it is huge. NaN is a dash."""
    if np.isnan(value):
        return "-"
    return f"{value:z.{decimals}f}" if abs(value) < 1e5 else f"{value:.2e}"


def with_interval(values: Sequence[float], decimals: int, *, positive: bool = False) -> str:
    """An estimate and its limits, as in `0.94 (0.39, 2.28)`.

    Decimals are added where the three would look alike, or a `positive` value like 0.
    """
    finite = [value for value in values if np.isfinite(value)]
    least = 10.0 ** -(decimals + _MOST_EXTRA_DECIMALS)
    smallest = min((value for value in finite if value > least), default=1.0)
    for shown in range(decimals, decimals + _MOST_EXTRA_DECIMALS + 1):
        distinct = len({round(value, shown) for value in finite}) == len(set(finite))
        if distinct and not (positive and round(smallest, shown) == 0):
            decimals = shown
            break
    estimate, lower, upper = (fixed(value, decimals) for value in values)
    return estimate if lower == upper == "-" else f"{estimate} ({lower}, {upper})"
