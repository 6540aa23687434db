"""One variable of a formula, such as `age` or `log(dose + 1)`.

Expressions are interpreted from their syntax tree and never passed to `eval`. They reach only
the table's columns, the vocabulary and the user's own `functions`, so a formula from a file
cannot run code.
"""

import ast
import keyword
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .. import limits
from ..errors import DataError
from . import algebra, vocabulary

QUOTED = r"""`[^`]*`|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_PIECE = re.compile(rf"{QUOTED}|\^|(?<![\w.])[^\W\d]\w*")
_SYNTAX = (ast.Constant, ast.List, ast.Tuple, ast.Dict, ast.BinOp, ast.UnaryOp, ast.Compare)


@dataclass(frozen=True, eq=False)
class Expression:
    """A checked syntax tree, its name in output, and the names that it reads and calls."""

    tree: ast.expr
    label: str
    names: tuple[str, ...]
    calls: tuple[str, ...]

    @classmethod
    def column(cls, name: str) -> "Expression":
        """The expression that is one column."""
        return cls(ast.Name(name), name, (name,), ())

    @classmethod
    def parse(cls, text: str) -> "Expression":
        """Parse Python-like text, with backticks around awkward names and ^ for a power."""
        spellings: dict[str, str] = {}

        def hide(match: re.Match[str]) -> str:
            piece = match.group()
            if piece == "^":
                return "**"
            # Python would normalise a name such as µg, which then misses its column.
            if piece[0] in "'\"" or (piece[0] != "`" and piece.isascii()):
                return piece
            alias = f"_column_{len(spellings)}_"
            spellings[alias] = piece.strip("`")
            return alias

        try:
            tree = ast.parse(_PIECE.sub(hide, " ".join(text.splitlines())).strip(), mode="eval")
            label = ast.unparse(tree)
            for node in ast.walk(tree):
                if isinstance(node, ast.Name):
                    node.id = spellings.get(node.id, node.id)
            for alias, name in spellings.items():
                plain = name.isidentifier() and not keyword.iskeyword(name)
                label = label.replace(alias, name if plain else f"`{name}`")
            return cls.from_tree(tree.body, label)
        except (SyntaxError, RecursionError, MemoryError) as error:
            raise DataError(
                f"{text!r} is not a valid expression. Put backticks around a column name that "
                "has spaces or symbols, as in log(`body mass`)"
            ) from error

    @classmethod
    def from_tree(cls, tree: ast.expr, label: str) -> "Expression":
        """Check the tree's syntax and collect its names."""
        names: dict[str, None] = {}
        calls: dict[str, None] = {}
        _collect(tree, names, calls)
        return cls(tree, label, tuple(names), tuple(calls))

    @property
    def handles_missing(self) -> bool:
        """Whether it calls something like `fillna`, and so wants the rows with missing values."""
        return any(call.rpartition(".")[2] in vocabulary.FOR_MISSING for call in self.calls)

    def arguments(self) -> list["Expression"]:
        """The positional arguments of a call, each under this expression's label."""
        assert isinstance(self.tree, ast.Call)
        return [Expression.from_tree(argument, self.label) for argument in self.tree.args]


def dotted(node: ast.AST) -> str:
    """`a.b.c` for a chain of names, and otherwise an empty string."""
    if isinstance(node, ast.Attribute):
        owner = dotted(node.value)
        return owner and f"{owner}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else ""


def _quoted_column(node: ast.AST) -> str | None:
    """The name in patsy's `Q("name")`."""
    match node:
        case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
            return name
    return None


def _option(call: ast.Call, argument: ast.expr) -> Any:
    """What a bare name means as a type or as contrasts, or None if it is neither."""
    if isinstance(call.func, ast.Attribute) and call.func.attr == "astype":
        return vocabulary.TYPES.get(dotted(argument))
    if dotted(call.func) in ("C", "factor") and call.args and argument is not call.args[0]:
        return algebra.CONTRASTS.get(dotted(argument))
    return None


def _is_method(function: ast.expr) -> bool:
    return (
        isinstance(function, ast.Attribute)
        and function.attr in vocabulary.METHODS
        and dotted(function.value) not in ("np", "pd", "contr")
    )


def _collect(node: ast.AST, names: dict[str, None], calls: dict[str, None]) -> None:
    children: list[Any] = []
    if (name := _quoted_column(node)) is not None:
        names[name] = None
    elif isinstance(node, ast.Name):
        names[node.id] = None
    elif isinstance(node, ast.Call):
        if isinstance(node.func, ast.Attribute) and _is_method(node.func):
            calls[f".{node.func.attr}"] = None
            children.append(node.func.value)
        elif dotted(node.func):
            calls[dotted(node.func)] = None
        else:
            raise _not_allowed(node)
        for word in node.keywords:
            if word.arg in (None, "out", "inplace") or str(word.arg).startswith("_"):
                raise _not_allowed(node)
        arguments = [*node.args, *(word.value for word in node.keywords)]
        children += [argument for argument in arguments if _option(node, argument) is None]
    elif isinstance(node, ast.Attribute):
        if node.attr in vocabulary.ATTRIBUTES:
            children.append(node.value)
        elif dotted(node) not in vocabulary.CONSTANTS:
            raise _not_allowed(node, f"If it is a column, write `{ast.unparse(node)}` in backticks")
    elif isinstance(node, _SYNTAX):
        children = [child for child in ast.iter_child_nodes(node) if child.__class__ != ast.Load]
        if isinstance(node, ast.Dict) and None in node.keys:
            raise _not_allowed(node)
    elif isinstance(node, ast.BoolOp):
        raise _not_allowed(node, "Write (a > 0) & (b > 0) for 'and', and use | for 'or'")
    elif type(node).__name__ not in vocabulary.OPERATORS:
        raise _not_allowed(node)
    for child in children:
        _collect(child, names, calls)


def _not_allowed(node: ast.AST, remedy: str = "") -> DataError:
    remedy = remedy or "Compute it as a column first, or pass a function in functions="
    text = ast.unparse(node) or f"the operator {type(node).__name__}"
    return DataError(f"{text} is not allowed in a formula. {remedy}")


@dataclass
class Evaluation:
    """One pass over an expression.

    While `learning`, the state of each transform and every value that summarises the table,
    such as `x.mean()`, go into `memory`. Later passes take them from there.
    """

    columns: Mapping[str, pd.Series]
    functions: Mapping[str, Any]
    rows: int
    learning: bool
    memory: dict[tuple[str, ast.AST], Any] = field(default_factory=dict)

    def value(self, node: Any) -> Any:
        """The value of a node that `Expression` has checked."""
        if ("value", node) in self.memory:
            return self.memory["value", node]
        match node:
            case ast.Constant(constant):
                return constant
            case ast.Name(name):
                return self.columns[name] if name in self.columns else self.functions[name]
            case ast.List(items) | ast.Tuple(items):
                return [self.value(item) for item in items]
            case ast.Dict(keys, items):
                return {self.value(k): self.value(v) for k, v in zip(keys, items, strict=True)}
            case ast.BinOp(left, op, right):
                return _operate(op, self.value(left), self.value(right))
            case ast.UnaryOp(op, operand):
                return _operate(op, self.value(operand))
            case ast.Compare(left, ops, rights):
                sides = [self.value(side) for side in (left, *rights)]
                result = _operate(ops[0], *sides[:2])
                for i, comparison in enumerate(ops[1:], 1):
                    result = result & _operate(comparison, *sides[i : i + 2])
                return result
            case ast.Attribute(owner, attribute):
                if dotted(node) in vocabulary.CONSTANTS:
                    return vocabulary.CONSTANTS[dotted(node)]
                return getattr(self.value(owner), attribute)
        result = self._call(node)
        if self.learning and not self._is_by_row(result):
            self.memory["value", node] = result
        return result

    def _is_by_row(self, value: Any) -> bool:
        if isinstance(value, vocabulary.Categorical | dict):
            return True
        shape = (len(value),) if isinstance(value, list) else getattr(value, "shape", ())
        return shape[:1] == (self.rows,)

    def _call(self, node: ast.Call) -> Any:
        if (column := _quoted_column(node)) is not None:
            return self.columns[column]
        name = dotted(node.func)
        if isinstance(node.func, ast.Attribute) and _is_method(node.func):
            function = getattr(self.value(node.func.value), node.func.attr)
        else:
            function = (
                self.functions[name] if name in self.functions else vocabulary.FUNCTIONS[name]
            )
        args = [_option(node, arg) or self.value(arg) for arg in node.args]
        options = {str(k.arg): _option(node, k.value) or self.value(k.value) for k in node.keywords}
        if isinstance(function, np.ufunc):
            if len(args) != function.nin:
                raise TypeError(f"{name} takes {function.nin} argument(s), not {len(args)}")
            args = [_number(arg, float) for arg in args]
        elif getattr(function, "__is_stateful_transform__", False):
            if name not in ("center", "scale", "standardize"):
                self._check_size(args[1:3], [options.get("df"), options.get("degree")])
            args[0] = np.asarray(args[0], dtype=float)
            options["_state"] = self.memory.setdefault(("state", node), {})
        elif function is pd.cut:
            self._check_size(args[1:2], [options.get("bins")])
        elif name in self.functions:
            args = [arg.copy() if isinstance(arg, pd.Series) else arg for arg in args]
        return algebra.unwrap(function(*args, **options))

    def _check_size(self, args: list[Any], options: list[Any]) -> None:
        most = min(limits.MAX_DESIGN_COLUMNS, limits.MAX_DESIGN_CELLS // max(self.rows, 1))
        for size in (*args, *options):
            if isinstance(size, int | float | np.number) and size > most:
                raise ValueError(f"it asks for {size:g} columns, and the limit is {most:,}")


def _number(value: Any, kind: type) -> Any:
    """Booleans and integers as `kind`, since True + True is True and integers overflow."""
    if isinstance(value, int):
        return kind(value)
    if getattr(getattr(value, "dtype", None), "kind", "") in ("b", "i", "u"):
        return value.astype(kind)
    return value


def _operate(op: ast.AST, *operands: Any) -> Any:
    name = type(op).__name__
    if name in vocabulary.ARITHMETIC:
        if name in ("Mult", "Mod") and any(_is_text(operand) for operand in operands):
            raise TypeError("arithmetic needs numbers, not text or lists")
        grows = name == "Pow" or (name == "Mult" and any(np.ndim(x) for x in operands))
        operands = tuple(_number(operand, float if grows else int) for operand in operands)
    return vocabulary.OPERATORS[name](*operands)


def _is_text(value: Any) -> bool:
    kind = getattr(getattr(value, "dtype", None), "kind", "")
    return isinstance(value, str | bytes | list) or kind in ("O", "S", "T", "U")
