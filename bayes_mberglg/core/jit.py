"""How the kernels are compiled: cached on disk, free of the GIL, announced the first time."""

import hashlib
import multiprocessing
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, event, runtime

# Numba's cache watches only a function's own file, so callers of these files carry their hash.
_SHARED = ("jit", "lanes", "vecmath", "glg", "terms", "quadrature", "frailty")
SOURCE_HASH = hashlib.sha256(
    b"".join(Path(__file__).with_name(f"{name}.py").read_bytes() for name in _SHARED)
).hexdigest()[:12]

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "fastmath": {"contract"}}


class _QuickCache(caching.FunctionCache):
    """Load machine code without first importing numba's whole library of implementations.

    That import is a seventh of a short program's time, and only compiling needs it. Skipping it
    relies on numba's internals, so other releases of numba keep their own cache.
    """

    usable = numba.version_info.short == (0, 68)

    def load_overload(self, signature: Any, context: Any) -> Any:
        runtime.rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a function on first use, and keep the machine code wherever a cache is writable."""
    function.__qualname__ += f"_{SOURCE_HASH}"
    try:
        dispatcher = numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        return numba.njit(nogil=True, **_OPTIONS)(function)
    if _QuickCache.usable:
        dispatcher._cache = _QuickCache(function)
        # This would find and import every installed numba extension. The kernels use none.
        dispatcher._compilation_chain_init_hook = lambda: None
    return dispatcher


def internal(function: Callable[..., Any]) -> Any:
    """Compile a function that only compiled code calls."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


class Notice(event.Listener):
    """Explain a pause, once, when numba compiles a function whose name ends in `suffix`."""

    def __init__(self, what: str, suffix: str = "") -> None:
        self._what, self._suffix, self._said = what, suffix, False

    def on_start(self, started: Any) -> None:
        ours = started.data["dispatcher"].py_func.__qualname__.endswith(self._suffix)
        if ours and not self._said and multiprocessing.parent_process() is None:
            self._said = True
            print(f"bayes-mberglg: compiling {self._what}...", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        """Nothing more to say."""


event.register("numba:compile", Notice("for this machine (first use only)", SOURCE_HASH))
