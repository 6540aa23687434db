"""Formulas as release 0.1.0 read them, so that the fits it saved keep their meaning.

There an expression was Python's: `&` and `|` bound before comparisons and worked on bits, as did
`~`, and a comparison with a missing value was false.
"""

import ast
from typing import Any

import numpy as np

from .algebra import CONTRASTS, STATEFUL
from .evaluation import Evaluation
from .vocabulary import operators
from .vocabulary.factors import Categorical

_FUNCTIONS = {
    **CONTRASTS,
    **STATEFUL,
    **{name: getattr(np, name) for name in ("log", "max", "mean", "median", "min", "round")},
    "C": Categorical,
    "factor": Categorical,
}


class LegacyEvaluation(Evaluation):
    """An evaluation by the rules of NumPy and pandas alone."""

    def operate(self, op: ast.AST, *operands: Any) -> Any:
        """Apply an operator."""
        return operators.as_python(type(op).__name__, *operands)

    def denoise(self, node: ast.BinOp, result: Any) -> Any:
        """Keep rounding errors."""
        return result

    def dated(self, value: Any) -> Any:
        """Leave text as it is."""
        return value

    def function(self, name: str) -> Any:
        """What a name calls."""
        is_old = name in _FUNCTIONS and name not in self.functions
        return _FUNCTIONS[name] if is_old else super().function(name)

    def call(self, node: ast.Call) -> Any:
        """Call a function on all the rows, missing or not."""
        return self.invoke(node)
