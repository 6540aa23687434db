"""Many arrays behind one reference, for compiled functions that are called very often.

Numba converts each array of each argument on every call, which can take longer than the work.
"""

from typing import Any

from numba.core import types
from numba.experimental import structref
from numba.extending import intrinsic

from .compiling import compiled


@structref.register
class _HandleType(types.StructRef):
    """The numba type of a `Handle`."""


class Handle(structref.StructRefProxy):
    """What `hold` returns. Compiled code reads its `contents`."""


structref.define_proxy(Handle, _HandleType, ["contents"])


@compiled
def hold(contents: Any) -> Handle:
    """Convert a value, such as a tuple of arrays, once."""
    return Handle(contents)


@intrinsic
def _pointer(typing: Any, handle: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = builder.extract_value(values[0], 0)
        return builder.ptrtoint(pointer, context.get_value_type(types.intp))

    return types.intp(handle), lower


@compiled
def address_of(handle: Handle) -> int:
    """What C passes in place of a handle, which is nothing but a pointer."""
    return _pointer(handle)
