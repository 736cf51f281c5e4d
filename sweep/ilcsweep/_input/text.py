"""The one place where a user's file is opened and its bytes become text."""

from __future__ import annotations

import codecs
from pathlib import Path

from charset_normalizer import from_bytes

from ilcsweep._common import limits
from ilcsweep._common.errors import SweepError, suggestion

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
#: The library ranks readings by how much they look like prose, which a table of numbers does not.
#: Left to itself, it reads the UTF-8 of a typographic minus sign as three Windows letters.
_PREFERRED = {"utf_8": 0, "cp1252": 1}


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
        size = max(len(data), path.stat().st_size)
    except FileNotFoundError:
        siblings = (entry.name for entry in path.parent.glob("*"))
        hint = suggestion(path.name, siblings) or " Check the path."
        raise SweepError(f"{path} does not exist.{hint}") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise SweepError(f"{path} cannot be read: {reason}. Name a readable file.") from None
    limits.require(size, limit, f"the size in bytes of {path}", "Use a smaller file.")
    return data


def decode(data: bytes, name: object) -> str:
    """Return the text of a file, with \\n line ends."""
    readings = from_bytes(
        data.removeprefix(codecs.BOM_UTF8), cp_isolation=_ENCODINGS, threshold=100
    )
    ranked = sorted(readings, key=lambda reading: _PREFERRED.get(reading.encoding, 2))
    texts = (str(reading).lstrip("\ufeff").rstrip("\x00\x1a") for reading in ranked)
    text = next((text for text in texts if "\x00" not in text), None)
    if text is None or data.startswith(b"PK\x03\x04"):
        raise SweepError(f"{name} is not a text file. Save it as plain text, or data as CSV.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path, limit: int) -> str:
    return decode(read_bytes(path, limit), path)
