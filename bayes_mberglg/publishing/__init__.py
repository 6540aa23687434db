"""Fits side by side in a table for a paper. Users call it as `table`."""

from .content import table
from .formats import Table

__all__ = ["Table", "table"]
