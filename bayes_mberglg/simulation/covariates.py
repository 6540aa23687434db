"""The ways in which a scenario's covariates arise."""

from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from ..errors import DataError, quoted

Sampler = Callable[[np.random.Generator, np.ndarray, np.ndarray], Any]

# These give a value to each row or, after a grouping's name and an underscore, to each level.
_DRAWN: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "uniform": lambda rng, count: rng.random(count),
    "normal": lambda rng, count: rng.standard_normal(count),
    "binary": lambda rng, count: rng.integers(2, size=count),
}
_PLANNED: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "arm": lambda cluster, _: cluster % 2,
    "visit": lambda _, visit: visit,
    "counterbalanced": lambda cluster, visit: (cluster + visit) % 2,
}


def checked(name: str, kind: Any, visits: int, groups: Iterable[str]) -> Any:
    """An entry of `Scenario.covariates`, in a form that `values` takes."""
    known = [
        *_DRAWN,
        *_PLANNED,
        *(f"{group}_{way}" for group in groups for way in (*_DRAWN, "arm")),
    ]
    if callable(kind) or (isinstance(kind, str) and kind in known):
        return kind
    if np.ndim(kind) != 1 or not all(isinstance(value, Real) for value in kind):
        raise DataError(
            f"The covariate {name!r} is {kind!r}. Use one of {quoted(known, 20)}, a list with "
            "a number for each visit, or a function f(rng, cluster, visit)."
        )
    if len(kind) < visits:
        raise DataError(
            f"The covariate {name!r} lists {len(kind)} values, but clusters have up to {visits} "
            "visits. Give a value for each visit."
        )
    return tuple(map(float, kind))


def values(
    name: str,
    kind: Any,
    rng: np.random.Generator,
    labels: Mapping[str, np.ndarray],
    visit: np.ndarray,
) -> np.ndarray:
    """A covariate in each row. `labels` holds the rows' levels in each grouping."""
    cluster = labels["cluster"]
    if isinstance(kind, tuple):
        found = np.array(kind)[visit]
    elif callable(kind):
        found = np.asarray(kind(rng, cluster.copy(), visit.copy()))
    elif kind in _PLANNED:
        found = _PLANNED[kind](cluster, visit)
    elif kind in _DRAWN:
        found = _DRAWN[kind](rng, len(visit))
    else:
        group, way = kind.rsplit("_", 1)
        levels, codes = np.unique(labels[group], return_inverse=True)
        found = codes % 2 if way == "arm" else _DRAWN[way](rng, len(levels))[codes]
    if found.shape != visit.shape or found.dtype.kind not in "biuf" or not np.isfinite(found).all():
        raise DataError(
            f"The covariate {name!r} must give one finite number for each of {len(visit)} rows, "
            f"but gave shape {found.shape}, starting {quoted(found.flat, 3)}."
        )
    return found.astype(float)
