"""Eight doubles as one numba value, so that the kernels' inner loops are vector instructions.

LLVM's own vectoriser gives up on these loops. It does lower explicit vectors well, to whatever
width the machine has. A `traced` function is ordinary Python that runs once, while its caller
compiles, on `Symbol`s that emit instructions. It serves lanes and single numbers alike, and costs
almost no compile time.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_Function = TypeVar("_Function", bound=Callable[..., Any])


def aligned(rows: int) -> np.ndarray:
    """Room for so many rows of lanes, none of which straddles two cache lines."""
    room = np.empty((rows + 1) * LANES)
    first = -room.ctypes.data // room.itemsize % LANES
    return room[first : first + rows * LANES].reshape(rows, LANES)


class _LanesType(types.Type):
    """The numba type of LANES doubles."""


_LANES = _LanesType("mberglg_lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _arithmetic(name: str, swapped: bool = False) -> Callable[["Symbol", Any], "Symbol"]:
    def apply(self: "Symbol", other: Any) -> "Symbol":
        pair = (self.value, self.operand(other))[:: -1 if swapped else 1]
        return self.like(getattr(self.builder, name)(*pair, flags=("contract",)))

    return apply


class Symbol:
    """A double, or lanes of them, in the function being compiled."""

    __array_ufunc__ = None  # NumPy's scalars defer to the reflected operators

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def like(self, value: Any) -> "Symbol":
        """Wrap another value of the same function."""
        return Symbol(self.builder, value)

    def _type(self, element: Any) -> Any:
        wide = isinstance(self.value.type, ir.VectorType)
        return ir.VectorType(element, LANES) if wide else element

    def operand(self, other: Any) -> Any:
        """The LLVM value of a symbol, or of a number in this symbol's width."""
        if isinstance(other, Symbol):
            return other.value
        return ir.Constant(self._type(ir.DoubleType()), float(other))

    def on_bits(self, *steps: tuple[str, int]) -> "Symbol":
        """Apply integer instructions, each with a constant, to the bits."""
        integer = self._type(ir.IntType(64))
        bits = self.builder.bitcast(self.value, integer)
        for name, constant in steps:
            bits = getattr(self.builder, name)(bits, ir.Constant(integer, constant))
        return self.like(self.builder.bitcast(bits, self.value.type))

    __add__, __radd__ = _arithmetic("fadd"), _arithmetic("fadd", True)
    __sub__, __rsub__ = _arithmetic("fsub"), _arithmetic("fsub", True)
    __mul__, __rmul__ = _arithmetic("fmul"), _arithmetic("fmul", True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv"), _arithmetic("fdiv", True)

    def __neg__(self) -> "Symbol":
        return self.like(self.builder.fneg(self.value))

    def __abs__(self) -> "Symbol":
        return self.on_bits(("and_", 2**63 - 1))

    def __lt__(self, other: Any) -> "Symbol":
        return self.like(self.builder.fcmp_ordered("<", self.value, self.operand(other)))

    def __gt__(self, other: Any) -> "Symbol":
        return self.like(self.builder.fcmp_ordered(">", self.value, self.operand(other)))


def where(condition: Symbol, yes: Any, no: Any) -> Symbol:
    """Choose by lane, inside a traced function."""
    pair = condition.operand(yes), condition.operand(no)
    return condition.like(condition.builder.select(condition.value, *pair))


def _symbols(context: Any, builder: Any, kinds: Any, values: Any) -> list[Symbol]:
    """Wrap arguments. If one has lanes, the numbers among them are copied into every lane."""
    symbols = []
    for kind, value in zip(kinds, values, strict=True):
        if kind != _LANES:
            value = context.cast(builder, value, kind, types.float64)
            if _LANES in kinds:
                first = builder.insert_element(_VECTOR(ir.Undefined), value, ir.IntType(32)(0))
                zeros = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
                value = builder.shuffle_vector(first, first, zeros)
        symbols.append(Symbol(builder, value))
    return symbols


def _lowering(function: Callable[..., Any]) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = function(*_symbols(context, builder, signature.args, values))
        if isinstance(result, tuple):
            return context.make_tuple(builder, signature.return_type, [r.value for r in result])
        return result.value

    return lower


def traced(outputs: int = 1) -> Callable[[_Function], _Function]:
    """Make a function of up to three symbols callable from compiled code too."""

    def register(function: _Function) -> _Function:
        def result_type(a: Any, b: Any = None, c: Any = None) -> Any:
            kind = _LANES if _LANES in (a, b, c) else types.float64
            return kind if outputs == 1 else types.UniTuple(kind, outputs)

        type_callable(function)(lambda context: result_type)
        lower_builtin(function, types.VarArg(types.Any))(_lowering(function))
        return function

    return register


def _register_operator(function: Callable[..., Any], inplace: Callable[..., Any]) -> None:
    for key in (function, inplace):
        type_callable(key)(lambda context: lambda a, b: _LANES if _LANES in (a, b) else None)
        for pair in (_LANES, _LANES), (_LANES, types.Number), (types.Number, _LANES):
            lower_builtin(key, *pair)(_lowering(function))


for _name in ("add", "sub", "mul", "truediv"):
    _register_operator(getattr(operator, _name), getattr(operator, f"i{_name}"))


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind = signature.args[0]
    pairs = zip(values[1:3], signature.args[1:3], strict=True)
    index = [context.cast(builder, value, given, types.intp) for value, given in pairs]
    array = context.make_array(kind)(context, builder, values[0])
    pointer = cgutils.get_item_pointer(context, builder, kind, array, index)
    return builder.bitcast(pointer, _VECTOR.as_pointer())


@intrinsic
def load(typing: Any, array: Any, row: Any, column: Any) -> Any:
    """Read `array[row, column:column + LANES]` of a C-ordered matrix."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8)

    return (_LANES(array, row, column), lower) if array.layout == "C" else None


@intrinsic
def store(typing: Any, array: Any, row: Any, column: Any, value: Any) -> Any:
    """Write lanes where `load` reads them."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[3], _address(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    return (types.none(array, row, column, value), lower) if array.layout == "C" else None


@intrinsic
def ramp(typing: Any) -> Any:
    """The lanes 0, 1, 2, ..."""
    return _LANES(), lambda *_: _VECTOR([float(k) for k in range(LANES)])


@intrinsic
def zero(typing: Any) -> Any:
    """Lanes of 0."""
    return _LANES(), lambda *_: _VECTOR(0.0)


def _folding(join: Callable[[Any, Any, Any], Any]) -> Callable[..., Any]:
    """Lower a reduction of lanes to one number, by joining halves."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = values[0]
        index = ir.VectorType(ir.IntType(32), LANES)
        for shift in (4, 2, 1):
            turned = index([(k + shift) % LANES for k in range(LANES)])
            value = join(builder, value, builder.shuffle_vector(value, value, turned))
        return builder.extract_element(value, ir.IntType(32)(0))

    return lower


@intrinsic
def add_up(typing: Any, lanes: Any) -> Any:
    """The sum of the lanes, in a fixed order."""
    return types.float64(lanes), _folding(lambda builder, a, b: builder.fadd(a, b))


@intrinsic
def largest(typing: Any, lanes: Any) -> Any:
    """The largest of the lanes."""

    def larger(builder: Any, a: Any, b: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", a, b), a, b)

    return types.float64(lanes), _folding(larger)
