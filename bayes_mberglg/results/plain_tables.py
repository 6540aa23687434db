"""A fit's numbers in the forms that other tools read: broom's table, and maketables' plug-in."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..core.layout import Layout
from ..errors import DataError, check_flag
from ..inference.intervals.wald import Covariance

_COLUMNS = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
_IN_MAKETABLES = ["b", "se", "t", "p", "ci95l", "ci95u"]


def wald_tests(layout: Layout, covariance: Covariance) -> np.ndarray:
    """Rows of statistic and p-value. A scale or a correlation has no valid Wald test."""
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = covariance.degrees.optimum.theta / covariance.errors
    is_tested = ~np.isin(layout.kinds, ("scale", "correlation"))
    return np.where(is_tested[:, None], np.column_stack([statistic, covariance.p_values]), np.nan)


def tidy(layout: Layout, numbers: np.ndarray, ratios: np.ndarray | None) -> pd.DataFrame:
    """The table behind `Fit.tidy`. `ratios` are the coefficients to exponentiate, with limits."""
    table = pd.DataFrame(numbers, columns=_COLUMNS)
    if ratios is not None:
        with np.errstate(over="ignore"):
            table.loc[: len(ratios) - 1, ["estimate", "conf_low", "conf_high"]] = np.exp(ratios)
    table.insert(0, "term", layout.names)
    return table


def check_exponentiate(layout: Layout, exponentiate: bool) -> None:
    """Refuse ratios under a link that has none."""
    check_flag("exponentiate", exponentiate)
    if exponentiate and not (link := layout.family.link).ratio:
        raise DataError(f"Under the {link.name} link exp(coefficient) is no ratio. Use effects().")


def for_maketables(table: pd.DataFrame) -> pd.DataFrame:
    """The table of `tidy` under the names that maketables expects."""
    return table.set_index("term").set_axis(_IN_MAKETABLES, axis=1).rename_axis("Coefficient")


def statistic(source: Callable[[], Any] | None) -> Any:
    """A value for maketables, which shows a dash for one that the fit does not have."""
    try:
        value = source and source()
    except DataError:
        return None
    return None if pd.isna(value) else value
