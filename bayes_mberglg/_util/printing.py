"""Text that standard output can encode, as it may not under a Windows code page."""

import sys
import unicodedata


def printable(text: str) -> str:
    """The text with a Greek letter's name, or else an escape, for what cannot be printed."""
    if text.isascii():
        return text
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.translate(
        {ord(c): _spelt(c) for c in set(text) if not c.encode(encoding, "ignore")}
    )


def _spelt(character: str) -> str:
    name = unicodedata.name(character, "")
    if name.startswith("GREEK SMALL LETTER"):
        return name.split()[-1].lower().replace("lamda", "lambda")
    return ascii(character)[1:-1]
