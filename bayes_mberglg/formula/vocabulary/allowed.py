"""What an expression in a formula may call. Nothing here reads, writes or imports."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..algebra import CONTRASTS, STATEFUL
from . import codings, factors, functions, splines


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
    "abs cos cosh exp exp2 expm1 floor log10 log1p log2 sign sin sinh sqrt tan tanh trunc"
)
_SUMMARIES: dict[str, Any] = {
    "IQR": lambda x: np.ptp(np.quantile(x, [0.25, 0.75])),
    "mean": lambda x, *, axis=0: pd.Series(x).mean(),
    "median": lambda x, *, axis=0: pd.Series(x).median(),
    "quantile": functions.quantile,
    "range": lambda x: np.array([np.min(x), np.max(x)]),
    "sd": lambda x: np.std(x, ddof=1),
    "sum": lambda x: pd.Series(x).sum(),
    "var": lambda x: np.var(x, ddof=1),
}
# These take a `_state` dict, in which they keep the levels or the knots of the training data.
WITH_LEVELS: dict[str, Any] = {
    "as.double": factors.as_numeric,
    "as.factor": factors.factor,
    "as.integer": factors.as_integer,
    "as.numeric": factors.as_numeric,
    "as.ordered": factors.ordered,
    "cut": factors.cut,
    "droplevels": factors.factor,
    "dummy": factors.dummy,
    "factor": factors.factor,
    "interaction": factors.interaction,
    "ordered": factors.ordered,
    "relevel": factors.relevel,
}
SPLINES: dict[str, Any] = {"bs": splines.bs, "ns": splines.ns}

FUNCTIONS: dict[str, Any] = {
    **{f"np.{name}": getattr(np, name) for name in _ELEMENTWISE + _OTHER_NUMPY},
    **{name: getattr(np, name) for name in _BARE},
    **{name: getattr(np, f"arc{name[1:]}") for name in _words("acos asin asinh atan atanh")},
    **{name: partial(functions.summary, function) for name, function in _SUMMARIES.items()},
    **STATEFUL,
    **CONTRASTS,
    **{
        n: partial(codings.sized, CONTRASTS[n])
        for n in ("contr.helmert", "contr.poly", "contr.sum")
    },
    **WITH_LEVELS,
    **SPLINES,
    "C": factors.with_contrasts,
    "I": lambda value: value,
    "as.Date": functions.as_date,
    "as.character": functions.as_character,
    "as.logical": functions.as_logical,
    "as.vector": lambda value: value,
    "c": functions.combine,
    "cbind": codings.cbind,
    "ceiling": np.ceil,
    "contr.treatment": factors.treatment,
    "difftime": functions.difftime,
    "ifelse": functions.ifelse,
    "is.element": functions.is_element,
    "is.na": pd.isna,
    "log": functions.log,
    "matrix": codings.matrix,
    "max": partial(functions.extreme, np.max),
    "min": partial(functions.extreme, np.min),
    "pd.cut": pd.cut,
    "plogis": special.expit,
    "pmax": partial(functions.parallel, np.maximum, np.fmax),
    "pmin": partial(functions.parallel, np.minimum, np.fmin),
    "pnorm": special.ndtr,
    "qlogis": special.logit,
    "qnorm": special.ndtri,
    "round": functions.rounded,
    "seq": functions.seq,
    "tolower": lambda text: text.str.lower(),
    "toupper": lambda text: text.str.upper(),
    "xor": functions.xor,
}
# R's constants. A column of the same name hides one.
NAMED: dict[str, Any] = {
    "TRUE": True,
    "FALSE": False,
    "T": True,
    "F": False,
    "NA": np.nan,
    "NULL": None,
    "Inf": np.inf,
    "pi": np.pi,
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
CONTRAST_NAMES = CONTRASTS | {
    n: CONTRASTS[f"contr.{n}"] for n in _words("SAS helmert poly sum treatment")
}

METHODS = frozenset(
    _words(
        "abs astype between clip eq fillna ge gt isin isna isnull le lt map mask max mean median "
        "min ne notna notnull quantile round std sum to_numpy total_seconds var where "
        "endswith lower startswith strip upper"
    )
)
ATTRIBUTES = frozenset(_words("day dayofweek dayofyear days dt hour month quarter str values year"))

DATE_METHODS = frozenset(_words(".max .mean .median .min .quantile"))

# These are given missing values. Other functions see only the rows in which all is known.
TESTS_FOR_MISSING = frozenset(_words("is.na np.isnan .isna .isnull .notna .notnull"))
TAKE_MISSING = TESTS_FOR_MISSING | set(_words(".fillna ifelse is.element np.nan_to_num pmax pmin"))
# These, like the user's own, are given what is undefined for another reason, such as log(-1).
TAKE_UNDEFINED = frozenset(_words("np.fmax np.fmin np.isfinite"))
# These need only their first argument, a condition, to be known.
SELECTORS = frozenset(_words("np.where .mask .where"))
