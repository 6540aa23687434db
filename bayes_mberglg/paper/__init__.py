"""The paper's two analyses, refitted and set beside the values that it prints."""

from .printed import CITATION, STUDIES
from .refits import differences, fits, methods, model, ranking, table

__all__ = ["CITATION", "STUDIES", "differences", "fits", "methods", "model", "ranking", "table"]
