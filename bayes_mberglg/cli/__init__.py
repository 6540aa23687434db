"""The `mberglg` command. Each subcommand is a module with `add_arguments` and `run`."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence

from .. import __version__
from ..errors import FitWarning
from . import fit, reproduce, study
from .console import in_flags, tell

__all__ = ["main"]

_COMMANDS = {"fit": fit, "reproduce": reproduce, "study": study}
_FAILED, _INTERRUPTED, _PIPE_CLOSED = 1, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    args = _parser().parse_args(argv)

    def show(message: object, *_: object) -> None:
        tell(f"warning: {in_flags(str(message), vars(args))}")

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", FitWarning)
            warnings.showwarning = show  # type: ignore[assignment]
            status = _COMMANDS[args.command].run(args)
        sys.stdout.flush()
    except BrokenPipeError:
        # Python flushes once more on exit, which would print a second error.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except KeyboardInterrupt:
        tell("Interrupted.")
        return _INTERRUPTED
    except (ValueError, OSError, MemoryError) as error:
        tell(f"error: {in_flags(str(error) or 'There is not enough memory.', vars(args))}")
        return _FAILED
    return status or 0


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
