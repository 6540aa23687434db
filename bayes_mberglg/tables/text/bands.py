"""Recognise a factor whose labels are numbers and bands, such as 1, 2, 3, 4+ or <5, 5-9."""

import math
import re
from collections.abc import Iterable

# With more plain numbers than these, the column is a measurement with a limit of detection.
_MOST_WHOLE_NUMBERS = 15
_MOST_FRACTIONS = 4
# So few numbers may themselves be codes for bands, as in the birth orders 01, 23, 46 and 7p.
_MOST_CODES = 3

_NUMBER = r"-?\d+(?:[.,]\d+)?"
_ABOVE = re.compile(
    rf"(?:>=?|=>|≥|over|above|more than|at least) ?({_NUMBER})"
    rf"|({_NUMBER}) ?(?:\+|p|plus|(?:or|and|&) (?:more|over|above|older|higher|greater|up))"
)
_BELOW = re.compile(
    rf"(?:<=?|=<|≤|under|below|(?:less|fewer) than|up to|at most) ?({_NUMBER})"
    rf"|({_NUMBER}) ?(?:or|and|&) (?:less|fewer|under|below|younger|lower)"
)
_BETWEEN = re.compile(rf"({_NUMBER}) ?(?:-<?|–|—|to|or) ?({_NUMBER})")


def is_banded(labels: Iterable[object]) -> bool:
    """Whether a column's distinct, non-missing values are bands beside at most a few numbers.

    A band that overlaps the numbers, like 2+ among 1, 3, 4 and 5, is taken for a stray entry.
    """
    numbers, bands = [], []
    for label in set(map(str, labels)):
        text = " ".join(label.casefold().replace("−", "-").split())
        if re.fullmatch(_NUMBER, text):
            numbers.append(_value(text))
        elif band := _band(text):
            bands.append(band)
        else:
            return False
        if len(numbers) > _MOST_WHOLE_NUMBERS:
            return False
    if len(set(numbers)) < len(numbers):  # Such as 1 beside 1.0, which would be two levels.
        return False
    if sum(not number.is_integer() for number in numbers) > _MOST_FRACTIONS:
        return False
    overlaps = any(low < x <= high for low, high in bands for x in numbers)
    return bool(bands) and (len(numbers) <= _MOST_CODES or not overlaps)


def _band(text: str) -> tuple[float, float] | None:
    """Return the ends of the interval (low, high] that a label surely covers."""
    if match := _ABOVE.fullmatch(text):
        return _value(match[1] or match[2]), math.inf
    if match := _BELOW.fullmatch(text):
        return -math.inf, math.nextafter(_value(match[1] or match[2]), -math.inf)
    if (match := _BETWEEN.fullmatch(text)) and _value(match[1]) < _value(match[2]):
        return _value(match[1]), _value(match[2])
    return None


def _value(text: str) -> float:
    return float(text.replace(",", "."))
