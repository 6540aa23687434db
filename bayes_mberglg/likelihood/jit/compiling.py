"""How the kernels are compiled: cached on disk, free of the GIL, announced the first time."""

import multiprocessing
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from types import SimpleNamespace
from typing import Any

import numba
from numba.core import codegen, compiler, event, registry
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import register_jitable

from .kernel_cache import SKIPS_IMPORTS, KernelCache, source_hash

if numba.config.DISABLE_JIT:
    raise ImportError(
        "NUMBA_DISABLE_JIT is set, but the likelihoods of bayes-mberglg use vector instructions "
        "that run only when compiled. Unset that environment variable, and start Python again."
    )

# An option left unsaid would be inherited from whichever caller happened to compile first.
_OPTIONS = {
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "fastmath": {"contract"},
    "forceinline": False,
    "_nrt": True,
}


class _Part(codegen.JITCodeLibrary):
    """The code of a function that only other compiled functions call, left as it was emitted.

    Numba would optimise it and generate machine code that nothing runs, and do so again for each
    level of callers. That is nearly half the time of compiling. Skipping it relies on numba's
    internals, so other releases of numba do as they always do.
    """

    usable = (0, 65) <= numba.version_info.short <= (0, 68)
    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """The caller's library optimises everything at once."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _PartCompiler(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        if _Part.usable:
            self.state.library = _Part(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


class _Deferred(event.Listener):
    """A signal handler whose exception is held back until it is safe to raise.

    LLVM's callbacks would swallow it, and amid llvmlite's bookkeeping it can crash the process.
    """

    def __init__(self, handler: Callable[..., Any]) -> None:
        self._handler = handler
        self._caught: BaseException | None = None

    def __call__(self, number: int, frame: Any) -> None:
        try:
            self._handler(number, frame)
        except BaseException as error:
            self._caught = error
            if frame and frame.f_globals.get("__name__", "").startswith("filelock"):
                raise  # it is only waiting for another process

    def on_start(self, started: Any) -> None:
        if self._caught and threading.current_thread() is threading.main_thread():
            raise self._caught from None

    def on_end(self, ended: Any) -> None:
        """The next pass is soon enough."""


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
        """Compile or load. An interrupt waits for the compiler's next pass, or for the end."""
        handler = signal.getsignal(signal.SIGINT)
        if not callable(handler) or threading.current_thread() is not threading.main_thread():
            return self._compile_in_turn(signature)
        deferred = _Deferred(handler)
        signal.signal(signal.SIGINT, deferred)
        try:
            with event.install_listener("numba:run_pass", deferred):
                return self._compile_in_turn(signature)
        finally:
            signal.signal(signal.SIGINT, handler)
            deferred.on_start(None)

    def _compile_in_turn(self, signature: Any) -> Any:
        with global_compiler_lock, getattr(self._cache, "locks", ExitStack()):
            return super().compile(signature)


def _entry(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    function.__qualname__ += f"_{source_hash(function.__code__.co_filename)}"
    dispatcher = numba.njit(nogil=True, **options)(function)
    with suppress(RuntimeError):  # neither the package's folder nor the user's cache can be written
        dispatcher._cache = KernelCache(function)
    if SKIPS_IMPORTS:
        # This would find and import every installed numba extension. The kernels use none.
        dispatcher._compilation_chain_init_hook = lambda: None
    dispatcher.__class__ = _Interruptible
    return dispatcher


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a function on first use, and keep the machine code wherever a cache is writable."""
    return _entry(function, _OPTIONS)


def called_from_c(function: Callable[..., Any]) -> Any:
    """As `compiled`, for a function of numbers and pointers whose address `c_address` gives."""
    return _entry(function, {**_OPTIONS, "no_cfunc_wrapper": False})


def c_address(function: Any, *kinds: Any) -> int:
    """Compile such a function for arguments of these numba types, and say where C can call it."""
    function.compile(kinds)
    found = function.overloads[kinds]
    return int(found.library.get_pointer_to_function(found.fndesc.llvm_cfunc_wrapper_name))


def compiled_loop(function: Callable[..., Any]) -> Any:
    """As `compiled`, for a function that neither allocates nor returns arrays.

    It keeps no reference counts, so slicing its arrays and passing them on costs nothing.
    """
    return _entry(function, {**_OPTIONS, "_nrt": False})


def internal(function: Callable[..., Any]) -> Any:
    """Compile a function that only compiled code calls."""
    return numba.njit(no_cpython_wrapper=True, pipeline_class=_PartCompiler, **_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a step of an inner loop into its callers, which keep no reference counts either."""
    options = {**_OPTIONS, "forceinline": True, "_nrt": False}
    return numba.njit(no_cpython_wrapper=True, pipeline_class=_PartCompiler, **options)(function)


def forwarding(function: Callable[..., Any]) -> Any:
    """Let Python and compiled code share a wrapper. From Python it compiles nothing itself."""
    register_jitable(inline="always")(function)
    return function


class Notice(event.Listener):
    """Explain a pause, once, when numba compiles a function of this `kind`."""

    def __init__(self, what: str, kind: type = object) -> None:
        self._what, self._kind = what, kind
        self._said = False

    def on_start(self, started: Any) -> None:
        ours = isinstance(started.data["dispatcher"], self._kind)
        if ours and not self._said and multiprocessing.parent_process() is None:
            self._said = True
            print(f"bayes-mberglg: compiling {self._what}...", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        """Nothing more to say."""


event.register("numba:compile", Notice("for this machine (first use only)", _Interruptible))
