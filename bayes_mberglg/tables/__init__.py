"""Tables: reading them from files, and reshaping them for a model."""

from .periods import person_period
from .reading import read_table

__all__ = ["person_period", "read_table"]
