"""Fit the paper's models, the way the paper did and exactly."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .. import datasets
from ..errors import check_choice
from ..model import Model
from .printed import COLUMNS, FORMULAS, STUDIES, PrintedColumn

if TYPE_CHECKING:
    from ..results.ml_fit import MLFit

# Each model's family. The last is not in the paper: it nests the first and the third.
_MODELS = {
    "MBerGLG": ("cloglog", "loggamma"),
    "normal probit": ("probit", "normal"),
    "normal cloglog": ("cloglog", "normal"),
    "free GLG cloglog": ("cloglog", "glg"),
}


def model(study: str, name: str = "MBerGLG") -> Model:
    """Return one of the paper's models on its data.

    Parameters
    ----------
    study : {"arthritis", "toenail"}
        The arthritis data must have been fetched; see `datasets.load`.
    name : {"MBerGLG", "normal probit", "normal cloglog", "free GLG cloglog"}
    """
    check_choice("study", study, STUDIES)
    check_choice("name", name, _MODELS)
    link, random_effect = _MODELS[name]
    return Model(FORMULAS[study], datasets.load(study), link=link, random_effect=random_effect)


def fits(study: str) -> dict[str, "MLFit"]:
    """Fit the three columns of a study's table, each as `methods` describes."""
    return {
        name: model(study, name).fit(
            engine="pymc" if name == "MBerGLG" else "native", integration=column.integration
        )
        for name, column in _columns(study).items()
    }


def table(study: str) -> pd.DataFrame:
    """Refit a study's table and set it beside the printed one.

    Returns
    -------
    pandas.DataFrame
        Indexed by `model` and `parameter`, with AIC as each model's last row. The columns are
        `estimate`, `printed`, `se` and `printed_se`, which is NaN where the paper gives none.
    """
    parts = {}
    for name, fit in fits(study).items():
        printed = COLUMNS[study][name]
        parts[name] = pd.DataFrame(
            {
                "estimate": [*fit.params, fit.aic],
                "printed": [*printed.estimates, printed.aic],
                "se": [*fit.bse, np.nan],
                "printed_se": [*printed.errors, np.nan],
            },
            index=[*fit.params.index, "AIC"],
        )
    return pd.concat(parts, names=["model", "parameter"])


def ranking(study: str) -> pd.DataFrame:
    """Rank the paper's three models and the free GLG by AIC, with every likelihood exact.

    Returns
    -------
    pandas.DataFrame
        Best first, with the columns `llf`, `aic`, `delta_aic` and `printed_aic`.
    """
    exact = {name: model(study, name).fit() for name in _MODELS}
    result = pd.DataFrame(
        [(fit.llf, fit.aic) for fit in exact.values()],
        index=pd.Index(exact, name="model"),
        columns=["llf", "aic"],
    ).sort_values("aic")
    printed = pd.Series({name: column.aic for name, column in COLUMNS[study].items()})
    return result.assign(delta_aic=result["aic"] - result["aic"].min(), printed_aic=printed)


def methods(study: str) -> dict[str, str]:
    """Say how each column of a study's table is computed."""
    words = {"exact": "exact likelihood", "laplace": "Laplace approximation"}
    return {
        name: words[column.integration] + (", by PyMC's find_MAP" if name == "MBerGLG" else "")
        for name, column in _columns(study).items()
    }


def differences(study: str) -> dict[str, str]:
    """Explain, for each column of a study's table, where ours and the printed one differ."""
    return {name: column.difference for name, column in _columns(study).items()}


def _columns(study: str) -> dict[str, PrintedColumn]:
    check_choice("study", study, STUDIES)
    return COLUMNS[study]
