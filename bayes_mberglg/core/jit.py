"""How the kernels are compiled: cached on disk, free of the GIL, announced the first time."""

import hashlib
import multiprocessing
import signal
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, event, registry, runtime

# Numba's cache watches only a function's own file, so callers of these files carry their hash.
_SHARED = ("jit", "lanes", "vecmath", "glg", "terms", "rows", "quadrature", "frailty", "lattice")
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


class _Interruptible(registry.CPUDispatcher):
    """A compiled function from which a signal handler's exception arrives as itself.

    A handler runs in the first Python code after its signal. That is often code which numba or
    LLVM calls back from C, and neither expects it to raise.
    """

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        try:
            return super().__call__(*arguments, **options)
        except SystemError as error:  # the handler ran while numba was wrapping the results
            cause: BaseException | None = error
            while isinstance(cause, SystemError):
                cause = cause.__cause__
            if cause is None:
                raise
        raise cause from None

    def compile(self, signature: Any) -> Any:
        """Compile or load. LLVM's callbacks swallow an interrupt, so it is raised again."""
        handler, caught = signal.getsignal(signal.SIGINT), []
        if not callable(handler) or threading.current_thread() is not threading.main_thread():
            return super().compile(signature)

        def remember(number: int, frame: Any) -> None:
            try:
                handler(number, frame)
            except BaseException as error:
                caught.append(error)
                raise

        signal.signal(signal.SIGINT, remember)
        try:
            return super().compile(signature)
        finally:
            signal.signal(signal.SIGINT, handler)
            if caught:
                raise caught[0] from None


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a function on first use, and keep the machine code wherever a cache is writable."""
    function.__qualname__ += f"_{SOURCE_HASH}"
    try:
        dispatcher = numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    else:
        if _QuickCache.usable:
            dispatcher._cache = _QuickCache(function)
            # This would find and import every installed numba extension. The kernels use none.
            dispatcher._compilation_chain_init_hook = lambda: None
    dispatcher.__class__ = _Interruptible
    return dispatcher


def internal(function: Callable[..., Any]) -> Any:
    """Compile a function that only compiled code calls."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a step of an inner loop into its callers. It may not allocate or return arrays.

    It keeps no reference counts, so a tuple of arrays is passed to it at no cost.
    """
    return numba.njit(no_cpython_wrapper=True, forceinline=True, _nrt=False, **_OPTIONS)(function)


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
