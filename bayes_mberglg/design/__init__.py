"""From a formula and a table to one validated, frozen Design."""

from .design import Design, Rows

__all__ = ["Design", "Rows"]
