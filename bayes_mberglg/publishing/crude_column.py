"""A table's column of crude estimates."""

from collections.abc import Mapping

from ..errors import (
    DataError,
    quoted,
)
from ..results.fit import Fit
from ..results.ml_fit import MLFit
from ..results.naming import Words, parameter_labels
from ..results.side_by_side import estimates
from .crude_fits import crude_fits, main_effects
from .fit_cells import Cells, Display, TableColumn, p_value_cells, parameter_cells, titles_of
from .footnotes import MARK, doubts

CRUDE_NOTE = "A crude estimate is from a model of the same rows with no other covariate."


def crude_columns(
    fits: Mapping[str, Fit], words: Words, options: Display
) -> tuple[dict[str, Fit], list[TableColumn]]:
    """The fit of each main effect alone, by a name for its notes, and their columns."""
    level, ratios, method, decimals, p_values = options
    owners = {term: fit for fit in fits.values() for term in main_effects(fit.model.design)}
    if not owners:
        raise DataError("crude=True needs a fit with a main effect, and there is none.")
    alone = {}
    cells: Cells = {}
    tests: Cells = {}
    for fit in dict.fromkeys(owners.values()):
        design, terms = fit.model.design, [term for term in owners if owners[term] is fit]
        keys = dict(zip(fit._names, parameter_labels(design, fit._layout), strict=True))
        for term, found in zip(terms, crude_fits(fit, terms), strict=True):
            own = estimates(found, level, ratios, Words(), method)
            own = own[own["name"].isin([c.name for c in design.columns if c.term == term])]
            own = own.set_axis(own["name"].map(keys))
            cells |= parameter_cells(found, own, ratios, decimals)
            tests |= p_value_cells(found, own, method) if isinstance(found, MLFit) else {}
            alone[f"Crude, {words(term)}"] = found
    titles = {titles_of("Crude", fit, options)[1] for fit in owners.values()}
    if len(titles) > 1:
        raise DataError(
            f"One crude column cannot hold {quoted(sorted(titles))}. Put last a fit that has every "
            "term, or make a table for each kind of fit."
        )
    mark = MARK * any(doubts(found, method) for found in alone.values())
    columns = [TableColumn((words("Crude") + mark, titles.pop()), cells)]
    return alone, columns + [TableColumn(("", "p"), tests)] * bool(p_values and tests)
