"""Calls from other packages' compiled code into our kernels, without a copy of the kernels.

Numba links a callee's code into each caller and optimises it again. PyTensor and nutpie wrap a
model in several such callers, one of them at every `pm.sample`, which takes seconds with a large
kernel. A call by address leaves them a single instruction to compile.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import intrinsic


def vector(dtype: Any) -> types.Array:
    """The type of an argument that takes any one-dimensional array of this dtype."""
    return types.Array(getattr(types, np.dtype(dtype).name), 1, "A", readonly=True)


def by_address(kernel: Any, *kinds: types.Type) -> Any:
    """A stand-in for a `compiled` function, to be called with a tuple of arguments of these types.

    It refers to a symbol, so its callers may be cached on disk, as long as every process calls
    this function before it loads them.
    """
    kernel.compile(kinds)
    found = kernel.overloads[kinds]
    returned = found.signature.return_type
    symbol = f"{kernel.__module__}.{kernel.py_func.__qualname__}{kinds}"
    binding.add_symbol(symbol, found.library.get_pointer_to_function(found.fndesc.llvm_func_name))

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = zip(cgutils.unpack_tuple(builder, values[0]), signature.args[0], kinds, strict=True)
        arguments = [context.cast(builder, *each) for each in given]
        convention = context.call_conv
        function = cgutils.get_or_insert_function(
            builder.module, convention.get_function_type(returned, kinds), symbol
        )
        status, result = convention.call_function(builder, function, returned, kinds, arguments)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return result

    return intrinsic(lambda typing, arguments: (returned(arguments), lower))


def table_by_address(symbol: str, table: np.ndarray) -> Any:
    """A function that gives compiled code this array, which must last as long as the process."""
    binding.add_symbol(symbol, table.ctypes.data)
    kind = types.Array(types.float64, table.ndim, "C")

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = builder.module.globals.get(symbol)
        if data is None:
            data = ir.GlobalVariable(builder.module, ir.DoubleType(), symbol)
        array = context.make_array(kind)(context, builder)
        shape, strides = (
            [context.get_constant(types.intp, n) for n in sizes]
            for sizes in (table.shape, table.strides)
        )
        context.populate_array(
            array, data=data, shape=shape, strides=strides, itemsize=table.itemsize, meminfo=None
        )
        return array._getvalue()

    return intrinsic(lambda typing: (kind(), lower))
