"""From a formula and a table to one validated, frozen Design."""

from .design import Design
from .encoder import Rows
from .records import Column, Part

__all__ = ["Column", "Design", "Part", "Rows"]
