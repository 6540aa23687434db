"""Monte Carlo studies of bias, RMSE and coverage."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._util.seeds import Seed
from ..errors import DataError, check_choice, check_count, check_level
from .runner import Cell, Record, check_method, run, stream, tally, warn_of_losses
from .scenario import Scenario, counts

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """What `study` returns.

    Attributes
    ----------
    table : DataFrame
        A row per `scenario`, number of `clusters` and `parameter`: its `truth`; `bias`, `rmse`,
        Wald `coverage` and, if asked for, `profile_coverage`, each with a Monte Carlo standard
        error (`_se`); and the counts `replications`, `boundary`, `separated` and `failed`.
        The measures are over the fits with a finite estimate, which includes boundary fits.
    fits : DataFrame
        A row per replication and parameter, with `status`, `cause`, `estimate` and `std_error`.
    scenarios : dict
        The scenarios by name.
    level : float
        The level of the intervals.
    random_seed : int
        The seed that repeats this study.
    """

    table: pd.DataFrame
    fits: pd.DataFrame
    scenarios: Mapping[str, Scenario]
    level: float
    random_seed: int

    def __repr__(self) -> str:
        return self.table.to_string(index=False, float_format="{:.3f}".format)

    def _repr_html_(self) -> str:
        return self.table.to_html(index=False, float_format="{:.3f}".format)

    def data(self, scenario: str, clusters: int, replication: int) -> pd.DataFrame:
        """The data set behind a row of `fits`, for a closer look at that fit."""
        check_choice("scenario", scenario, self.scenarios)
        key = check_count("clusters", clusters), check_count("replication", replication, 0)
        rng = stream(self.random_seed, *key)
        return self.scenarios[scenario].simulate(clusters, random_seed=rng)

    def plot(
        self,
        scenarios: str | Sequence[str] | None = None,
        *,
        parameters: str | Sequence[str] | None = None,
    ) -> Figure:
        """Bias, RMSE and coverage against the number of clusters, a row for each scenario."""
        from .figures import accuracy

        names = _chosen("scenarios", scenarios, list(self.scenarios))
        shown = _chosen("parameters", parameters, list(self.table["parameter"].unique()))
        return accuracy(self.table[self.table["parameter"].isin(shown)], names, self.level)


def study(
    scenarios: Scenario | Mapping[str, Scenario],
    clusters: int | Sequence[int],
    *,
    replications: int = 1000,
    level: float = 0.95,
    profile: bool = False,
    method: str = "ml",
    random_seed: Seed = None,
    folder: str | os.PathLike[str] | None = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> Study:
    """Measure the bias, RMSE and coverage of maximum likelihood by simulation.

    Parameters
    ----------
    scenarios : Scenario, or dict of them by name
        Those that differ only in the fitted model get the same data sets.
    clusters : int or list of int
        The numbers of clusters at which each scenario runs.
    replications : int
        The number of data sets for each scenario and number of clusters.
    level : float
        The level of the intervals.
    profile : bool
        Also measure the coverage of profile-likelihood intervals.
    method : {"ml", "reml", "penalised"}
        How each data set is fitted, as in `Model.fit`. Intervals use its degrees of freedom.
    random_seed : int or Generator, optional
        Fixes the results, whatever the workers or back end.
    folder : path, optional
        Where each finished fit is kept. The same call then resumes an interrupted study, and one
        with more `replications` extends it. A folder from other settings is refused.
    n_jobs : int, optional
        The number of workers. By default `joblib.parallel_config` decides, or else long studies
        use all cores.
    progressbar : bool
        Whether to show the progress of a study that lasts.

    Warns
    -----
    FitWarning
        If over 5% of the fits behind a row failed or were separated.
    """
    check_level(level)
    check_method(method, "profile=True" if profile else "")
    named = {"scenario": scenarios} if isinstance(scenarios, Scenario) else scenarios
    given = named.values() if isinstance(named, Mapping) else ()
    if not given or not all(isinstance(each, Scenario) for each in given):
        raise DataError("study() needs a Scenario, or a dict of them by name.")
    if not all(isinstance(name, str) for name in named):
        raise DataError(f"The scenarios' names must be text, not {list(named)}.")
    sizes = sorted(set(counts("clusters", clusters, 2)))
    truths = {}
    cells = []
    for name, s in named.items():
        truth = s._truth(fitted=True)
        truths[name] = truth
        tested = dict(enumerate(truth.tolist())) if profile else {}
        true = s._family, s._truth()
        cells += [Cell(name, n, s._draw, true, s._fitted, tested, method) for n in sizes]
    records, seed = run(cells, replications, random_seed, folder, n_jobs, progressbar)
    warn_of_losses(cells, records, "Bias, RMSE and coverage describe only the others.")

    pairs = list(zip(cells, records, strict=True))
    table = [_measures(cell, found, truths[cell.name], level) for cell, found in pairs]
    fits = [_listing(cell, found, truths[cell.name]) for cell, found in pairs]
    joined = pd.concat(table, ignore_index=True), pd.concat(fits, ignore_index=True)
    return Study(*joined, dict(named), level, seed)


def _chosen(argument: str, given: str | Sequence[str] | None, known: list[str]) -> list[str]:
    names = [given] if isinstance(given, str) else list(given or known)
    for name in names:
        check_choice(argument, name, known)
    return names


def _mean(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean and its standard error, NaN where there are too few rows."""
    frame = pd.DataFrame(values, dtype=float)
    return frame.mean().to_numpy(), frame.sem().to_numpy()


def _measures(cell: Cell, records: list[Record], truth: pd.Series, level: float) -> pd.DataFrame:
    finite = [record.status in ("regular", "boundary") for record in records]
    values = np.array([(r.estimate, r.error, r.statistic) for r in records])[finite]
    deviation = values[:, 0] - truth.to_numpy()
    reach = np.array([record.critical(level) for record in records])[finite]
    distance = np.abs(deviation)
    own = truth.index.str.startswith("cor(")  # their intervals are on Fisher's scale
    r, rho = (np.clip(v, -1 + 1e-12, 1 - 1e-12) for v in (values[:, 0, own], truth.to_numpy()[own]))
    distance[:, own] = np.abs(np.arctanh(r) - np.arctanh(rho)) * (1 - r**2)
    square, square_se = _mean(deviation**2)
    rmse = np.sqrt(square)
    measures = {
        "bias": _mean(deviation),
        "rmse": (rmse, square_se / np.where(rmse > 0, 2 * rmse, 1.0)),
        # A scale on the boundary has no standard error, so its interval is the point 0.
        "coverage": _mean(distance <= reach * np.nan_to_num(values[:, 1])),
    }
    if cell.tested:
        measures["profile_coverage"] = _mean(values[:, 2] <= reach**2)
    table = pd.DataFrame(
        {"scenario": cell.name, "clusters": cell.clusters, "parameter": truth.index}
    )
    table["truth"] = truth.to_numpy()
    for name, (value, error) in measures.items():
        table[name], table[f"{name}_se"] = value, error
    return table.assign(**tally(records))


def _listing(cell: Cell, records: list[Record], truth: pd.Series) -> pd.DataFrame:
    k = len(truth)
    return pd.DataFrame(
        {
            "scenario": cell.name,
            "clusters": cell.clusters,
            "replication": np.repeat(np.arange(len(records)), k),
            "status": np.repeat([record.status for record in records], k),
            "cause": np.repeat([record.cause for record in records], k),
            "parameter": np.tile(truth.index, len(records)),
            "estimate": np.ravel([record.estimate for record in records]),
            "std_error": np.ravel([record.error for record in records]),
        }
    )
