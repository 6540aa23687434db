"""The MBerGLG and GLG distributions for PyMC."""

from .. import compat  # noqa: F401  (must come before PyMC)
from .glg import GLG
from .mberglg import MBerGLG

__all__ = ["GLG", "MBerGLG"]
