"""What the subcommands share: messages, progress, and checks of arguments and output paths."""

import argparse
import re
import sys
import textwrap
import threading
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path

from .._util.atomic import check_writable
from ..errors import DataError

_WIDTH = 88
_PATIENCE_SECONDS = 2.0
_PAIR = re.compile(r"=\{'([^']*)': '([^']*)'\}")
_KEYWORD = re.compile(r"(?<![\w'(])([a-z_]+)=(?:\[([^\]]*)\]|('[^']*'|\"[^\"]*\"|\w+(?:\.\d+)?))?")


def tell(message: str) -> None:
    """Write to standard error, which keeps standard output for results."""
    print(message, file=sys.stderr, flush=True)


def heading(text: str) -> None:
    """Print an underlined title."""
    print(f"\n{text}\n{'=' * len(text)}", flush=True)


def paragraph(text: str, indent: str = "") -> None:
    """Print wrapped text, with addresses and options kept whole."""
    lines = textwrap.wrap(text, _WIDTH, break_long_words=False, break_on_hyphens=False)
    print(textwrap.indent("\n".join(lines), indent))


def in_flags(message: str, options: Collection[str]) -> str:
    """Rewrite advice such as `text=['id']` as `--text 'id'`, where the command has that option."""

    def flag(match: re.Match[str]) -> str:
        if match[1] not in options:
            return match[0]
        return f"--{match[1].replace('_', '-')} {match[2] or match[3] or ''}".rstrip()

    return _KEYWORD.sub(flag, _PAIR.sub(r"='\1=\2'", message))


@contextmanager
def working(message: str) -> Iterator[None]:
    """Say what is going on if it takes a while, and send progress bars to standard error."""
    timer = threading.Timer(_PATIENCE_SECONDS, tell, [f"{message} ..."])
    timer.start()
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        timer.cancel()


def at_least(least: int) -> Callable[[str], int]:
    """Make an argument type for whole numbers from `least` up."""

    def whole_number(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"needs a whole number from {least} up, not {text!r}")
        return int(text)

    return whole_number


def check_output(path: Path, others: Collection[Path] = ()) -> None:
    """Refuse, before any long work, a path that cannot be written or is one of `others`."""
    for other in others:
        linked = path.exists() and other.exists() and path.samefile(other)
        if linked or path.resolve() == other.resolve():
            raise DataError(f"Writing {path} would overwrite {other}. Choose another name.")
    if path.is_dir():
        raise DataError(f"Cannot write {path}: it is a folder. Give the name of a file.")
    if not path.parent.is_dir():
        raise DataError(f"Cannot write {path}: there is no folder {path.parent}.")
    try:
        check_writable(path.parent)
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror}.") from error
