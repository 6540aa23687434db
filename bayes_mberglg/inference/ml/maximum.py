"""Maximum likelihood: where to search from, and which search to run.

Scales are left unconstrained. The likelihood is even in them, so a boundary at 0 is an ordinary
smooth maximum to the optimiser.
"""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from itertools import count

import numpy as np

from ..._util.blas import one_blas_thread
from ..._util.progress import progress
from ...core.family import Family
from ...core.grouping import Grouping
from ...design.design import Design
from ...errors import Diagnosis
from ..identification import HOPELESS, diagnose_data
from . import reused_labels
from .objective import Objective, inverse_root
from .optimum import Optimum, conclude
from .search import SearchEnd, descend, first_guess, minimise, polish
from .staged_search import climb, off_the_boundary

_NEAR_BOUNDARY = 0.05
_KERNEL_ERROR = 1e-10  # for each cluster, as tested against high-precision arithmetic
_DOUBTFUL_ERROR = 0.1


def _start(objective: Objective) -> np.ndarray:
    """A dear search starts from independent rows' coefficients, moderate sds and no correlation."""
    if objective.likelihood.is_exact:
        return first_guess(objective)
    layout = objective.layout
    plain = Objective(objective.design, objective.family.with_effect("none"))
    beta = first_guess(plain)
    beta = descend(plain, beta, inverse_root(plain.outer_product(beta)), 1.0, 15).u
    u = objective.from_free(np.pad(1.2 * plain.to_free @ beta, (0, objective.size - len(beta))))
    u[objective.terms : layout.first_entry] = 1.0
    u[layout.first_entry :] = [0.6 * (entry.row == entry.column) for entry in layout.entries]
    return u


def _search(objective: Objective) -> SearchEnd:
    """A free GLG's likelihood can have several peaks, so it starts from both that it nests."""
    run = minimise if objective.likelihood.is_exact else climb
    if objective.family.random_effect != "glg":
        return run(objective, _start(objective))
    ends = []
    p = objective.terms
    for random_effect in ("normal", "loggamma"):
        nested = objective.with_effect(random_effect)
        u = _search(nested).u
        sigma_and_lam = nested.family.to_sigma_lam[:, 0] * np.clip(abs(u[p]), 0.1, 20.0)
        start = off_the_boundary(objective, np.r_[u[:p], sigma_and_lam, u[p + 1 :]])
        ends.append(run(objective, start))
    return min(ends, key=lambda end: end.value - 1e-6 * end.converged)


def _on_boundary(whole: Objective, best: float) -> Optimum | None:
    """The fit with no random effect, if it is as good as the best log-likelihood found."""
    objective = whole.with_effect("none")
    point = minimise(objective, first_guess(objective))
    if -point.value < best - 1e-7:
        return None
    plain = conclude(objective, point)
    names = whole.family.intercept_names
    message = (
        f"Boundary fit: {names[0]} is estimated at 0, so the clusters differ no more than chance "
        "explains. The coefficients and their standard errors are those of independent rows. "
        f"conf_int(method='profile') gives an upper limit for {names[0]}."
    )
    assert plain.free_cov is not None and plain.unbounded is not None
    more = (0, len(names))
    theta = np.pad(plain.theta, more)
    return replace(
        plain,
        theta=theta,
        cov=np.pad(plain.cov, more, constant_values=np.nan),
        diagnoses=(*plain.diagnoses, Diagnosis("boundary", message, names)),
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
    free = objective.to_free @ u if objective.layout.is_multilevel else None
    return Optimum(objective.theta(u), cov, -value, False, (), np.nan, free=free)


def _fit_exactly(objective: Objective, estimate: np.ndarray | None) -> Optimum:
    if estimate is None:
        point = _search(objective)
    else:
        point = polish(objective, objective.from_free(estimate))
        point = point if point.converged else minimise(objective, point.u)
    if objective.layout.has_intercept:
        is_near = abs(point.u[objective.terms]) < _NEAR_BOUNDARY or not point.converged
        may_be_zero = is_near and not objective.is_never_singular
        if may_be_zero and (optimum := _on_boundary(objective, -point.value)):
            return optimum
        point = replace(point, error=_KERNEL_ERROR * objective.design.n_clusters)
    return conclude(objective, point)


def _fit_in_stages(
    objective: Objective, known: tuple[Diagnosis, ...], start: np.ndarray | None
) -> Optimum:
    if start is not None:
        u = off_the_boundary(objective, objective.from_free(start))
        return conclude(objective, climb(objective, u), known)
    design = objective.design
    optimum = conclude(objective, _search(objective), known)
    best_llf = partial(_intercepts_llf, design, objective.family)
    reused = reused_labels.diagnose(design, optimum.llf, best_llf)
    return replace(optimum, diagnoses=(*reused, *optimum.diagnoses))


@contextmanager
def _long_search(objective: Objective, progressbar: bool) -> Iterator[None]:
    """Show progress, as a share of the evaluations that a search usually takes."""
    usual = 40 + 2 * objective.size
    done = count(1)
    with one_blas_thread(), progress("Fitting", 100, progressbar) as report:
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
    with one_blas_thread():
        exact.prepare(u)
        verdict = exact.verdict(u)
    return abs(verdict.value + optimum.llf) + verdict.error


def _intercepts_llf(
    design: Design, family: Family, groupings: tuple[Grouping, ...], rough: bool
) -> float:
    """The maximum of the log-likelihood with these groupings in place of the design's."""
    laplace = Family(family.link_name, "normal", "laplace")
    family = laplace if rough else replace(family, integration="exact")
    other = replace(design, groupings=groupings, weights=np.ones(len(groupings[0].labels)))
    return -_search(Objective(other, family)).value


def maximise(
    design: Design,
    family: Family,
    estimate: np.ndarray | None = None,
    *,
    start: np.ndarray | None = None,
    objective: type[Objective] = Objective,
    progressbar: bool = False,
) -> Optimum:
    """Fit by maximum likelihood, or another `objective`. Problems come back as diagnoses.

    Given another optimiser's `estimate`, this only refines and judges it. `start` is a free vector
    near the answer, which shortens a search whose evaluations are dear.
    """
    known = diagnose_data(design, family)
    function = objective(design, family)
    is_dear = not function.likelihood.is_exact
    with _long_search(function, progressbar) if is_dear else nullcontext():
        if known and known[0].name in HOPELESS:
            optimum = _hopeless(function)
        elif is_dear:
            optimum = _fit_in_stages(function, known, start)
        else:
            optimum = _fit_exactly(function, estimate)
    diagnoses = (*known, *optimum.diagnoses, *_inexact(optimum))
    return replace(optimum, diagnoses=diagnoses, objective=objective)


def refit(design: Design, family: Family, fitted: Optimum) -> Optimum:
    """Fit other data in the same way, starting from the same estimate."""
    return maximise(design, family, start=fitted.estimate, objective=fitted.objective)
