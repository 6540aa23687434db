"""The arguments that both clustered distributions take, checked and brought to one shape."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pymc.data import MinibatchOp
from pymc.distributions.shape_utils import convert_shape
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, Variable, ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable as Tensor

from ..errors import DataError, quoted
from . import special
from .cluster_codes import cluster_codes

BY_CLUSTER = (
    "Leave out groups=, and give eta and observed the shape (clusters, outcomes), so that each "
    "cluster is one row."
)


def is_always(x: Any, number: float) -> bool:
    """Whether an argument is this number throughout, and can never change."""
    x = special.as_float(x)
    return isinstance(x, Constant) and bool((x.data == number).all())


def _values(x: Any) -> Any:
    """The numbers in an argument, or None if they are not known yet."""
    if isinstance(x, SharedVariable):
        return x.get_value()
    if isinstance(x, Variable):
        return x.data if isinstance(x, Constant) else None
    return x


def with_length(x: Tensor, length: Any, message: str) -> Tensor:
    """x, if its last axis has this length. What is not known yet is checked when the graph runs."""
    length, known = pt.as_tensor(length), x.type.shape[-1]
    if known is not None and isinstance(length, Constant):
        if known != length.data:
            raise DataError(f"{message} Expected {length.data}, got {known}.")
        return x
    checked = CheckAndRaise(ValueError, message)(x, pt.eq(x.shape[-1], length))
    return pt.specify_shape(checked, (*x.type.shape[:-1], length))


def _stretch(x: Tensor, length: Any, message: str) -> Tensor:
    """Give the last axis this length, by repeating a single entry."""
    x = pt.atleast_1d(x)
    if x.type.shape[-1] == 1:
        return pt.broadcast_to(x, (*tuple(x.shape)[:-1], length))
    return with_length(x, length, message)


def _check_trials(trials: Any) -> None:
    if (values := _values(trials)) is None:
        return
    values = np.ravel(np.asarray(values, dtype=float))
    others = values[~((values >= 0) & (values < np.inf) & (values == np.floor(values)))]
    if others.size:
        raise DataError(
            f"trials must hold whole numbers from 0 up, but has {quoted(pd.unique(others))}."
        )


def _check_observed(observed: Any, trials: Any) -> None:
    """Refuse what PyMC would round to an integer or impute."""
    if (observed := _values(observed)) is None:
        return
    values = np.ravel(observed)
    if np.ma.is_masked(observed) or pd.isna(values).any():
        raise DataError(
            "observed has missing values. Leave those rows out and pass groups=: "
            "that is the exact likelihood of the rest."
        )
    if is_always(trials, 1):
        if (others := values[(values != 0) & (values != 1)]).size:
            raise DataError(
                f"observed must hold only 0 and 1, but has {quoted(pd.unique(others))}. "
                "For counts, pass trials=."
            )
        return
    counts, most = np.asarray(observed, dtype=float), _values(trials)
    wrong = (counts < 0) | (counts != np.floor(counts))
    if most is not None and np.shape(most) in ((), counts.shape[-1:], counts.shape):
        wrong |= counts > np.asarray(most)
    if wrong.any():
        raise DataError(
            "observed must count events, from 0 to each row's trials, but has "
            f"{quoted(pd.unique(counts[wrong]))}. Multiply proportions by their trials."
        )


def _is_minibatch(*values: Any) -> bool:
    tensors = [value for value in values if isinstance(value, Variable)]
    return any(x.owner and isinstance(x.owner.op, MinibatchOp) for x in ancestors(tensors))


def _refuse_split_clusters(groups: Any, *rows: Any, scaled: bool = False) -> None:
    """A random sample of rows breaks up the clusters, and no scaling puts that right."""
    along_rows = [x for x in rows if groups is not None or getattr(x, "ndim", 0) == 1]
    if _is_minibatch(groups, *along_rows) or (scaled and groups is not None):
        raise ValueError(
            f"A minibatch of rows would split the clusters. {BY_CLUSTER} Then pm.Minibatch and "
            "total_size= work on whole clusters."
        )


def _as_column(observed: Any, groups: Any, predictor: Any) -> Any:
    """A table of one column as a vector, unless its rows are meant as clusters of one outcome."""
    shape: tuple[int, ...] = () if isinstance(observed, Variable) else np.shape(observed)
    if len(shape) != 2 or shape[1] != 1 or shape[0] == 1:
        return observed
    lengths = () if predictor is None else special.as_float(predictor).type.shape
    if groups is None and (len(lengths) != 1 or lengths == (1,)):
        return observed
    return np.asarray(observed)[:, 0]


def with_checked_observed(predictor: Any, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of a named variable, once its `observed` has passed."""
    observed, groups = keywords.get("observed"), keywords.get("groups")
    trials = keywords.get("trials", 1)
    _check_trials(trials)
    _refuse_split_clusters(groups, observed, scaled=keywords.get("total_size") is not None)
    if observed is None:
        return dict(keywords)
    column = _as_column(observed, groups, predictor)
    _check_observed(observed if np.ma.isMaskedArray(observed) else column, trials)
    return {**keywords, "observed": column if column is observed else column.astype("int64")}


def parameters_of(
    name: str, eta: Any, trials: Any, groups: Any, by_cluster: Mapping[str, Any], shape: Any
) -> list[Tensor]:
    """The parameters of a `ClusteredRV`. Errors call eta by this `name`."""
    _check_trials(trials)
    eta, trials = special.as_float(eta), special.as_float(trials)
    _refuse_split_clusters(groups, eta, trials)
    each = {key: special.as_float(x) for key, x in by_cluster.items()}
    if groups is not None:
        codes, clusters = cluster_codes(groups)
        rows = codes.type.shape[0] or codes.shape[0]
        eta = _stretch(eta, rows, f"{name} must have one entry per row of groups.")
        b_params = [
            _stretch(x, clusters, f"{key} must be one number, or have one entry per cluster.")
            for key, x in each.items()
        ]
    else:
        shape = convert_shape(shape)
        if eta.type.shape[-1:] in ((), (1,)):
            if shape is not None and len(tuple(shape)):
                eta = _stretch(eta, shape[-1], "")
            elif trials.ndim:
                eta = _stretch(eta, trials.type.shape[-1] or trials.shape[-1], "")
        if eta.ndim == 0:
            raise ValueError(f"{name} is a single number, so pass shape= for the cluster's size.")
        rows = eta.type.shape[-1] or eta.shape[-1]
        codes = pt.zeros(rows, dtype="int64")
        b_params = [x[..., None] for x in each.values()]
    trials = _stretch(trials, rows, "trials must be one number, or have one entry per row.")
    return [eta, trials, codes, *b_params]
