"""Tables: reading them from files, and reshaping them for a model."""

from .reading import read_table
from .survival import person_period

__all__ = ["person_period", "read_table"]
