"""The posterior probability of statements such as "a > b". Nothing is evaluated as code."""

import ast
import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import special

from ...design.design import Design
from ...errors import DataError, check_level, quoted
from ..hypotheses import as_texts, with_aliases
from ..table_notes import with_note
from ..uncertainty.draws import COLUMNS, Draws, summarise

_FUNCTIONS = {"abs": np.abs, "exp": np.exp, "log": np.log, "sqrt": np.sqrt}
_FUNCTIONS |= {"expit": special.expit, "plogis": special.expit}
_OPERATORS = {ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply}
_OPERATORS |= {ast.Div: np.divide, ast.Pow: np.power}
_ORDERS = {ast.Gt: np.greater, ast.GtE: np.greater_equal, ast.Lt: np.less, ast.LtE: np.less_equal}


def _value(node: ast.expr, thetas: np.ndarray) -> np.ndarray:
    """An expression at each draw, or as one number if it names no parameter."""
    match node:
        case ast.Constant(int(value) | float(value)):
            return np.array(float(value))
        case ast.Name(alias) if alias not in _FUNCTIONS:
            return thetas[:, int(alias.removeprefix("_"))]
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
            return _value(operand, thetas) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
            return _OPERATORS[type(operator)](_value(left, thetas), _value(right, thetas))
        case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS:
            return _FUNCTIONS[name](_value(argument, thetas))
    raise SyntaxError


def _judge(text: str, shown: str, thetas: np.ndarray) -> tuple[np.ndarray, float]:
    """The draws of what a statement is about, and the share of them in which it holds."""
    if re.search(r"(?<![<>])=", text):
        raise DataError(
            f"{shown!r} says that two values are exactly equal, and a continuous posterior gives "
            "that no probability. State a range, as in '-0.1 < a - b < 0.1', or compare two "
            "models by log_evidence()."
        )
    try:
        tree = ast.parse(text.replace("^", "**"), mode="eval").body
        if not isinstance(tree, ast.Compare) or len(tree.ops) > 2:
            raise SyntaxError
        with np.errstate(all="ignore"):
            sides = [_value(side, thetas) for side in (tree.left, *tree.comparators)]
            values = sides[0] - sides[1] if len(sides) == 2 else sides[1]
        orders = [_ORDERS[type(operator)] for operator in tree.ops]
        if not values.ndim:
            raise SyntaxError
    except (SyntaxError, KeyError, RecursionError, MemoryError, OverflowError):
        raise DataError(
            f"{shown!r} is not an inequality in the parameters. Write it as in 'a > b', "
            f"'exp(a + 2 * b) < 0.8' or '-0.1 < a < 0.1'. The functions are {quoted(_FUNCTIONS)}."
        ) from None
    if undefined := int(np.isnan(sum(sides) * 0).sum()):
        raise DataError(
            f"{shown!r} has no finite value in {undefined:,} of the {len(thetas):,} draws. Keep "
            "the argument of log or sqrt positive."
        )
    holds = [order(*pair) for order, pair in zip(orders, pairwise(sides), strict=True)]
    return values, float(np.all(holds, axis=0).mean())


def hypothesis(
    design: Design, draws: Draws, statements: str | Sequence[str], level: float
) -> pd.DataFrame:
    """The table behind `BayesFit.hypothesis`."""
    check_level(level)
    names = draws.layout.names
    rows, labels = [], []
    for given in as_texts(statements, "'a > b'"):
        aliased = with_aliases(given, names, design.aliased, tuple(_FUNCTIONS))
        for text in map(str.strip, re.split("[,;]", aliased)):
            labels.append(re.sub(r"\b_(\d+)\b", lambda match: names[int(match[1])], text))
            values, probability = _judge(text, labels[-1], draws.thetas)
            rows.append([*summarise(values[:, None], None, level)[0], probability])
    table = pd.DataFrame(rows, pd.Index(labels, name="hypothesis"), [*COLUMNS, "probability"])
    note = (
        "Estimates are posterior means of the left side minus the right, or of the middle of a "
        "range. The probability is the share of the draws in which the statement holds."
    )
    return with_note(table, draws.if_means(note))
