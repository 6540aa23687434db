"""Odds ratios and hazard ratios: the exponentials of the coefficients."""

import numpy as np
import pandas as pd

from ..core.grouping import INTERCEPT
from ..core.links import Link
from ..design.design import Design
from ..errors import DataError, check_choice, quoted
from .groups.own_coefficients import effects_on_coefficients
from .prediction.new_group import NEW_GROUP, caution, new_group_limits
from .table_notes import with_note
from .uncertainty.draws import COLUMNS, Draws


def ratio_table(
    design: Design, draws: Draws, needed: Link, kind: str, level: float
) -> pd.DataFrame:
    """The table behind `Fit.odds_ratios` and `Fit.hazard_ratios`, which need this link."""
    check_choice("kind", kind, ("zero", NEW_GROUP))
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
    values, doubt = draws.coefficients(level), ""
    if kind == NEW_GROUP:
        values, doubt = _in_new_group(design, draws, level)
    with np.errstate(over="ignore"):
        table = pd.DataFrame(np.exp(values), list(design.terms), COLUMNS)
    scope = "in the population, since the model has no random effect"
    if draws.layout.groupings:
        scope = "within a cluster, between rows that have the same random effects"
    notes = baseline_note(design, link), draws.if_means("Estimates are posterior medians.")
    table = table.drop(index="Intercept", errors="ignore")
    if kind == NEW_GROUP:
        what = (
            f"These are the median {name}s within groups not yet seen, with prediction intervals. "
            "A term with no random slope has the same ratio in every group."
        )
        return with_note(table, what, notes[0], doubt)
    return with_note(table, f"These {name}s hold {scope}.", *notes, draws.tests_note)


def _in_new_group(design: Design, draws: Draws, level: float) -> tuple[np.ndarray, str]:
    """Rows of median, lower and upper for each coefficient plus new effects, and any doubt."""
    loadings, unit = effects_on_coefficients(design), np.eye(len(design.terms))
    of_b = loadings[:, 0] if draws.layout.has_intercept else np.zeros(len(unit))
    out = np.pad(draws.coefficients(level), ((0, 0), (0, 1)), constant_values=np.inf)
    varies = loadings.any(axis=1) & ~np.isnan(out[:, 0]) & ~np.isin(design.terms, [INTERCEPT])
    for j in np.flatnonzero(varies) if draws.layout.groupings else ():
        limits = new_group_limits(draws, level, float(of_b[j]))
        out[j] = limits(unit[[j]], np.zeros(1), loadings[[j]])[0]
    return out[:, :3], caution(out[:, 3])


def baseline_note(design: Design, link: Link) -> str:
    """Which values of exp(coefficient) are no ratios, since the model has no intercept."""
    if not design.baselines:
        return ""
    return (
        f"With no intercept, exp(coefficient) for {quoted(design.baselines, 4)} is the "
        f"{link.ratio.split()[0]} itself, and not a ratio. contrasts() compares levels."
    )
