"""A stated design: how data arise, and which model is fitted to them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from math import isfinite, prod
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..core.family import Family
from ..core.packed import ranges
from ..design.design import Design
from ..errors import DataError, check_count, quoted
from ..inference.resampling import draw_outcomes
from ..limits import MAX_DESIGN_CELLS
from ..seeds import Seed

Sampler = Callable[[np.random.Generator, np.ndarray, np.ndarray], Any]

_KINDS: dict[str, Sampler] = {
    "uniform": lambda rng, cluster, _: rng.random(len(cluster)),
    "normal": lambda rng, cluster, _: rng.standard_normal(len(cluster)),
    "binary": lambda rng, cluster, _: rng.integers(2, size=len(cluster)),
    "cluster_uniform": lambda rng, cluster, _: rng.random(cluster[-1] + 1)[cluster],
    "cluster_normal": lambda rng, cluster, _: rng.standard_normal(cluster[-1] + 1)[cluster],
    "cluster_binary": lambda rng, cluster, _: rng.integers(2, size=cluster[-1] + 1)[cluster],
    "arm": lambda _, cluster, __: cluster % 2,
    "visit": lambda _, __, visit: visit,
}
_RESERVED = ("y", "cluster", "Intercept", "sigma", "lambda")


def counts(name: str, values: Any, least: int = 1) -> tuple[int, ...]:
    """One whole number or several, as a tuple."""
    several = isinstance(values, Iterable) and not isinstance(values, str)
    found = tuple(check_count(name, value, least) for value in (values if several else [values]))
    if not found:
        raise ValueError(f"{name} is empty. Give a whole number, or a list of them.")
    return found


def check_size(rows: float, columns: int) -> None:
    """Refuse a simulated data set that could not be held in memory."""
    if rows * (columns + 4) > MAX_DESIGN_CELLS / 10:
        raise DataError(f"Data sets of {rows:,.0f} rows are too large to simulate. Use fewer.")


@dataclass(frozen=True, eq=False)
class Scenario:
    """How data arise, and which model is fitted to them.

    Parameters
    ----------
    params : dict
        The true values: a coefficient for each term, then the law's `lambda` and/or `sigma`.
        A term is `"Intercept"`, a covariate, or a product such as `"treatment:month"`.
    covariates : dict
        How each covariate arises. `"uniform"`, `"normal"` and `"binary"` are drawn for each row,
        or with the prefix `cluster_` once per cluster. `"arm"` puts half of the clusters at 0 and
        half at 1, and `"visit"` counts 0, 1, 2, ... A list gives the value at each visit. A
        function `f(rng, cluster, visit)` gets each row's numbers, from 0, and returns its value.
    visits : int or list of int
        The rows of each cluster. With a list, each cluster draws one of its entries.
    link, random_effect : str
        The true model, named as in `Model`.
    fit_link, fit_random_effect : str, optional
        The fitted model, where it differs from the true one.

    Examples
    --------
    >>> trial = Scenario({"Intercept": -1, "drug": -0.5, "lambda": 1}, {"drug": "arm"}, visits=4)
    >>> trial.simulate(50, random_seed=1).shape
    (200, 3)
    """

    params: Mapping[str, float]
    covariates: Mapping[str, str | Sequence[float] | Sampler] = field(default_factory=dict)
    _: KW_ONLY
    visits: int | Sequence[int] = 4
    link: str = "cloglog"
    random_effect: str = "loggamma"
    fit_link: str | None = None
    fit_random_effect: str | None = None

    def __post_init__(self) -> None:
        for name in ("params", "covariates"):
            if not isinstance(getattr(self, name), Mapping | pd.Series):
                raise DataError(f"{name} must be a dict by name, not {getattr(self, name)!r}.")
        sizes = counts("visits", self.visits)
        vars(self).update(
            params=dict(self.params),
            covariates={k: _checked(k, v, max(sizes)) for k, v in self.covariates.items()},
            visits=sizes if len(sizes) > 1 else sizes[0],
        )
        law, _ = self._family.law_names, self._fitted
        for name, value in self.params.items():
            if not (isinstance(name, str) and isinstance(value, Real) and isfinite(value)):
                raise DataError(f"params needs a finite number for {name!r}, not {value!r}.")
        if {"sigma", "lambda"} & set(self.params) != set(law):
            raise DataError(
                f"With random_effect={self.random_effect!r}, params takes the coefficients and "
                f"{quoted(law) or 'nothing else'}, but it has {quoted(self.params, 20)}."
            )
        if law and self.params[law[0]] < 0:
            raise DataError(f"{law[0]} is a scale, so it cannot be {self.params[law[0]]}.")
        if not self._terms:
            raise DataError("params has no coefficient. Add at least 'Intercept'.")
        used = {name for term in self._terms if term != "Intercept" for name in term.split(":")}
        if absent := sorted(used - set(self.covariates)):
            raise DataError(
                f"params uses {quoted(absent)}, which covariates does not describe. Add an entry "
                f"such as {{{absent[0]!r}: 'normal'}}."
            )
        if unused := sorted(set(self.covariates) - used):
            raise DataError(f"No term in params uses {quoted(unused)}. Add a coefficient, even 0.")

    @property
    def _family(self) -> Family:
        return Family(self.link, self.random_effect)

    @property
    def _fitted(self) -> Family:
        return Family(self.fit_link or self.link, self.fit_random_effect or self.random_effect)

    @property
    def _terms(self) -> tuple[str, ...]:
        return tuple(name for name in self.params if name not in self._family.law_names)

    @property
    def _theta(self) -> np.ndarray:
        return np.array([self.params[n] for n in (*self._terms, *self._family.law_names)], float)

    def simulate(self, clusters: int, *, random_seed: Seed = None) -> pd.DataFrame:
        """One data set, with the columns `cluster`, the covariates and `y`."""
        rng = np.random.default_rng(random_seed)
        design, columns = self._generate(check_count("clusters", clusters), rng)
        return pd.DataFrame({"cluster": design.cluster, **columns, "y": design.y.astype(int)})

    def _draw(self, clusters: int, rng: np.random.Generator) -> Design:
        return self._generate(clusters, rng)[0]

    def _generate(
        self, clusters: int, rng: np.random.Generator
    ) -> tuple[Design, dict[str, np.ndarray]]:
        choices, terms = np.atleast_1d(self.visits), self._terms
        check_size(clusters * float(choices.max()), len(terms))
        sizes = rng.choice(choices, clusters)
        cluster, visit = np.repeat(np.arange(clusters), sizes), ranges(0 * sizes, sizes)
        columns = {k: _values(k, v, rng, cluster, visit) for k, v in self.covariates.items()}
        factors = {"Intercept": np.ones(len(cluster)), **columns}
        X = np.column_stack([prod(factors[name] for name in term.split(":")) for term in terms])
        design = Design.from_arrays(X, np.zeros(len(X)), cluster, terms)
        return design.with_response(draw_outcomes(rng, design, self._family, self._theta)), columns


def _checked(name: str, kind: Any, visits: int) -> Any:
    if name in _RESERVED:
        raise DataError(f"A covariate cannot be called {name!r}. Choose another name.")
    if callable(kind) or (isinstance(kind, str) and kind in _KINDS):
        return kind
    if np.ndim(kind) != 1 or not all(isinstance(value, Real) for value in kind):
        raise DataError(
            f"The covariate {name!r} is {kind!r}. Use one of {quoted(_KINDS, 20)}, a list with "
            "a number for each visit, or a function f(rng, cluster, visit)."
        )
    if len(kind) < visits:
        raise DataError(
            f"The covariate {name!r} lists {len(kind)} values, but clusters have up to {visits} "
            "visits. Give a value for each visit."
        )
    return tuple(map(float, kind))


def _values(
    name: str, kind: Any, rng: np.random.Generator, cluster: np.ndarray, visit: np.ndarray
) -> np.ndarray:
    if isinstance(kind, tuple):
        values = np.array(kind)[visit]
    else:
        sampler = _KINDS[kind] if isinstance(kind, str) else kind
        values = np.asarray(sampler(rng, cluster.copy(), visit.copy()))
    numeric = values.dtype.kind in "biuf"
    if values.shape != cluster.shape or not numeric or not np.isfinite(values).all():
        raise DataError(
            f"The covariate {name!r} must give one finite number for each of {len(cluster)} rows, "
            f"but gave shape {values.shape}, starting {quoted(values.flat, 3)}."
        )
    return values.astype(float)
