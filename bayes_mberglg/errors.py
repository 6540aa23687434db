"""What bad input raises and what a doubtful fit warns."""

import inspect
import warnings
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import wraps
from itertools import islice
from numbers import Integral
from pathlib import Path
from typing import ParamSpec, TypeVar

_PACKAGE = str(Path(__file__).parent)
_P = ParamSpec("_P")
_T = TypeVar("_T")


class DataError(ValueError):
    """The data, formula or file cannot be used. The message names the cause and a remedy."""


class FitWarning(UserWarning):
    """A result is doubtful, or rests on fewer rows than were passed."""


@dataclass(frozen=True)
class Diagnosis:
    """One named problem with a fit. It is warned once and repeated in the summary.

    Attributes
    ----------
    name : str
        A short key such as `"separation"`, `"boundary"` or `"divergences"`.
    message : str
        What happened and what to do about it.
    parameters : tuple of str
        The parameters whose output is affected.
    """

    name: str
    message: str
    parameters: tuple[str, ...] = ()


def warn(message: str) -> None:
    """Issue a FitWarning that points at the user's line."""
    level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level += 1
        frame = frame.f_back
    warnings.warn(message, FitWarning, stacklevel=level)


def quoted(values: Iterable[object], most: int = 6) -> str:
    """List a few values for a message."""
    first = [v.item() if hasattr(v, "item") else v for v in islice(values, most + 1)]
    return ", ".join([repr(v) for v in first[:most]] + ["..."] * (len(first) > most))


def check_choice(argument: str, value: object, choices: Collection[object]) -> None:
    """Refuse an option that is not one of `choices`."""
    if not isinstance(value, Hashable) or value not in tuple(choices):
        shown = f"this {type(value).__name__}" if "\n" in repr(value) else repr(value)
        raise ValueError(f"{argument} must be one of {quoted(choices, 20)}, not {shown}.")


def advising(advice: Mapping[str, str]) -> Callable[[Callable[_P, _T]], Callable[_P, _T]]:
    """Make a function say what to write in place of these arguments, which it does not have."""

    def decorate(function: Callable[_P, _T]) -> Callable[_P, _T]:
        name = function.__qualname__.removesuffix(".__init__")

        @wraps(function)
        def advised(*args: _P.args, **kwargs: _P.kwargs) -> _T:
            for key in filter(advice.__contains__, kwargs):
                raise TypeError(f"{name}() has no argument {key!r}. {advice[key]}")
            return function(*args, **kwargs)

        return advised

    return decorate


def check_count(name: str, value: object, least: int = 1) -> int:
    """Refuse anything but a whole number from `least` up."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number from {least} up, not {value!r}.")
    return int(value)


def check_flag(name: str, value: object) -> None:
    """Refuse anything but True or False."""
    if not isinstance(value, Hashable) or value not in (True, False):
        raise TypeError(f"{name} must be True or False, not {value!r}.")


def check_level(level: float) -> None:
    """Refuse an interval level outside (0, 1)."""
    if not 0 < level < 1:
        raise ValueError(f"The level must lie between 0 and 1, such as 0.95, not {level!r}.")
