"""Maximum likelihood: BFGS on the analytic score, and a verdict on where it ended.

The scale is left unconstrained. The likelihood is even in it, so a boundary at 0 is an ordinary
smooth maximum to the optimiser.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ..core import links
from ..core.family import Family
from ..core.packed import Packed
from ..design.design import Design
from ..errors import Diagnosis, quoted
from .identification import HOPELESS, diagnose_data
from .objective import Objective, Point, inverse_root
from .separation import find_separation

_NEAR_BOUNDARY = 0.05


@dataclass(frozen=True, eq=False)
class Optimum:
    """An estimate θ, its covariance (NaN where none is valid) and the log-likelihood there.

    `method` names the integration of several random terms, and `integration_error` bounds its
    error in `llf`. `free` is the estimate as the layout's free vector. Its covariance `free_cov`
    is finite on a boundary, and under separation leaves out the directions in the rows of
    `unbounded`. These three are None in a fit of format 1.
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


def _start(objective: Objective) -> np.ndarray:
    """The overall rate for every row, as nearly as the terms allow, and a scale of 1."""
    packed, p = objective.packed, objective.terms
    rate = (packed.ones.sum() + 0.5) / (packed.ones.sum() + packed.zeros.sum() + 1)
    target = links.linear_predictor(objective.family.link, rate) - packed.offset
    u = np.ones(objective.size)
    u[:p] = np.einsum("i,ij->j", target / len(target), packed.X) @ objective.inner[:p, :p]
    return u


def _search(objective: Objective, packed: Packed) -> Point:
    """A free GLG's likelihood can have several peaks, so it starts from both laws it nests."""
    family, p = objective.family, objective.terms
    if family.random_effect != "glg":
        return objective.minimise(_start(objective))
    points = []
    for law in ("normal", "loggamma"):
        nested = Objective(Family(family.link, law), packed)
        u = nested.minimise(_start(nested)).u
        scale = np.clip(abs(u[p]), 0.1, 20.0)
        points.append(objective.minimise(np.append(u[:p], nested.family.law_matrix * scale)))
    return min(points, key=lambda point: point.value - 1e-6 * point.converged)


def _covariance(objective: Objective, hessian: np.ndarray, unbounded: np.ndarray) -> np.ndarray:
    """Invert the information over the directions that are bounded."""
    basis = np.eye(objective.size)
    if unbounded.shape[1]:
        law = np.eye(objective.size - objective.terms)
        basis = linalg.block_diag(linalg.null_space(unbounded.T), law)
    information = basis.T @ hessian @ basis
    if not np.isfinite(hessian).all() or np.linalg.eigvalsh(information).min(initial=1.0) < 1e-5:
        return np.full(hessian.shape, np.nan)
    outward = objective.to_theta @ basis
    return outward @ np.linalg.solve(information, outward.T)


def _conclude(design: Design, objective: Objective, point: Point) -> Optimum:
    """Turn the end of a search into an estimate, naming what is wrong with it."""
    p, law = objective.terms, objective.family.law_names
    unbounded = find_separation(objective, point.u)
    cov, converged = _covariance(objective, point.hessian, unbounded), point.converged
    diagnoses: tuple[Diagnosis, ...] = ()
    if unbounded.shape[1]:
        basis = objective.to_theta[:p, :p]
        share = np.linalg.norm(basis @ unbounded, axis=1) / np.linalg.norm(basis, axis=1)
        flagged = np.flatnonzero(share > 1e-6)
        names = tuple(design.terms[j] for j in flagged)
        message = (
            f"Separation: {quoted(names)} can predict some outcomes perfectly, so no finite "
            "estimate exists. The value shown is where the search stopped, and it has no Wald "
            "output. Drop or merge the term, or use sample(), whose priors keep it finite."
        )
        if "Intercept" in names and any("[T." in name for name in names):
            message += " The cause may be a factor's reference level, with only one outcome."
        diagnoses, converged = (Diagnosis("separation", message, names),), False
        cov[flagged], cov[:, flagged] = np.nan, np.nan
    elif not converged:
        cov[:] = np.nan
        sizes = np.abs(point.u[p:])
        if sizes.max(initial=0.0) > 8:
            name, cause = law[sizes.argmax()], "unbounded"
            message = (
                f"Unbounded: the likelihood is flat or still rising at {name} = {sizes.max():.3g} "
                "in size, so no finite estimate was found. Use a simpler law, or sample()."
            )
        else:
            cause = "not_converged"
            message = (
                "Not converged: the search ended where the likelihood is flat or still rising, "
                "so the data do not determine every parameter. Simplify the model, or use sample()."
            )
        diagnoses = (Diagnosis(cause, message, (*design.terms, *law)),)
    theta = objective.to_theta @ point.u
    sign = np.where((np.arange(len(theta)) >= p) & (theta[p : p + 1] < 0).any(), -1.0, 1.0)
    return Optimum(theta * sign, cov * sign * sign[:, None], -point.value, converged, diagnoses)


def _on_boundary(design: Design, family: Family, best: float) -> Optimum | None:
    """The fit with no random effect, if it is as good as the best log-likelihood found."""
    objective = Objective(Family(family.link, "none"), design.packed)
    point = objective.minimise(_start(objective))
    if -point.value < best - 1e-7:
        return None
    plain, law = _conclude(design, objective, point), family.law_names
    message = (
        f"Boundary fit: {law[0]} is estimated at 0, so the clusters differ no more than chance "
        "explains. The coefficients and their standard errors are those of independent rows. "
        f"conf_int(method='profile') gives an upper limit for {law[0]}."
    )
    return replace(
        plain,
        theta=np.pad(plain.theta, (0, len(law))),
        cov=np.pad(plain.cov, (0, len(law)), constant_values=np.nan),
        diagnoses=(*plain.diagnoses, Diagnosis("boundary", message, law)),
    )


def maximise(design: Design, family: Family, estimate: np.ndarray | None = None) -> Optimum:
    """Fit by maximum likelihood. Problems come back as diagnoses, never as warnings.

    Given another optimiser's `estimate`, this only refines and judges it.
    """
    objective, known = Objective(family, design.packed), diagnose_data(design, family)
    p = objective.terms
    if known and known[0].name in HOPELESS:
        u = _start(objective)
        u, value = objective.descend(u, inverse_root(objective.outer_product(u)), 1e-3, 25)
        theta = objective.to_theta @ u
        theta[p:] *= np.sign(theta[p : p + 1])
        return Optimum(theta, np.full((len(u), len(u)), np.nan), -value, False, known)

    if estimate is None:
        point = _search(objective, design.packed)
    else:
        point = objective.polish(objective.from_theta(estimate))
        point = point if point.converged else objective.minimise(point.u)
    optimum = None
    if family.law_names and (abs(point.u[p]) < _NEAR_BOUNDARY or not point.converged):
        optimum = _on_boundary(design, family, -point.value)
    optimum = optimum or _conclude(design, objective, point)
    return replace(optimum, diagnoses=(*known, *optimum.diagnoses))
