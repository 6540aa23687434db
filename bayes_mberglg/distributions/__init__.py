"""The clustered distributions and the GLG, for PyMC."""

from .. import compat  # noqa: F401  (must come before PyMC)
from .binomial_rv import ClusteredBinomial
from .glg_rv import GLG
from .mberglg_rv import MBerGLG

__all__ = ["GLG", "ClusteredBinomial", "MBerGLG"]
