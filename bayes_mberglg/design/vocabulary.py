"""What an expression in a formula may call. Nothing here reads, writes or imports."""

import operator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .algebra import CONTRASTS, STATEFUL


@dataclass(frozen=True)
class Categorical:
    """Values that the formula marks as a factor, with `C(...)`."""

    data: Any
    contrasts: Any = None
    levels: Any = None


def _words(text: str) -> list[str]:
    return text.split()


_ELEMENTWISE = _words(
    "abs absolute add arccos arcsin arcsinh arctan arctan2 arctanh cbrt ceil cos cosh divide "
    "exp exp2 expm1 floor floor_divide fmax fmin heaviside hypot isfinite isnan log log10 log1p "
    "log2 logaddexp logical_and logical_not logical_or logical_xor maximum minimum mod multiply "
    "negative power reciprocal rint sign sin sinh sqrt square subtract tan tanh trunc"
)
_OTHER_NUMPY = _words(
    "array asarray clip column_stack digitize interp isin max mean median min nan_to_num nanmax "
    "nanmean nanmedian nanmin nanstd percentile ptp quantile round select std sum var where"
)
_BARE = _words(
    "abs cos exp exp2 expm1 floor log log10 log1p log2 max mean median min round sin sqrt"
)

FUNCTIONS: dict[str, Any] = {
    **{f"np.{name}": getattr(np, name) for name in _ELEMENTWISE + _OTHER_NUMPY},
    **{name: getattr(np, name) for name in _BARE},
    **STATEFUL,
    **CONTRASTS,
    "C": Categorical,
    "factor": Categorical,
    "I": lambda value: value,
    "pd.cut": pd.cut,
}
CONSTANTS: dict[str, Any] = {
    "np.e": np.e,
    "np.inf": np.inf,
    "np.nan": np.nan,
    "np.pi": np.pi,
    **{name: value for name, value in CONTRASTS.items() if "." in name},
}
# Names that are not columns in one place: the argument of astype, and C's second argument.
TYPES = {"bool": bool, "float": float, "int": int, "str": str}

METHODS = frozenset(
    _words(
        "abs astype between clip eq fillna ge gt isin isna isnull le lt map mask max mean median "
        "min ne notna notnull quantile round std sum to_numpy total_seconds var where "
        "endswith lower startswith strip upper"
    )
)
ATTRIBUTES = frozenset(_words("day dayofweek dayofyear days dt hour month quarter str values year"))

# An expression that calls one of these deals with missing values itself.
FOR_MISSING = frozenset(_words("fillna isna isnan isnull nan_to_num notna notnull"))

OPERATORS: dict[str, Any] = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "Div": operator.truediv,
    "FloorDiv": operator.floordiv,
    "Mod": operator.mod,
    "Pow": operator.pow,
    "USub": operator.neg,
    "UAdd": operator.pos,
    "BitAnd": operator.and_,
    "BitOr": operator.or_,
    "Invert": operator.invert,
    "Eq": operator.eq,
    "NotEq": operator.ne,
    "Lt": operator.lt,
    "LtE": operator.le,
    "Gt": operator.gt,
    "GtE": operator.ge,
}
ARITHMETIC = frozenset(_words("Add Sub Mult Div FloorDiv Mod Pow USub UAdd"))
