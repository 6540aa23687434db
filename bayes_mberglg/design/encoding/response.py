"""Read a response as events out of trials."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...errors import DataError, quoted
from ...formula import columns

_WORDS = {"yes": 1, "y": 1, "true": 1, "no": 0, "n": 0, "false": 0}


def _key(value: Any) -> Any:
    """What a value is compared by: case, padding and the way of writing 0 and 1 do not matter."""
    if isinstance(value, bytes):
        value = value.decode("utf-8", "replace")
    if not isinstance(value, str):
        return value
    text = value.strip().casefold()
    try:
        number = float(text)
    except ValueError:
        return _WORDS.get(text, text)
    return number if np.isfinite(number) else text


@dataclass(frozen=True)
class Coding:
    """The values of a yes/no response. `other` is None if no row shows it."""

    event: Any
    other: Any

    @property
    def text(self) -> str:
        """The event, for summaries."""
        whole = isinstance(self.event, float) and self.event.is_integer()
        return str(int(self.event) if whole else self.event).strip()

    @classmethod
    def learn(cls, values: pd.Series, label: str, event: Any) -> "Coding":
        """Decide which value is the event."""
        spellings: dict[Any, Any] = {}
        distinct = columns.factorize(values)[1]
        for value in distinct[:1000].tolist():
            spellings.setdefault(_key(value), value)
        if len(spellings) > 2:
            remedy = (
                "For counts or proportions out of n, pass trials=. For a threshold, write a "
                "response such as I(score > 2)."
                if values.dtype.kind in "iuf"
                else "Recode it to two values, with NaN where it is unknown."
            )
            raise DataError(
                f"The response {label!r} must have two values, but it has {len(distinct):,}: "
                f"{quoted(columns.sorted_codes(values)[1])}. {remedy}"
            )
        if not pd.api.types.is_hashable(event):
            raise DataError(f"event= must be one value of the response {label!r}, not {event!r}.")
        is_standard = set(spellings) <= {0, 1}
        if event is None and not is_standard:
            seen = list(spellings.values())
            raise DataError(
                f"The response {label!r} has the values {quoted(seen)}. Say which one is the "
                f"event, with {' or '.join(f'event={value!r}' for value in seen)}: swapping them "
                "gives a different model."
            )
        key = 1 if event is None else _key(event)
        if key not in spellings and not (is_standard and key in (0, 1)):
            raise DataError(
                f"event={event!r} does not occur in the response {label!r}, whose values are "
                f"{quoted(spellings.values())}."
            )
        others = [value for other, value in spellings.items() if other != key]
        opposite = 1 - key if is_standard else None
        other = others[0] if others else opposite
        return cls(spellings.get(key, 1 if event is None else event), other)

    def marks(self, value: Any) -> bool:
        """Whether this value is the event, in any spelling."""
        return bool(_key(value) == _key(self.event))

    def apply(self, values: pd.Series, label: str) -> np.ndarray:
        """1 for an event and 0 otherwise."""
        codes, distinct = columns.factorize(values)
        if (codes < 0).any():
            raise DataError(f"The response {label!r} is undefined in some rows. Remove them.")
        known = {_key(self.other): 0.0, _key(self.event): 1.0}
        found = distinct.tolist()
        if unknown := [value for value in found if _key(value) not in known]:
            expected = [value for value in (self.other, self.event) if value is not None]
            raise DataError(
                f"The response {label!r} holds {quoted(unknown)}, but the model's values are "
                f"{quoted(expected)}. Recode those rows."
            )
        return np.array([known[_key(value)] for value in found])[codes]


def counts(values: Any, label: str, index: pd.Index, remedy: str) -> np.ndarray:
    """Whole numbers that are not negative, as floats. Rounding error is forgiven."""
    array = columns.numbers(values, label, index)
    whole = np.rint(array)
    bad = (np.abs(array - whole) > 1e-8) | (whole < 0) | (whole > 2**53)
    if bad.any():
        raise DataError(
            f"{label!r} must hold whole numbers from 0 to 2**53, but it has {quoted(array[bad])} "
            f"(index {quoted(index[bad])}). {remedy}"
        )
    return whole


def from_proportions(values: Any, trials: np.ndarray, label: str, index: pd.Index) -> np.ndarray:
    """The events behind proportions of `trials`. As in R, they must be within 0.001 of whole."""
    shares = columns.numbers(values.mask(trials == 0, 0.0), label, index)
    events = np.rint(shares * trials)
    if (bad := (np.abs(shares * trials - events) > 1e-3) | (events < 0)).any():
        raise DataError(
            f"The response {label!r} is a proportion, but in {columns.count(bad.sum(), 'row')} "
            f"(index {quoted(index[bad])}) it gives no whole number of events, such as "
            f"{shares[bad][0]:g} of {trials[bad][0]:g}. Give the number of events, with trials=. "
            f"If the proportions were rounded, the response is round({label} * n) for n trials."
        )
    return events


def check_within(y: np.ndarray, trials: np.ndarray, label: str, index: pd.Index) -> None:
    """Refuse more events than trials."""
    if (bad := y > trials).any():
        raise DataError(
            f"The response {label!r} exceeds the number of trials in "
            f"{columns.count(bad.sum(), 'row')} (index {quoted(index[bad])}), such as "
            f"{y[bad][0]:g} out of {trials[bad][0]:g}. trials= is the total of events and failures."
        )
