"""Maximum likelihood: where to search from, and a verdict on where the search ended.

Scales are left unconstrained. The likelihood is even in them, so a boundary at 0 is an ordinary
smooth maximum to the optimiser.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import count

import numpy as np

from ..._util.blas import one_blas_thread
from ..._util.progress import progress
from ...core.family import Family
from ...core.grouping import Grouping
from ...core.layout import Layout
from ...design.design import Design
from ...design.followup import EMPTY_PERIODS
from ...errors import Diagnosis, quoted
from ..identification import HOPELESS, diagnose_data
from . import boundaries, reused_labels
from .information import invert
from .objective import Objective, inverse_root
from .search import Point, descend, first_guess, minimise, polish
from .separation import find_separation, find_unreached, stratifying_factor
from .staged_search import climb, off_the_boundary

_NEAR_BOUNDARY = 0.05
_KERNEL_ERROR = 1e-10  # for each cluster, as tested against high-precision arithmetic
_DOUBTFUL_ERROR = 0.1


@dataclass(frozen=True, eq=False)
class Optimum:
    """An estimate θ, its covariance (NaN where none is valid) and the log-likelihood there.

    `method` names the integration of several random terms, and `integration_error` bounds the
    error in an exact `llf`. `free` is the estimate as the layout's free vector. Its covariance
    `free_cov` leaves out the directions in the rows of `unbounded`, along which separation lets
    the coefficients run. These three are None in a fit of format 1.
    """

    theta: np.ndarray
    cov: np.ndarray
    llf: float
    converged: bool
    diagnoses: tuple[Diagnosis, ...]
    integration_error: float = 0.0
    method: str = ""
    free: np.ndarray | None = None
    free_cov: np.ndarray | None = None
    unbounded: np.ndarray | None = None

    @property
    def estimate(self) -> np.ndarray:
        """The free vector, which is θ in a fit of format 1."""
        return self.theta if self.free is None else self.free


def _first_factors(design: Design, objective: Objective) -> np.ndarray:
    """The coefficients of independent rows, moderate standard deviations and no correlation."""
    layout, plain = objective.layout, Objective(design, Family(objective.family.link, "none"))
    beta = first_guess(plain)
    beta = descend(plain, beta, inverse_root(plain.outer_product(beta)), 1.0, 15).u
    u = objective.from_free(np.pad(1.2 * plain.to_free @ beta, (0, objective.size - len(beta))))
    u[objective.terms : layout.first_entry] = 1.0
    u[layout.first_entry :] = [0.6 * (entry.row == entry.column) for entry in layout.entries]
    return u


def _search(design: Design, objective: Objective) -> Point:
    """A free GLG's likelihood can have several peaks, so it starts from both laws it nests."""
    family, p = objective.family, objective.terms
    run = climb if objective.layout.entries else minimise
    if family.random_effect != "glg":
        several = objective.layout.entries
        return run(
            objective, _first_factors(design, objective) if several else first_guess(objective)
        )
    points = []
    for law in ("normal", "loggamma"):
        nested = Objective(design, Family(family.link, law))
        u = _search(design, nested).u
        law_start = nested.family.law_matrix[:, 0] * np.clip(abs(u[p]), 0.1, 20.0)
        points.append(
            run(objective, off_the_boundary(objective, np.r_[u[:p], law_start, u[p + 1 :]]))
        )
    return min(points, key=lambda point: point.value - 1e-6 * point.converged)


def _separated(objective: Objective, unbounded: np.ndarray) -> Diagnosis:
    basis = objective.to_free[: objective.terms, : objective.terms]
    share = np.linalg.norm(basis @ unbounded, axis=1) / np.linalg.norm(basis, axis=1)
    names = tuple(objective.layout.terms[j] for j in np.flatnonzero(share > 1e-6))
    message = (
        f"Separation: {quoted(names)} can predict some outcomes perfectly, so no finite "
        "estimate exists. The value shown is where the search stopped, and it has no Wald "
        "output. Drop or merge the term, or use sample(), whose priors keep it finite."
    )
    if "Intercept" in names and any("[T." in name for name in names):
        message += " The cause may be a factor's reference level, with only one outcome."
    return Diagnosis("separation", message, names)


def _unfinished(objective: Objective, u: np.ndarray) -> Diagnosis:
    names, sizes = objective.layout.names, np.abs(u[objective.terms :])
    if sizes.max(initial=0.0) > 8:
        at = objective.terms + sizes.argmax()
        message = (
            f"Unbounded: the likelihood is flat or still rising at {names[at]} = "
            f"{abs(objective.theta(u)[at]):.3g} in size, so no finite estimate was found. Use a "
            "simpler distribution or fewer random terms, or sample()."
        )
        return Diagnosis("unbounded", message, names)
    message = (
        "Not converged: the search ended where the likelihood is flat or still rising, "
        "so the data do not determine every parameter. Simplify the model, or use sample()."
    )
    return Diagnosis("not_converged", message, names)


def _empty_periods(separated: Diagnosis) -> Diagnosis:
    message = (
        "In some periods nobody or everybody at risk had the event, so the hazard there is "
        f"estimated at 0 or 1. The coefficients {quoted(separated.parameters)} are then infinite, "
        "and shown where the search stopped. Everything else has its usual interval."
    )
    return Diagnosis(EMPTY_PERIODS, message, separated.parameters)


def _empty_strata(separated: Diagnosis, factor: str) -> Diagnosis:
    message = (
        f"Separation: some levels of {factor} have only one outcome, so no finite estimate exists "
        f"for {quoted(separated.parameters)}. Those levels say nothing about the other terms, "
        "whose estimates and intervals stand. sample() keeps every coefficient finite."
    )
    return replace(separated, message=message)


def _is_peak(objective: Objective, u: np.ndarray, inverse: np.ndarray) -> bool:
    """Whether a Newton step in the bounded directions would gain nothing."""
    gradient = objective(u)[1]
    moderate = np.abs(u[objective.terms :]).max(initial=0.0) <= 8
    return bool(moderate and gradient @ inverse @ gradient < 1e-4)


def _conclude(
    design: Design, objective: Objective, point: Point, known: tuple[Diagnosis, ...] = ()
) -> Optimum:
    """Turn the end of a search into an estimate, naming what is wrong with it."""
    layout, p, u = objective.layout, objective.terms, point.u
    unbounded = find_separation(objective, u)
    if objective.baseline and not unbounded.shape[1]:
        unbounded = find_unreached(objective)
    inverse, flat = invert(objective, u, point.hessian, unbounded)
    theta, jacobian = objective.theta(u), objective.jacobian(u)
    # A flat direction is harmless only if it stays among factors of moderate size.
    adrift = flat.size and (np.abs(flat[:p]).max() > 0.05 or np.abs(u[p:]).max() > 8)
    converged, diagnoses = point.converged and not adrift, []
    if unbounded.shape[1]:
        separated = _separated(objective, unbounded)
        explained = None
        if set(separated.parameters) <= set(objective.baseline):
            explained = _empty_periods(separated)
        elif factor := stratifying_factor(design, separated.parameters, unbounded.shape[1]):
            explained = _empty_strata(separated, factor)
        converged = explained is not None and _is_peak(objective, u, inverse)
        diagnoses = [explained if explained and converged else separated]
    elif not converged:
        diagnoses, inverse = [_unfinished(objective, u)], np.full(inverse.shape, np.nan)
    if layout.entries and np.isfinite(inverse).all():
        diagnoses += boundaries.singular_terms(layout, u, theta)
        moves = jacobian @ flat / np.maximum(np.linalg.norm(jacobian, axis=1), 1e-300)[:, None]
        named = {name for diagnosis in (*known, *diagnoses) for name in diagnosis.parameters}
        diagnoses += boundaries.undetermined(layout, moves, named)
        invalid = named | {name for diagnosis in diagnoses for name in diagnosis.parameters}
    else:
        invalid = {name for diagnosis in diagnoses for name in diagnosis.parameters}
    cov, flagged = jacobian @ inverse @ jacobian.T, [name in invalid for name in layout.names]
    cov[flagged], cov[:, flagged] = np.nan, np.nan
    outward = objective.to_free if layout.entries else jacobian
    return Optimum(
        theta,
        cov,
        -point.value,
        converged,
        tuple(diagnoses),
        point.error,
        objective.likelihood.method if layout.entries else "",
        objective.to_free @ u if layout.entries else theta,
        outward @ inverse @ outward.T,
        (objective.to_free[:, :p] @ unbounded).T,
    )


def _on_boundary(design: Design, family: Family, best: float) -> Optimum | None:
    """The fit with no random effect, if it is as good as the best log-likelihood found."""
    objective = Objective(design, Family(family.link, "none"))
    point = minimise(objective, first_guess(objective))
    if -point.value < best - 1e-7:
        return None
    plain, law = _conclude(design, objective, point), family.law_names
    message = (
        f"Boundary fit: {law[0]} is estimated at 0, so the clusters differ no more than chance "
        "explains. The coefficients and their standard errors are those of independent rows. "
        f"conf_int(method='profile') gives an upper limit for {law[0]}."
    )
    assert plain.free_cov is not None and plain.unbounded is not None
    theta, more = np.pad(plain.theta, (0, len(law))), (0, len(law))
    return replace(
        plain,
        theta=theta,
        cov=np.pad(plain.cov, more, constant_values=np.nan),
        diagnoses=(*plain.diagnoses, Diagnosis("boundary", message, law)),
        free=theta,
        free_cov=np.pad(plain.free_cov, more, constant_values=np.nan),
        unbounded=np.pad(plain.unbounded, ((0, 0), more)),
    )


def _hopeless(objective: Objective) -> Optimum:
    """A few steps toward a maximum that does not exist."""
    u = first_guess(objective)
    objective.prepare(u, rough=True)
    u, value, _ = descend(objective, u, inverse_root(objective.outer_product(u)), 1e-3, 25)
    cov = np.full((len(u), len(u)), np.nan)
    free = objective.to_free @ u if objective.layout.entries else None
    return Optimum(objective.theta(u), cov, -value, False, (), np.nan, free=free)


def _fit_one_intercept(
    design: Design, objective: Objective, estimate: np.ndarray | None
) -> Optimum:
    if estimate is None:
        point = _search(design, objective)
    else:
        point = polish(objective, objective.from_free(estimate))
        point = point if point.converged else minimise(objective, point.u)
    optimum, error = None, _KERNEL_ERROR * design.n_clusters * objective.layout.has_g
    if objective.layout.has_g and (
        abs(point.u[objective.terms]) < _NEAR_BOUNDARY or not point.converged
    ):
        optimum = _on_boundary(design, objective.family, -point.value)
    return optimum or _conclude(design, objective, replace(point, error=error))


@contextmanager
def _shown(objective: Objective, wanted: bool) -> Iterator[None]:
    """Show progress, as a share of the evaluations that a search usually takes."""
    usual, done = 40 + 2 * objective.size, count(1)
    with progress("Fitting", 100, wanted) as report:
        objective.on_evaluation = lambda: report(int(99 * np.tanh(1.5 * next(done) / usual)))
        yield


def _inexact(optimum: Optimum) -> tuple[Diagnosis, ...]:
    if not optimum.integration_error > _DOUBTFUL_ERROR:
        return ()
    message = (
        f"Inexact integration: the log-likelihood may be off by {optimum.integration_error:.2g}, "
        "which matters to AIC and likelihood-ratio tests, and less to the estimates. Use sample(), "
        "whose posterior needs no such integral, or drop a random slope."
    )
    return (Diagnosis("integration", message),)


def laplace_error(design: Design, family: Family, optimum: Optimum) -> float:
    """How far Laplace's approximation is from the exact log-likelihood at its own estimate."""
    exact = Objective(design, replace(family, integration="exact"))
    u = exact.from_free(optimum.estimate)
    if not exact.layout.entries:
        return abs(exact(u)[0] + optimum.llf)
    with one_blas_thread():
        exact.prepare(u)
        verdict = exact.likelihood.verdict(exact.inner @ u)
    return abs(verdict.value - optimum.llf) + verdict.error


def _intercepts_llf(
    design: Design, family: Family, groupings: tuple[Grouping, ...], rough: bool
) -> float:
    """The maximum of the log-likelihood with these groupings in place of the design's."""
    family = (
        Family(family.link, "normal", "laplace") if rough else replace(family, integration="exact")
    )
    other = replace(design, groupings=groupings, weights=np.ones(len(groupings[0].labels)))
    return -_search(other, Objective(other, family)).value


def maximise(
    design: Design,
    family: Family,
    estimate: np.ndarray | None = None,
    *,
    start: np.ndarray | None = None,
    progressbar: bool = False,
) -> Optimum:
    """Fit by maximum likelihood. Problems come back as diagnoses, never as warnings.

    Given another optimiser's `estimate`, this only refines and judges it. `start` is a free vector
    near the answer, which shortens the refit of a model with several random terms.
    """
    known = diagnose_data(design, family)
    if not Layout.of(design, family).entries:
        objective = Objective(design, family)
        hopeless = known and known[0].name in HOPELESS
        optimum = (
            _hopeless(objective) if hopeless else _fit_one_intercept(design, objective, estimate)
        )
    else:
        optimum = _fit_several_terms(design, family, known, start, progressbar)
    return replace(optimum, diagnoses=(*known, *optimum.diagnoses, *_inexact(optimum)))


def _fit_several_terms(
    design: Design,
    family: Family,
    known: tuple[Diagnosis, ...],
    start: np.ndarray | None,
    progressbar: bool,
) -> Optimum:
    objective = Objective(design, family)
    with one_blas_thread(), _shown(objective, progressbar):
        if known and known[0].name in HOPELESS:
            return _hopeless(objective)
        if start is not None:
            u = off_the_boundary(objective, objective.from_free(start))
            return _conclude(design, objective, climb(objective, u), known)
        optimum = _conclude(design, objective, _search(design, objective), known)
        reused = reused_labels.diagnose(
            design, optimum.llf, partial(_intercepts_llf, design, family)
        )
    return replace(optimum, diagnoses=(*reused, *optimum.diagnoses))
