"""From a formula and a table to one validated, frozen Design."""

from .design import Design, Rows
from .records import Column, Part

__all__ = ["Column", "Design", "Part", "Rows"]
