"""How many degrees of freedom the groups leave each coefficient, by counting.

This is the between-within rule. It needs no fit, and tells when z tests are doubtful.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from ..core.grouping import INTERCEPT, Grouping
from ..core.layout import Layout
from ..design.design import Design
from ..errors import Diagnosis, quoted
from .ml.coordinates import gram

FEW_GROUPS = "few_groups"
FEW, VERY_FEW = 30, 14  # degrees of freedom, under which there is a note, and a warning
_BETWEEN = 0.9  # the share of a covariate's variation from which it counts as the groups' own


class Stratum(NamedTuple):
    """One random effect's degrees of freedom, and the coefficients that rest on them."""

    grouping: Grouping
    levels: int
    df: int
    coefficients: np.ndarray  # a mask


def _stratum(design: Design, grouping: Grouping, column: int) -> Stratum:
    """The levels, less the combinations of fixed terms that the levels' effects could mimic."""
    shares, z, codes = design.shares, grouping.Z[:, column], grouping.codes
    squares = np.bincount(codes, shares * z**2)
    weights = shares * z / np.sqrt(np.where(squares > 0, squares, 1.0))[codes]
    by_level = sparse.csr_array((weights, (codes, np.arange(len(z))))) @ design.X
    total = gram(design.X, shares)
    sizes = np.sqrt(np.diag(total)).clip(1e-300)
    values, vectors = np.linalg.eigh(total / sizes / sizes[:, None])
    whitening = vectors / np.sqrt(values.clip(1e-14))
    _, lengths, turn = linalg.svd(by_level / sizes @ whitening, full_matrices=False)
    mimicked = whitening @ turn[lengths**2 > _BETWEEN].T
    # A coefficient rests on them if they would hold much of its variance in a linear model.
    own = np.square(mimicked).sum(axis=1) > 0.02 * np.square(whitening).sum(axis=1)
    copies = design.weights if grouping is design.groupings[0] else 1.0
    levels = round(float(np.sum((squares > 0) * copies)))
    return Stratum(grouping, levels, max(levels - mimicked.shape[1], 0), own)


def strata(design: Design, layout: Layout, below: float = FEW) -> list[Stratum]:
    """The random effects that leave some coefficient fewer degrees of freedom than this."""
    found: list[tuple[str, Stratum]] = []
    for grouping in sorted(layout.groupings, key=lambda each: len(each.labels)):
        for j, effect in enumerate(grouping.columns) if design.terms else ():
            taken = sum(
                outer.df
                for name, outer in found
                if name == effect and grouping.is_within(outer.grouping)
            )
            if len(grouping.labels) - len(design.terms) - taken < below:
                own = _stratum(design, grouping, j)
                found.append((effect, own._replace(df=max(own.df - taken, 0))))
    return [own for _, own in found if own.df < below and own.coefficients.any()]


def _statement(design: Design, found: list[Stratum], shown: np.ndarray) -> str:
    worst = min((own for own in found if (own.coefficients & shown).any()), key=lambda s: s.df)
    names = [design.terms[j] for j in np.flatnonzero(worst.coefficients & shown)]
    return (
        f"Few groups: with {worst.levels} levels of {worst.grouping.name!r}, {quoted(names, 4)} "
        f"rest{'s' * (len(names) == 1)} on about {worst.df} degree{'s' * (worst.df != 1)} of "
        "freedom, so z tests reject too often and intervals are too short. Use "
        "fit(method='reml'), whose t tests keep their level."
    )


def _compared(design: Design) -> np.ndarray:
    """The coefficients that a study is about: all but an intercept, unless that is alone."""
    is_comparison = ~np.isin(design.terms, (INTERCEPT, *design.baselines))
    return is_comparison if is_comparison.any() else ~is_comparison


def few_groups_warning(design: Design, layout: Layout) -> tuple[Diagnosis, ...]:
    """The diagnosis, if a coefficient of interest has very few degrees of freedom."""
    found = strata(design, layout, VERY_FEW)
    if not found or not any((own.coefficients & _compared(design)).any() for own in found):
        return ()
    return (Diagnosis(FEW_GROUPS, _statement(design, found, _compared(design))),)


def few_groups_note(design: Design, layout: Layout) -> str:
    """The same sentence for a summary, if any coefficient has few."""
    found = strata(design, layout)
    for shown in (_compared(design), np.ones(len(design.terms), dtype=bool)) if found else ():
        if any((own.coefficients & shown).any() for own in found):
            return _statement(design, found, shown)
    return ""
