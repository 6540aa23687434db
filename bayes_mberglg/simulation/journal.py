"""A study's folder: its settings, and a line of JSON for each finished replication.

Lines are only appended, and each carries a checksum. One that a kill cut short is ignored, so
that replication simply runs again.
"""

import json
import os
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .. import __version__
from .._util.atomic import write_file
from ..errors import DataError

_SETTINGS, _LINES = "settings.json", "replications.log"


class Journal:
    """The record of one study. `settings` is None until the study has begun."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        folder = Path(folder).expanduser()
        self._folder = folder
        self.settings: dict[str, Any] | None = None
        if folder.exists() and not folder.is_dir():
            raise DataError(f"{folder} is a file. Give the name of a folder.")
        if (folder / _SETTINGS).exists() or (folder / _LINES).exists():
            try:
                self.settings = json.loads((folder / _SETTINGS).read_bytes())
                int(self.settings["seed"])
            except (FileNotFoundError, ValueError, KeyError, TypeError):
                raise DataError(
                    f"{folder / _SETTINGS} is missing, damaged or not a study's, so the folder "
                    "cannot be resumed. Use a new folder."
                ) from None

    def begin(self, settings: dict[str, Any]) -> None:
        """Record the settings, or check that they are those already recorded.

        A later release may go on with a study, as long as it draws the same data.
        """
        text = json.dumps({"version": __version__, **settings}, indent=1)
        if self.settings is None:
            self._folder.mkdir(parents=True, exist_ok=True)
            write_file(self._folder / _SETTINGS, text)
        elif changed := [k for k in settings if self.settings.get(k) != json.loads(text)[k]]:
            raise DataError(
                f"{self._folder} holds a study with other settings (it differs in: "
                f"{', '.join(changed)}). Use a new folder, or the settings in its {_SETTINGS}."
            )

    def read(self) -> Iterator[list[Any]]:
        """Every entry that is whole."""
        if (self._folder / _LINES).exists():
            for line in (self._folder / _LINES).read_bytes().splitlines():
                checksum, _, text = line.partition(b" ")
                if checksum == _checksum(text):
                    yield json.loads(text)

    @contextmanager
    def appending(self) -> Iterator[Callable[[list[Any]], None]]:
        """Give a function that adds an entry."""

        def append(entry: list[Any]) -> None:
            text = json.dumps(entry, separators=(",", ":")).encode()
            file.write(b"%s %s\n" % (_checksum(text), text))

        with (self._folder / _LINES).open("ab", buffering=0) as file:
            file.write(b"\n")  # ends a line that was cut short
            yield append


def _checksum(text: bytes) -> bytes:
    return b"%08x" % zlib.crc32(text)
