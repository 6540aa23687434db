"""What a report says. Each function yields the text, tables and figures of one section."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

from .. import plots
from ..errors import DataError
from ..inference.resampling import never_repeats
from ..results.fit import Fit
from ..results.ml import MLFit
from ..results.summary import formatted
from .blocks import Picture, Table, picture, table

Blocks = Iterator[str | Table | Picture]

_MOST_COLUMNS = 4
_MOST_LEVELS = 12
_MOST_LINES = 40
_MOST_EFFECTS = 20
_MOST_REFITTED_ROWS = 20_000
_TOP = 10


def _need_estimate(fit: Fit, what: str) -> None:
    if isinstance(fit, MLFit) and not fit.converged:
        raise DataError(f"The fit found no maximum, so {what} would rest on arbitrary values.")


def _columns(fit: Fit) -> list[str]:
    """The first few covariates by which rates can be shown."""
    design = fit.model.design
    few = [c for c in design.covariates if len(design.levels.get(c, ())) <= _MOST_LEVELS]
    return [c for c in few if c != design.response_name][:_MOST_COLUMNS]


def _describe(column: pd.Series, shares: np.ndarray, factor: bool) -> str:
    if not factor and column.dtype.kind in "iuf" and column.nunique() > 2:
        values = column.to_numpy(float, na_value=np.nan)
        mean = np.average(values[np.isfinite(values)], weights=shares[np.isfinite(values)])
        return f"mean {mean:.5g}, from {np.nanmin(values):.5g} to {np.nanmax(values):.5g}"
    codes, levels = pd.factorize(column, sort=True, use_na_sentinel=False)
    parts = zip(levels[:_MOST_LEVELS], np.bincount(codes, shares), strict=False)
    rest = f", and {len(levels) - _MOST_LEVELS:,} more" * (len(levels) > _MOST_LEVELS)
    return ", ".join(f"{level} ({100 * share:.3g}%)" for level, share in parts) + rest


def data(fit: Fit, seed: int) -> Blocks:
    design = fit.model.design
    yield f"{len(design.y):,} of the table's {len(design.kept):,} rows were used."
    names = dict.fromkeys((*design.covariates, *design.offset_columns))
    described = [(c, _describe(design.frame[c], design.shares, c in design.levels)) for c in names]
    if described:
        frame = pd.DataFrame(described, columns=["column", "values"])
        yield table("Means and shares are over the outcomes.", frame)


def estimates(fit: Fit, seed: int) -> Blocks:
    summary = fit.summary()
    cells = formatted(summary).rename_axis("parameter").reset_index()
    yield table(" ".join(summary.notes), cells, list(cells["parameter"].str.endswith("(!)")), 1)
    _need_estimate(fit, "plots of the estimates")
    names = list(fit.params.index[-_MOST_LINES:])
    shown = "Estimates" if len(names) == len(fit.params) else f"The last {len(names)} estimates"
    draw = partial(plots.coefficients, fit, parameters=names)
    yield picture(f"{shown}. A hollow mark has no Wald interval.", draw, len(names))
    if isinstance(fit, MLFit) and fit.family.law_names:
        name = fit.family.law_names[0]
        yield picture(f"The profile likelihood of {name}.", partial(plots.profile, fit, name))


def effects(fit: Fit, seed: int) -> Blocks:
    _need_estimate(fit, "effects")
    design, chosen = fit.model.design, None
    usable = [c for c in design.covariates if len(design.levels.get(c, ())) <= _MOST_LINES]
    if len(usable[:_MOST_EFFECTS]) < len(design.covariates):
        chosen = usable[:_MOST_EFFECTS]
        yield (
            f"Only the first {_MOST_EFFECTS} covariates of at most {_MOST_LINES} levels are "
            "compared. effects() gives the others."
        )
    found = fit.effects(chosen)
    if found.empty:
        raise DataError("There is no covariate to compare.")
    caption = (
        "Averages over the fitted rows, with 95% intervals. Numbers are set to their quartiles."
    )
    if never_repeats(design):
        caption += " Risks are for a single period; survival() gives those over time."
    yield table(caption, found)
    if lines := int((found["measure"] == "risk difference").sum()):
        yield picture("Risk differences.", partial(plots.effects, found), lines)


def checks(fit: Fit, seed: int) -> Blocks:
    _need_estimate(fit, "checks")
    found = fit.check(by=_columns(fit), random_seed=seed).reset_index()
    flagged = found.pop("flagged")
    yield (
        f"{flagged.sum() or 'None'} of the {found['p'].notna().sum()} checks "
        f"{'are' if flagged.sum() > 1 else 'is'} flagged at the 5% level, after Holm's adjustment."
    )
    caption = "The data against data simulated from the fit. Rows are taken in the data's order."
    yield table(caption, found.rename(columns={"p_adjusted": "p adjusted"}), list(flagged))
    bands = "Bands hold an observed rate 95% of the time under the fit."
    for column in _columns(fit):
        draw = partial(plots.rates, fit, column, random_seed=seed)
        yield picture(f"Rates by {column}. {bands}", draw)
    yield picture("Calibration.", partial(plots.calibration, fit, random_seed=seed))
    if "spread of totals" in set(found["check"]):
        yield picture("The clusters' totals.", partial(plots.totals, fit, random_seed=seed))
    if "switches" in set(found["check"]):
        draw = partial(plots.predictive, fit, "switches", random_seed=seed)
        yield picture("How often consecutive rows differ, given the clusters' totals.", draw)


def residuals(fit: Fit, seed: int) -> Blocks:
    _need_estimate(fit, "residuals")
    source = fit._replicator()
    kind = "cluster" if source.sizes.max() > 1 and not source.time_to_event else "conditional"
    draw = partial(plots.residuals, fit, "conditional", random_seed=seed)
    yield picture(
        "Each row given its cluster's earlier rows: standard normal under the model.", draw
    )
    if len(source.design.y) > _MOST_REFITTED_ROWS and not source.time_to_event:
        raise DataError(
            f"An envelope needs 99 refits, too slow above {_MOST_REFITTED_ROWS:,} rows. "
            "envelope() computes it."
        )
    found = fit.envelope(kind, replications=99, random_seed=seed)
    yield picture(repr(found), partial(plots.envelope, found))


def clusters(fit: Fit, seed: int) -> Blocks:
    _need_estimate(fit, "influence and the clusters' effects")
    found = fit.influence(refits=_TOP)
    top = found.loc[:, :"shift"].head(_TOP).rename(columns=lambda name: name.replace("_", " "))
    top.insert(0, found.index.name or "row", list(map(str, top.index)), allow_duplicates=True)
    yield table(
        "Those whose removal moves the estimates most, by Cook's distance. The shift is in "
        "standard errors.",
        top,
    )
    yield picture("The influence of each.", partial(plots.influence, found))
    if "boundary" in {diagnosis.name for diagnosis in fit.diagnoses}:
        raise DataError("The clusters' effects are all 0, since their scale is estimated at 0.")
    yield picture("Each cluster's effect, given its outcomes.", partial(plots.random_effects, fit))


SECTIONS: dict[str, Callable[[Fit, int], Blocks]] = {
    "Data": data,
    "Estimates": estimates,
    "Effects": effects,
    "Checks": checks,
    "Residuals": residuals,
    "Clusters": clusters,
}
