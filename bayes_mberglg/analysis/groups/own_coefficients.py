"""Each group's own coefficients, and the covariance with which they vary."""

import numpy as np
import pandas as pd

from ...design.design import Design
from ...design.resampling import grouping_index
from ...errors import DataError, quoted
from ..prediction.cluster_effects import random_effects
from ..table_notes import with_note
from ..uncertainty.draws import Draws


def group_coefficients(
    design: Design, draws: Draws, group: str | None, progressbar: bool
) -> pd.DataFrame:
    """The table behind `Fit.group_coefficients`."""
    grouping = design.groupings[grouping_index(design, draws.layout, group)]
    each = [random_effects(*own, group, 0.95, progressbar) for own in draws.data_sets(design)]
    effects = np.mean([table["estimate"] for table in each], axis=0).reshape(grouping.shape)
    alone = [name for name in grouping.columns if name not in design.terms]
    fixed = np.append(draws.centre.mean(axis=0)[: len(design.terms)], np.zeros(len(alone)))
    index = grouping.labels.rename(grouping.name)
    table = pd.DataFrame(np.tile(fixed, (len(index), 1)), index, [*design.terms, *alone])
    table[list(grouping.columns)] += effects
    return with_note(
        table,
        f"Each is the fixed coefficient plus the mean effect of a level of {grouping.name}, given "
        "the outcomes.",
        bool(alone) * f"There is no fixed coefficient for {quoted(alone)}.",
    )


def random_covariance(design: Design, draws: Draws, group: str | None) -> pd.DataFrame:
    """The table behind `Fit.random_covariance`."""
    index = grouping_index(design, draws.layout, group)
    names = list(design.groupings[index].columns)
    matrices = draws.at(draws.centre).parameters.covariances()[index]
    what = f"The covariance of the effects of {design.groupings[index].name}."
    table = pd.DataFrame(matrices.mean(axis=0), names, names)
    return with_note(table, what, draws.if_means("It is the posterior mean."))


def effects_on_coefficients(design: Design) -> np.ndarray:
    """How much each column of `Z` adds to each coefficient, with shape (terms, columns).

    A slope need not be coded as its fixed term is. That of `arm - 0.5` moves both `arm` and the
    intercept. One that no fixed terms can stand for moves no coefficient.
    """
    sizes = np.abs(design.X).max(axis=0, initial=1e-300)
    scaled, Z = design.X / sizes, design.Z
    found = np.linalg.lstsq(scaled, Z)[0]
    least = 1e-8 * np.abs(Z).max(axis=0)
    is_spanned = np.abs(scaled @ found - Z).max(axis=0) <= least
    return np.where(is_spanned & (np.abs(found) > least), found / sizes[:, None], 0.0)


def coefficient_index(design: Design, term: str) -> int:
    """The position of a coefficient, which a term or column that has just one may also name."""
    if term in design.terms:
        return design.terms.index(term)
    own = [j for j, c in enumerate(design.columns) if term == c.term or [term] == c.reads]
    if len(own) != 1:
        raise DataError(f"term={term!r} is no single coefficient. Use {quoted(design.terms, 20)}.")
    return own[0]
