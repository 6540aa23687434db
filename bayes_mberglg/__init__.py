"""Regression for repeated and clustered yes/no outcomes, by exact ML and NUTS."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import DataError, FitWarning

if TYPE_CHECKING:
    from . import datasets, paper, plots, simulation
    from .core.mberglg import moments, rvs
    from .design.survey_options import Survey
    from .distributions import GLG, ClusteredBinomial, MBerGLG
    from .likelihood.intercept.logpmf import logpmf
    from .model import Model
    from .publishing import table
    from .results.bayes_fit import BayesFit
    from .results.comparison import compare
    from .results.ml_fit import MLFit
    from .results.pooled.pooling import pool
    from .storage.saved_fit import load
    from .tables import person_period, read_table

__version__ = "0.2.0"

__all__ = [
    "GLG",
    "BayesFit",
    "ClusteredBinomial",
    "DataError",
    "FitWarning",
    "MBerGLG",
    "MLFit",
    "Model",
    "Survey",
    "compare",
    "datasets",
    "load",
    "logpmf",
    "moments",
    "paper",
    "person_period",
    "plots",
    "pool",
    "read_table",
    "rvs",
    "simulation",
    "table",
]

# Names are imported on first use, so that an ML fit never pays for PyMC or matplotlib.
_SUBMODULES = ("datasets", "paper", "plots", "simulation")
_HOMES = {
    "GLG": "distributions",
    "ClusteredBinomial": "distributions",
    "MBerGLG": "distributions",
    "BayesFit": "results.bayes_fit",
    "MLFit": "results.ml_fit",
    "Model": "model",
    "Survey": "design.survey_options",
    "compare": "results.comparison",
    "load": "storage.saved_fit",
    "logpmf": "likelihood.intercept.logpmf",
    "moments": "core.mberglg",
    "rvs": "core.mberglg",
    "person_period": "tables",
    "pool": "results.pooled.pooling",
    "read_table": "tables",
    "table": "publishing",
}


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f".{name}", __name__)
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
