"""Ctrl-C during sampling ends the call."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class _Interrupted(BaseException):
    """A KeyboardInterrupt that the samplers do not recognise."""


@contextmanager
def interruptible() -> Iterator[None]:
    """Raise KeyboardInterrupt on SIGINT, although the code inside catches that exception.

    PyMC and nutpie would return the draws so far as if they were whole, or go on to the next chain.
    A program's own signal handler stays in place.
    """
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    interrupted = False

    def handle(*_: object) -> None:
        nonlocal interrupted
        interrupted = True
        raise _Interrupted

    signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if interrupted:
            raise KeyboardInterrupt from None
