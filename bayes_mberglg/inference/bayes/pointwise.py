"""The group `log_likelihood`: one entry for each draw and cluster, computed when it is read.

A small one-intercept fit holds it as a plain array. Any other holds an array that xarray treats
like a variable in a file: a selection computes only its own part, and `load()` keeps the whole.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from ... import compat
from ...core.family import Family
from ...core.layout import Layout
from ...design.design import Design
from ...likelihood.by_cluster import cluster_loglik, within_cluster
from .posterior import observed_name, read_effects, read_thetas

MOST_CELLS = 8_000_000  # 64 MB
# Stands in a saved group for a variable that was left out, and names it in an attribute.
_LEFT_OUT = "computed_on_loading"
# An attribute that names the nested groupings which were integrated out with the cluster.
_NESTED = "nested_groupings"
_DIMS = ("chain", "draw", "cluster")


# The entries of some draws (rows), for sorted and distinct clusters (columns).
_Compute = Callable[[np.ndarray, np.ndarray], np.ndarray]


class _Pointwise(BackendArray):
    """A log-likelihood [chain, draw, cluster] that is computed as far as it is read."""

    dtype = np.dtype(float)

    def __init__(self, posterior: xr.Dataset, compute: _Compute, clusters: int) -> None:
        self._compute = compute
        self.shape = posterior.sizes["chain"], posterior.sizes["draw"], clusters

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._select)

    def _select(self, key: tuple) -> np.ndarray:
        chains, draws, clusters = (np.arange(n)[k] for n, k in zip(self.shape, key, strict=True))
        rows = np.add.outer(chains * self.shape[1], draws)
        shape = (*rows.shape, *clusters.shape)
        if not rows.size * clusters.size:
            return np.empty(shape)
        every_draw = rows.size == self.shape[0] * self.shape[1]
        if np.prod(self.shape) <= MOST_CELLS and (every_draw or "whole" in vars(self)):
            return self.whole[np.ix_(rows.ravel(), clusters.ravel())].reshape(shape)
        distinct, inverse = np.unique(clusters, return_inverse=True)
        values = self._compute(rows.ravel(), distinct)
        in_order = np.array_equal(distinct, clusters)
        return (values if in_order else values[:, inverse]).reshape(shape)

    @cached_property
    def whole(self) -> np.ndarray:
        """Every entry, with a row for each draw."""
        return self._compute(np.arange(self.shape[0] * self.shape[1]), np.arange(self.shape[2]))


class _OfClusters:
    """Each cluster's log-likelihood, with its own effects integrated out."""

    def __init__(self, design: Design, family: Family, posterior: xr.Dataset) -> None:
        self.design, self.family, self.posterior = design, family, posterior

    @cached_property
    def _draws(self) -> tuple[np.ndarray, tuple[np.ndarray, ...] | None]:
        layout = Layout.of(self.design, self.family)
        return read_thetas(layout, self.posterior), read_effects(layout, self.posterior)

    def __call__(self, draws: np.ndarray, clusters: np.ndarray) -> np.ndarray:
        thetas, effects = self._draws
        design = self.design
        rows = np.isin(design.cluster, clusters)
        part = design if rows.all() else design.take(rows)
        if effects is not None:
            levels = (np.unique(grouping.codes[rows]) for grouping in design.groupings)
            effects = tuple(u[np.ix_(draws, used)] for u, used in zip(effects, levels, strict=True))
        own = within_cluster(design.groupings)
        return cluster_loglik(part, self.family, thetas[draws], effects, own)


def lazily(posterior: xr.Dataset, compute: _Compute, clusters: int) -> Any:
    """The data of a variable by chain, draw and cluster."""
    array: Any = indexing.LazilyIndexedArray(_Pointwise(posterior, compute, clusters))
    return indexing.CopyOnWriteArray(array)


def log_likelihood(
    design: Design, family: Family, posterior: xr.Dataset, name: str, *, lazy: bool = False
) -> xr.Dataset:
    """The group, with its one variable under this name."""
    values = lazily(posterior, _OfClusters(design, family, posterior), len(design.weights))
    if not (lazy or np.prod(values.shape) > MOST_CELLS or Layout.of(design, family).is_multilevel):
        values = np.asarray(values)
    coords = {"chain": posterior["chain"], "draw": posterior["draw"]}
    nested = _nested(design, family)
    variable = xr.Variable(_DIMS, values, {_NESTED: nested} if nested else {})
    return xr.Dataset({name: variable}, {**coords, "cluster": np.asarray(design.cluster_labels)})


def _nested(design: Design, family: Family) -> str:
    groupings = Layout.of(design, family).groupings
    return ", ".join(groupings[index].name for index in within_cluster(groupings)[1:])


def without_pending(group: xr.Dataset) -> xr.Dataset:
    """A group as it is saved, without values that nobody has asked for yet."""
    for name in group.data_vars:
        if _is_pending(group.variables[name]):
            return group.drop_vars([name]).assign({_LEFT_OUT: ((), True, {"variable": name})})
    return group


def restore(idata: Any, design: Design, family: Family) -> None:
    """Put back, in place, what `without_pending` left out.

    Values that release 0.1.0 saved are replaced too, if it held nested effects at their draws.
    """
    groups = compat.groups(idata)
    name = observed_name(design)
    if (saved := groups.get("log_likelihood")) is None:
        return
    if _LEFT_OUT in saved:
        name = saved[_LEFT_OUT].attrs["variable"]
        saved = saved.drop_vars(_LEFT_OUT)
    elif name in saved and saved[name].attrs.get(_NESTED, "") != _nested(design, family):
        saved = saved.drop_vars(name)
    else:
        return
    group = log_likelihood(design, family, groups["posterior"], name, lazy=True)
    compat.set_group(idata, "log_likelihood", group.assign(saved))


def _is_pending(variable: xr.Variable) -> bool:
    """Whether a variable is such an array, with values that have yet to be computed."""
    data = variable._data
    while isinstance(data, indexing.ExplicitlyIndexed) and hasattr(data, "array"):
        data = data.array
    return isinstance(data, _Pointwise) and "whole" not in vars(data)
