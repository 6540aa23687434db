"""Risks for whole groups from fits that have not seen them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._util.parallel import spread
from ..._util.seeds import generator
from ...core.family import Family
from ...core.grouping import outermost
from ...core.layout import Layout
from ...design.design import Design
from ...design.encoding.aliasing import Aliasing
from ...errors import DataError, Diagnosis, check_count, quoted, warn
from ...inference.intervals.degrees import Degrees
from ...inference.intervals.wald import Covariance
from ...inference.ml.maximum import maximise
from ...inference.ml.optimum import Optimum
from ...inference.ml.pseudo_likelihood import PseudoLikelihood
from ..held_units import ROW, Units, units_of
from ..uncertainty.draws import Draws
from ..uncertainty.normal_draws import draws_around
from .judged_rows import risks_of


class Refitted(NamedTuple):
    """A fit without some rows, and what makes its predictions doubtful."""

    design: Design
    draws: Draws
    doubts: tuple[Diagnosis, ...]


# From the whole design, the mask of the rows to leave out, and a stream of random numbers.
Refit = Callable[[Design, np.ndarray, np.random.Generator], Refitted]


def maximise_without(
    family: Family, fitted: Optimum, design: Design, held: np.ndarray, _: np.random.Generator
) -> Refitted:
    """The `Refit` of an ML fit, by the same method. It has an estimate, and no errors."""
    rest = design.take(~held)
    objective = PseudoLikelihood if design.sample else fitted.objective
    optimum = maximise(rest, family, start=fitted.estimate, objective=objective)
    unknown = np.full((Layout.of(rest, family).size,) * 2, np.nan)
    covariance = Covariance(unknown, unknown, Degrees(optimum, len(rest.terms)))
    doubts = () if optimum.converged else optimum.diagnoses
    draws = draws_around(rest, family, optimum, covariance)
    return Refitted(rest, draws, doubts)


def fold_units(design: Design, group: str | None) -> Units:
    """What stays together: by default a survey's primary units, or the outermost groups."""
    if (design.weights != 1).any():
        raise DataError(
            "Folds cannot part the copies that weights= or frequencies= stand for, and leaving all "
            "out together would give their outcomes away. Write the copies out, or pass data=."
        )
    if group is None and (sample := design.sample) is not None:
        labels, codes = np.unique(sample.unit, return_inverse=True)
        return Units("primary unit", codes, pd.Index(labels), np.ones(len(labels), int))
    if group is None:
        group = design.groupings[outermost(design.groupings)].name if design.groupings else ROW
    return units_of(design, group)


def _dealt(
    design: Design, units: Units, folds: int | str, beta: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Each unit's fold. The units are first put in an order that their labels do not affect."""
    count = len(units.labels)
    folds = count if isinstance(folds, str) and folds == "all" else check_count("folds", folds, 2)
    if folds > count or count < 2:
        raise DataError(
            f"folds={folds} needs as many levels of {units.name!r}, and there are {count}. Use "
            "fewer folds, or folds='all' to leave out one at a time."
        )
    eta = (design.X @ beta + design.offset) * design.trials
    keys = [np.bincount(units.codes, own) for own in (eta, design.y, design.trials)]
    assigned = np.empty(count, dtype=np.int64)
    assigned[np.lexsort(keys)] = rng.permutation(count) % folds
    return assigned


def _check_rest(design: Design, held: np.ndarray, where: str) -> None:
    events, trials = design.y[~held].sum(), design.trials[~held].sum()
    if not 0 < events < trials:
        raise DataError(f"Without {where} only one outcome is left, so there is nothing to fit.")
    if lost := np.array(design.terms)[~Aliasing.find(design.X[~held]).kept].tolist():
        raise DataError(
            f"Without {where} the data cannot estimate {quoted(lost)}, so those rows have no "
            "prediction. Merge the rare level, or drop the term."
        )


def _predict_fold(
    design: Design, refit: Refit, kind: str, by_row: np.ndarray, seed: int, fold: int
) -> tuple[np.ndarray, tuple[Diagnosis, ...]]:
    held = by_row == fold
    again = refit(design, held, generator(seed, 1, fold))
    return risks_of(again.design, again.draws, design.frame[held], kind, False), again.doubts


def held_out_risks(
    design: Design,
    draws: Draws,
    refit: Refit,
    units: Units,
    folds: int | str,
    kind: str,
    seed: int,
    n_jobs: int | None,
    progressbar: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's risk from the fit without its fold, and that fold's number."""
    beta = draws.centre.mean(axis=0)[: len(design.terms)]
    assigned = _dealt(design, units, folds, beta, generator(seed, 0))
    by_row, numbers = assigned[units.codes], range(assigned.max() + 1)

    def where(fold: int) -> str:
        return f"{units.name} {quoted(units.labels[assigned == fold], 3)}"

    for fold in numbers:
        _check_rest(design, by_row == fold, where(fold))
    if draws.estimates_are_means and n_jobs is None:  # the chains use the cores already
        n_jobs = 1
    task = partial(_predict_fold, design, refit, kind, by_row, seed)
    found = spread(task, numbers, n_jobs=n_jobs, progressbar=progressbar, label="Refitting")
    risks = np.empty(len(design.y))
    doubtful = []
    for fold, (own, doubts) in enumerate(found):
        risks[by_row == fold] = own
        doubtful += [f"Without {where(fold)}: {doubt.message}" for doubt in doubts[:1]]
    if doubtful:
        warn(
            f"{len(doubtful)} of the {len(numbers)} refits are doubtful, and so are their risks. "
            f"{doubtful[0]}"
        )
    return risks, by_row
