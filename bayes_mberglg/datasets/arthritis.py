"""Find, fetch and verify the arthritis file, which may not be redistributed."""

import hashlib
import os
from io import BytesIO
from pathlib import Path

import pandas as pd

from .._util.atomic import write_file
from ..errors import DataError

FILE_NAME = "Arthritis1.rda"
URL = (
    "https://raw.githubusercontent.com/carrascojalmar/MBRM/"
    f"85078e3893ac779fad1e0d2155e7e3153bdd64d9/data/{FILE_NAME}"
)
SHA256 = "e0ec629a730af87195baa901aec6cc0d57893884374d3288807db96099aea82c"
_MOST_BYTES = 1 << 20
_TIMEOUT_SECONDS = 30


def load_arthritis(download: bool) -> pd.DataFrame:
    """Read the file from `MBERGLG_DATA` or the cache, fetching it only if `download` is set."""
    content = _content(download)

    import rdata

    (frame,) = rdata.read_rda(BytesIO(content)).values()
    return frame.rename(columns=str).reset_index(drop=True).astype("int64")


def _content(download: bool) -> bytes:
    from platformdirs import user_cache_path

    cached = user_cache_path("bayes-mberglg", appauthor=False) / FILE_NAME
    folder = os.environ.get("MBERGLG_DATA")
    places = [Path(folder).expanduser() / FILE_NAME, cached] if folder else [cached]
    for path in places:
        if not path.is_file():
            continue
        with path.open("rb") as file:
            content = file.read(_MOST_BYTES)
        if _is_genuine(content):
            return content
        if not download:
            raise DataError(
                f"{path} is damaged or is another file: its SHA-256 checksum is not {SHA256}. "
                "Fetch a good copy with download=True (--download on the command line)."
            )
    if not download:
        raise DataError(
            "The arthritis data are not bundled. Fetch them once with "
            "datasets.load('arthritis', download=True) or `mberglg reproduce --download`, or save "
            f"{URL} in a folder and set MBERGLG_DATA to that folder. "
            f"Looked in: {', '.join(str(path.parent) for path in places)}"
        )
    content = _fetch()
    _store(content, cached)
    return content


def _is_genuine(content: bytes) -> bool:
    return hashlib.sha256(content).hexdigest() == SHA256


def _fetch() -> bytes:
    from http.client import HTTPException
    from urllib.request import urlopen

    remedy = "Try again, or save the file in a folder and set MBERGLG_DATA to that folder."
    try:
        with urlopen(URL, timeout=_TIMEOUT_SECONDS) as response:
            content = response.read(_MOST_BYTES)
    except (OSError, HTTPException) as error:
        raise DataError(f"Could not download {URL} ({error}). {remedy}") from error
    if not _is_genuine(content):
        raise DataError(f"What came from {URL} has the wrong checksum and was not kept. {remedy}")
    return content


def _store(content: bytes, path: Path) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_file(path, content)
    except OSError as error:
        raise DataError(
            f"Could not write to the cache folder {path.parent}. Save {URL} "
            "in another folder and set MBERGLG_DATA to that folder."
        ) from error
