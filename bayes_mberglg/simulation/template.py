"""New studies that resemble a fitted one, made by drawing a grouping's levels with replacement."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..core.family import Family
from ..core.grouping import Grouping
from ..core.packed import ranges, starts_of
from ..design.design import Design
from ..design.followup import FollowUp
from ..design.resampling import draw_outcomes, named_grouping, repeated_grouping, stacked
from ..design.survival.event_times import Schedule, schedule
from ..errors import DataError, quoted, warn
from ..results.fit import Fit
from .scenario import check_size

_MOST_ARMS = 10  # a column with more values is a measurement, and not an allocation


@dataclass(frozen=True, eq=False)
class Template:
    """A fit's rows, sorted by the units that are drawn.

    Each unit has `sizes` rows and will give `lengths`. `inner` says which groupings lie within
    the units. Those get new levels in each copy of a unit, and the others keep theirs.
    `arms` numbers the kinds of unit whose shares every study keeps.
    For time-to-event data the rows are those of the `schedule`, in which they are at `places`.
    """

    design: Design
    inner: tuple[bool, ...]
    sizes: np.ndarray
    lengths: np.ndarray
    shares: np.ndarray
    arms: np.ndarray
    family: Family
    theta: np.ndarray
    schedule: Schedule | None = None
    places: np.ndarray | None = None

    def __call__(self, clusters: int, rng: np.random.Generator) -> Design:
        """One data set, with new outcomes."""
        old = self.design
        check_size(clusters * float(self.lengths @ self.shares), len(old.terms))
        chosen = self._units(clusters, rng)
        lengths = self.lengths[chosen]
        copy = np.repeat(np.arange(clusters), lengths)
        visit = ranges(0 * lengths, lengths)
        rows = starts_of(self.sizes)[chosen[copy]] + visit % self.sizes[chosen[copy]]
        design = stacked(old, rows, copy, self.inner)
        if not design.groupings:  # the copies of a row are then its cluster
            units = Grouping.intercepts("cluster", copy, pd.RangeIndex(clusters))
            design = replace(design, groupings=(units,), weights=np.ones(clusters))
        if self.schedule is not None and self.places is not None:
            return self.schedule.of(design, self.places[rows]).replicate(
                rng, self.family, self.theta
            )
        return design.with_response(draw_outcomes(rng, design, self.family, self.theta))

    def _units(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Units drawn within the arms, each of which gets its share to the nearest whole unit."""
        if not self.arms.any():
            return rng.choice(len(self.sizes), count, p=self.shares)
        order = np.argsort(self.arms, kind="stable")
        ends = np.cumsum(self.shares[order])
        edges = starts_of(np.bincount(self.arms))
        limits = np.append(0.0, ends)[edges]
        arm = np.searchsorted(limits[1:-1], (np.arange(count) + rng.random()) / count)
        places = np.searchsorted(ends, rng.uniform(limits[arm], limits[arm + 1]))
        return order[places.clip(edges[arm], edges[arm + 1] - 1)]


def check_fit(fit: Fit) -> None:
    """Refuse a fit that new studies cannot be modelled on, and doubt one on the boundary."""
    fit._refuse("power")
    if not fit.converged:
        raise DataError(
            "The fit did not converge, so its estimates cannot stand for the truth. See its "
            "summary(), or state the design as a Scenario."
        )
    if any(diagnosis.name == "boundary" for diagnosis in fit.diagnoses):
        warn(
            "The fit is on the boundary, so the simulated studies lack a source of variation and "
            "the power may be too high. Try a Scenario that states it."
        )


def template(
    design: Design,
    family: Family,
    theta: np.ndarray,
    visits: int | None,
    group: str | None = None,
    tested: int = 0,
) -> Template:
    """Each unit keeps its first `visits` rows, or repeats them if nothing varies within it.

    `tested` is the position of the coefficient whose power is wanted.
    """
    variables = set(design.columns[tested].variables)
    related = np.array([bool(variables & set(column.variables)) for column in design.columns])
    if design.tallied and visits is not None:
        raise DataError(
            "Rows with frequencies= are grouped by their outcome, so they are not visits. Leave "
            "out visits=, or fit the data with a row for each outcome."
        )
    planned = None
    if design.follow_up is not None:
        if visits is not None:
            raise DataError(
                "visits= does not apply to times to an event. For a shorter study, fit the data "
                "with breaks= that end earlier."
            )
        planned = schedule(design, "power()").light()
        design = planned.design
    unit = repeated_grouping(design) if group is None else named_grouping(design, group)
    codes = design.cluster if unit is None else unit.codes
    if planned is not None:
        codes = _whole_subjects(planned.follow_up, unit)
    inner = tuple(unit is not None and grouping.is_within(unit) for grouping in design.groupings)
    are_clusters = planned is None and len(design.groupings) < 2
    weights = design.weights if are_clusters else np.ones(codes.max() + 1)
    places = np.argsort(codes, kind="stable")
    design = design.take(places)
    sizes = np.bincount(codes)
    lengths = sizes
    if visits is not None:
        varying = _varying(design, np.repeat(starts_of(sizes)[:-1], sizes))
        if varying and visits > sizes.max():
            raise DataError(
                f"visits={visits} is more than the fit's largest cluster has ({sizes.max()}), and "
                f"{quoted(varying)} would be unknown at the new ones. State the design as a "
                "Scenario."
            )
        lengths = np.minimum(sizes, visits) if varying else np.full(len(sizes), visits)
    light = replace(design, encoder=None, frame=design.frame[[]])
    shares = weights / weights.sum()
    arms = _arms(design.X, sizes, related)
    return Template(light, inner, sizes, lengths, shares, arms, family, theta, planned, places)


def _arms(X: np.ndarray, sizes: np.ndarray, related: np.ndarray) -> np.ndarray:
    """Number the units by their arm, or by their time on treatment, and then by other factors.

    Rows are sorted by unit. The `related` columns are those of the tested term's variables.
    """
    firsts = starts_of(sizes)[:-1]
    keys = []
    for x, is_related in zip(X.T, related, strict=True):
        values = len(np.unique(x))
        steady = bool((x == np.repeat(x[firsts], sizes)).all())
        if steady and values <= _MOST_ARMS:
            keys.append((0 if is_related else 2, x[firsts]))
        elif is_related and values == 2:
            keys.append((1, np.add.reduceat(x == x.max(), firsts) / sizes))
    table = [np.zeros(len(sizes)), *(key for _, key in sorted(keys, key=lambda pair: pair[0]))]
    return np.unique(np.column_stack(table), axis=0, return_inverse=True)[1].ravel()


def _whole_subjects(follow_up: FollowUp, unit: Grouping | None) -> np.ndarray:
    """Each row's unit, which must hold all the periods of its subjects."""
    if unit is None:
        return follow_up.subject
    if (unit.codes != unit.codes[follow_up.last][follow_up.subject]).any():
        raise DataError(
            f"The levels of {unit.name!r} split subjects' periods, so they cannot be drawn. Name a "
            "grouping of subjects with group=."
        )
    return unit.codes


def _varying(design: Design, firsts: np.ndarray) -> list[str]:
    """What differs in some row from the first row of its unit."""
    columns = dict(zip(design.terms, design.X.T, strict=True))
    columns.update(offset=design.offset, trials=design.trials)
    for grouping in design.groupings:
        columns.update(zip(grouping.columns, grouping.Z.T, strict=True))
        columns[grouping.name] = grouping.codes
    return [name for name, values in columns.items() if (values != values[firsts]).any()]
