"""Progress for work that lasts: a bar on a screen, and a few lines in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

_QUIET_SECONDS = 2.0
_LOG_SECONDS = 15.0


@contextmanager
def progress(label: str, total: int, wanted: bool) -> Iterator[Callable[[int], None]]:
    """Give a function to report to. It draws a bar that vanishes, or logs at most ten lines."""
    start = time.perf_counter()
    show: Callable[[int], None] | None = None

    def report(done: int) -> None:
        nonlocal show
        if wanted and not show and done < total and time.perf_counter() - start > _QUIET_SECONDS:
            show = _bar(stack, label, total) or _log(label, total, start)
        if show:
            show(done)

    with ExitStack() as stack:
        yield report


def _bar(stack: ExitStack, label: str, total: int) -> Callable[[int], None] | None:
    """A live bar, where the screen can redraw one."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    if not (console.is_jupyter or console.is_interactive):
        return None
    bar = Progress(console=console, transient=True, redirect_stdout=False, refresh_per_second=4)
    job = bar.add_task(label, total=total)
    if not console.is_jupyter:
        stack.enter_context(bar)
        return lambda done: bar.update(job, completed=done)

    # Rich's own notebook display is a widget, which leaves "Output()" in the saved file.
    from IPython.display import display

    handle = display(bar.get_renderable(), display_id=True)
    drawn = -1
    stack.callback(handle.update, {"text/plain": ""}, raw=True)

    def show(done: int) -> None:
        nonlocal drawn
        bar.update(job, completed=done)
        if 100 * done // total > drawn:
            drawn = 100 * done // total
            handle.update(bar.get_renderable())

    return show


def _log(label: str, total: int, start: float) -> Callable[[int], None]:
    last_time = start
    last_tenth = -1

    def show(done: int) -> None:
        nonlocal last_time, last_tenth
        now = time.perf_counter()
        tenth = 10 * done // total
        if now - last_time > _LOG_SECONDS and tenth > last_tenth and done < total:
            last_time, last_tenth = now, tenth
            print(f"{label}: {done / total:.0%} after {now - start:.0f} s", file=sys.stderr)

    return show
