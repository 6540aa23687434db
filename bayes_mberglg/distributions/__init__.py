"""The MBerGLG and GLG distributions for PyMC."""

from .. import compat  # noqa: F401  (must come before PyMC)
from .glg_rv import GLG
from .mberglg_rv import MBerGLG

__all__ = ["GLG", "MBerGLG"]
