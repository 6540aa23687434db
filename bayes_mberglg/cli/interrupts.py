"""Notice Ctrl-C wherever it lands, even in code that hides a KeyboardInterrupt."""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_RETRY_SECONDS = 0.05


@contextmanager
def watched() -> Iterator[threading.Event]:
    """Raise KeyboardInterrupt on SIGINT as usual, and also set the event that is yielded."""
    interrupted = threading.Event()
    usual_hook = sys.unraisablehook
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield interrupted
        return
    retries: list[threading.Timer] = []

    def handle(*_: object) -> None:
        interrupted.set()
        raise KeyboardInterrupt

    def retry(lost: Any) -> None:
        """Python discards an exception in a callback or a finaliser, so interrupt again."""
        if lost.exc_type is KeyboardInterrupt:
            retries.append(threading.Timer(_RETRY_SECONDS, _thread.interrupt_main))
            retries[-1].start()
        else:
            usual_hook(lost)

    signal.signal(signal.SIGINT, handle)
    sys.unraisablehook = retry
    try:
        yield interrupted
    finally:
        for timer in retries:
            timer.cancel()
        sys.unraisablehook = usual_hook
        signal.signal(signal.SIGINT, signal.default_int_handler)
