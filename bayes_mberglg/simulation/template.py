"""New studies that resemble a fitted one, made by drawing its clusters with replacement."""

from dataclasses import dataclass

import numpy as np

from ..core.family import Family
from ..core.packed import ranges, starts_of
from ..design.design import Design
from ..errors import DataError, quoted, warn
from ..inference.resampling import draw_outcomes, never_repeats
from ..results.fit import Fit
from .scenario import check_size


@dataclass(frozen=True, eq=False)
class Template:
    """A fit's covariates sorted by cluster. `lengths` are the rows that each cluster will give."""

    X: np.ndarray
    offset: np.ndarray
    trials: np.ndarray
    sizes: np.ndarray
    lengths: np.ndarray
    shares: np.ndarray
    terms: tuple[str, ...]
    family: Family
    theta: np.ndarray

    def __call__(self, clusters: int, rng: np.random.Generator) -> Design:
        """One data set, with new outcomes."""
        check_size(clusters * float(self.lengths @ self.shares), len(self.terms))
        chosen = rng.choice(len(self.sizes), clusters, p=self.shares)
        lengths = self.lengths[chosen]
        cluster, visit = np.repeat(np.arange(clusters), lengths), ranges(0 * lengths, lengths)
        source = chosen[cluster]
        rows = starts_of(self.sizes)[source] + visit % self.sizes[source]
        design = Design.from_arrays(
            self.X[rows],
            np.zeros(len(rows)),
            cluster,
            self.terms,
            offset=self.offset[rows],
            trials=self.trials[rows],
        )
        return design.with_response(draw_outcomes(rng, design, self.family, self.theta))


def check_fit(fit: Fit) -> None:
    """Refuse a fit that new studies cannot be modelled on, and doubt one on the boundary."""
    if not fit.converged:
        raise DataError(
            "The fit did not converge, so its estimates cannot stand for the truth. See its "
            "summary(), or state the design as a Scenario."
        )
    if never_repeats(fit.model.design):
        raise DataError(
            "No cluster goes past its first event, so new outcomes on the same rows would not "
            "resemble the data. Power for time-to-event rows is not available."
        )
    if any(diagnosis.name == "boundary" for diagnosis in fit.diagnoses):
        warn(
            "The fit is on the boundary, so the simulated rows are independent and the power may "
            "be too high. Try a Scenario with a cluster effect."
        )


def template(design: Design, family: Family, theta: np.ndarray, visits: int | None) -> Template:
    """Each cluster keeps its first `visits` rows, or repeats them if nothing varies within it."""
    order, sizes = np.argsort(design.cluster, kind="stable"), np.bincount(design.cluster)
    X, offset, trials = design.X[order], design.offset[order], design.trials[order]
    lengths = sizes
    if visits is not None:
        columns = np.column_stack([X, offset, trials])
        varies = (columns != columns[np.repeat(starts_of(sizes)[:-1], sizes)]).any(axis=0)
        if varies.any() and visits > sizes.max():
            names = np.array([*design.terms, "offset", "trials"])[varies]
            raise DataError(
                f"visits={visits} is more than the fit's largest cluster has ({sizes.max()}), and "
                f"{quoted(names)} would be unknown at the new ones. State the design as a Scenario."
            )
        lengths = np.minimum(sizes, visits) if varies.any() else np.full(len(sizes), visits)
    shares = design.weights / design.weights.sum()
    return Template(X, offset, trials, sizes, lengths, shares, design.terms, family, theta)
