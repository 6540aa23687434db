"""What pooled ML fits and pooled posteriors have in common: their members' data and doubts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...design.design import Design
from ...errors import DataError, Diagnosis, quoted
from .. import refusals
from ..fit import Fit
from ..summary import Summary, data_facts

UNCONVERGED, UNLIKE_COLUMNS = "unconverged_imputations", "unlike_columns"
_TRIED_ROWS = 50


def numbers(places: Sequence[int]) -> str:
    """Some imputations, counted from 1 as people do, and from 0 as Python does."""
    listed = ", ".join(str(k + 1) for k in places)
    indexed = ", ".join(f"fits[{k}]" for k in places[:3]) + ", ..." * (len(places) > 3)
    return f"imputation{'s' * (len(places) > 1)} {listed} ({indexed})"


@dataclass(frozen=True, eq=False)
class Imputations:
    """Fits of one model to several completed data sets."""

    fits: Sequence[Fit]

    @property
    def designs(self) -> list[Design]:
        """Each fit's data."""
        return [fit.model.design for fit in self.fits]

    @cached_property
    def diagnoses(self) -> tuple[Diagnosis, ...]:
        """Each kind of doubt once, with the imputations that have it unless those are all."""
        kinds: dict[tuple[str, tuple[str, ...]], dict[int, Diagnosis]] = {}
        for k, fit in enumerate(self.fits):
            for diagnosis in fit.diagnoses:
                kinds.setdefault((diagnosis.name, diagnosis.parameters), {})[k] = diagnosis
        found = []
        for own in kinds.values():
            first = next(iter(own.values()))
            where = "" if len(own) == len(self.fits) else f"In {numbers(list(own))}: "
            found.append(replace(first, message=where + first.message))
        return (*self._unconverged(), *self._unlike_columns(), *found)

    def _unconverged(self) -> list[Diagnosis]:
        if not (failed := [k for k, fit in enumerate(self.fits) if not fit.converged]):
            return []
        message = (
            f"The fit did not converge for {numbers(failed)}, so the pooled result is doubtful. "
            "See that fit's summary(), and mend the model or the imputations."
        )
        return [Diagnosis(UNCONVERGED, message)]

    def _unlike_columns(self) -> list[Diagnosis]:
        """A term such as `scale(x)` learns its meaning from the data, which differ."""
        first, *others = self.designs
        rows = np.unique(np.linspace(0, len(first.y) - 1, _TRIED_ROWS).astype(int))
        differs = np.zeros(len(first.terms), dtype=bool)
        for other in others if first.encoder else ():
            try:
                gaps = np.abs(other.encode(first.frame.iloc[rows]).X - first.X[rows])
            except DataError:  # these rows lie beyond the other's knots
                gaps = np.abs(other.X.mean(axis=0) - first.X.mean(axis=0))[None]
            differs |= gaps.max(axis=0) > 1e-9 * np.abs(first.X[rows]).max(axis=0)
        if not differs.any():
            return []
        names = tuple(np.array(first.terms)[differs].tolist())
        message = (
            f"Unlike columns: the centre, scale or knots of {quoted(names)} differ between the "
            "imputations, so the pooled coefficients mix different quantities. Means and contrasts "
            "are not affected. Fix them in the formula, as in I((x - 50) / 10) or ns(x, knots=...)."
        )
        return [Diagnosis(UNLIKE_COLUMNS, message, names)]

    def in_summary(self, summary: Summary, note: str) -> Summary:
        """The summary of one fit as that of them all, with a note on how they were pooled."""
        return replace(
            summary,
            title=f"{summary.title}, pooled over {len(self.fits)} imputations",
            facts=summary.facts | data_facts(*self.designs),
            notes=(*summary.notes, note, *self._same_data()),
        )

    def _same_data(self) -> list[str]:
        """A sentence if the data are all the same, as when an imputer reuses one table."""
        first, *others = self.designs
        names = "X", "Z", "offset", "y"
        if not all(np.array_equal(getattr(first, n), getattr(d, n)) for d in others for n in names):
            return []
        return [
            "The model's columns are the same in every imputation, so pooling adds no uncertainty. "
            "If they had missing values, check that each fit got a copy of its own."
        ]

    def refuse(self, what: str) -> None:
        """Stop a method that has no meaning for a pooled fit."""
        refusals.refuse(refusals.WHEN_POOLED, what)
        if any(diagnosis.name == UNLIKE_COLUMNS for diagnosis in self.diagnoses):
            refusals.refuse(refusals.WITH_UNLIKE_COLUMNS, what)
