"""Odds ratios and hazard ratios: the exponentials of the coefficients."""

import numpy as np
import pandas as pd

from ..core.links import Link
from ..design.design import Design
from ..errors import DataError, quoted
from .table_notes import with_note
from .uncertainty.draws import COLUMNS, Draws


def ratio_table(design: Design, draws: Draws, needed: Link, level: float) -> pd.DataFrame:
    """The table behind `Fit.odds_ratios` and `Fit.hazard_ratios`, which need this link."""
    link, name = draws.family.link, needed.ratio
    if link is not needed:
        meaning = "no ratio. Use summary()"
        if link.ratio:
            article = "an" if link.ratio[0] in "aeiou" else "a"
            meaning = f"{article} {link.ratio}. Use {link.ratio.replace(' ', '_')}s()"
        raise DataError(
            f"{name.capitalize()}s need link={needed.name!r}. Under {link.name!r} exp(coefficient) "
            f"is {meaning}, or contrasts() with measure={name!r}."
        )
    with np.errstate(over="ignore"):
        table = pd.DataFrame(np.exp(draws.coefficients(level)), list(design.terms), COLUMNS)
    scope = "in the population, since the model has no random effect"
    if draws.layout.groupings:
        scope = "within a cluster, between rows that have the same random effects"
    notes = baseline_note(design, link), draws.if_means("Estimates are posterior medians.")
    table = table.drop(index="Intercept", errors="ignore")
    return with_note(table, f"These {name}s hold {scope}.", *notes, draws.tests_note)


def baseline_note(design: Design, link: Link) -> str:
    """Which values of exp(coefficient) are no ratios, since the model has no intercept."""
    if not design.baselines:
        return ""
    return (
        f"With no intercept, exp(coefficient) for {quoted(design.baselines, 4)} is the "
        f"{link.ratio.split()[0]} itself, and not a ratio. contrasts() compares levels."
    )
