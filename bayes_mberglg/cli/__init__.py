"""The `mberglg` command. Each subcommand is a module with `add_arguments` and `run`."""

import argparse
import atexit
import gc
import io
import os
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from .. import __version__
from ..errors import FitWarning
from . import fit_command, interrupts, reproduce, study
from .console import in_flags, tell

__all__ = ["main"]

_COMMANDS = {"fit": fit_command, "reproduce": reproduce, "study": study}
_FAILED, _INTERRUPTED, _PIPE_CLOSED = 1, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with interrupts.watched() as interrupted:
        try:
            status = _run(_parser().parse_args(argv), interrupted)
        except BaseException as error:
            # A library may turn the interruption into an error of its own.
            if not (interrupted.is_set() or isinstance(error, KeyboardInterrupt)):
                raise
            interrupted.set()
    if interrupted.is_set():
        tell("Interrupted.")
        return _INTERRUPTED
    return status


def _run(args: argparse.Namespace, interrupted: threading.Event) -> int:
    """Run a subcommand, with one line on standard error for each warning and for a user's error."""

    def show(message: object, *_: object) -> None:
        tell(f"warning: {in_flags(str(message), vars(args))}")

    try:
        with _rare_collections(), warnings.catch_warnings():
            warnings.simplefilter("default", FitWarning)
            warnings.showwarning = show  # type: ignore[assignment]
            status = _COMMANDS[args.command].run(args)
        sys.stdout.flush()
    except BrokenPipeError:
        # Python flushes once more on exit, which would print a second error.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except (ValueError, OSError, MemoryError) as error:
        if not interrupted.is_set():
            tell(f"error: {in_flags(str(error) or 'There is not enough memory.', vars(args))}")
        return _FAILED
    return status or 0


@contextmanager
def _rare_collections() -> Iterator[None]:
    """Spare a short run the garbage collector's many passes over freshly imported modules."""
    usual = gc.get_threshold()
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        # Freezing and thawing ages those objects, or the next allocation would scan them all.
        gc.freeze()
        gc.unfreeze()
        gc.set_threshold(*usual)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mberglg", description="Regression for repeated and clustered yes/no outcomes."
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")
    for name, module in _COMMANDS.items():
        purpose = (module.__doc__ or "").partition("\n")[0]
        module.add_arguments(commands.add_parser(name, help=purpose, description=purpose))
    return parser
