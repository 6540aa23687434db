"""Percentile intervals from the parametric bootstrap."""

from collections import Counter
from functools import partial

import numpy as np

from ..core.family import Family
from ..design.design import Design
from ..errors import DataError, check_count, warn
from ..parallel import replicate
from ..seeds import Seed
from .ml import Optimum, maximise
from .resampling import draw_outcomes, never_repeats, unweighted


def status(optimum: Optimum) -> str:
    """How a fit ended: "regular", "boundary", "separated" or "failed"."""
    names = {diagnosis.name for diagnosis in optimum.diagnoses}
    if not optimum.converged:
        return "separated" if "separation" in names else "failed"
    return "boundary" if "boundary" in names else "regular"


def _refit(
    design: Design, family: Family, theta: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, str]:
    """One replicate's estimate, infinite where it diverges and NaN where it is undetermined."""
    optimum = maximise(design.with_response(draw_outcomes(rng, design, family, theta)), family)
    ending, p = status(optimum), len(design.terms)
    named = {diagnosis.name: diagnosis.parameters for diagnosis in optimum.diagnoses}
    known = np.isfinite(np.diag(optimum.cov))
    if "boundary" in named:
        known[p] = ending == "boundary" or known.any()
    estimate = np.where(known, optimum.theta, np.nan)
    for term in named.get("separation", ()):
        j = design.terms.index(term)
        estimate[j] = np.copysign(np.inf, optimum.theta[j])
    return estimate, ending


def percentile_intervals(
    design: Design,
    family: Family,
    optimum: Optimum,
    level: float,
    replications: int,
    random_seed: Seed,
    n_jobs: int | None,
    progressbar: bool,
) -> np.ndarray:
    """Each parameter's lower and upper limit, as order statistics of the refits.

    A refit that leaves a parameter undetermined counts in both tails, so the interval holds
    whatever value it might have had.
    """
    tail = (1 - level) / 2 + 1e-12
    rank = int((check_count("replications", replications) + 1) * tail)
    if rank < 1:
        raise ValueError(
            f"An interval of level {level:g} needs at least {int(1 / tail)} replications, "
            f"not {replications}."
        )
    if not optimum.converged:
        raise DataError(
            "The fit did not converge, so there is no estimate to simulate from. See its "
            "summary(). Under separation, conf_int(method='profile') still gives intervals."
        )
    if never_repeats(design):
        raise DataError(
            "No cluster goes past its first event, so new outcomes on the same rows would not "
            "resemble the data. Use conf_int(method='profile')."
        )
    refits = replicate(
        partial(_refit, unweighted(design), family, optimum.theta),
        replications,
        random_seed=random_seed,
        n_jobs=n_jobs,
        progressbar=progressbar,
        label="Bootstrap",
    )
    estimates = np.array([estimate for estimate, _ in refits])
    unknown, p = np.isnan(estimates), len(design.terms)
    lower = np.sort(np.where(unknown, -np.inf, estimates), axis=0)[rank - 1]
    upper = np.sort(np.where(unknown, np.inf, estimates), axis=0)[-rank]
    lower[p : p + 1] = np.maximum(lower[p : p + 1], 0.0)

    if not np.isfinite(estimates).all():
        counts = Counter(ending for _, ending in refits)
        warn(
            f"Of {replications} bootstrap refits, {counts['failed']} failed, "
            f"{counts['separated']} were separated and {counts['boundary']} were on the boundary. "
            "None was dropped: a diverging estimate counts as infinite and an undetermined one in "
            "both tails, which widens the intervals. Compare conf_int(method='profile')."
        )
    if status(optimum) == "boundary":
        warn(
            f"The fit has {family.law_names[0]} at 0, so every replicate has independent rows and "
            "the intervals may be too short. Use conf_int(method='profile')."
        )
    return np.column_stack([lower, upper])
