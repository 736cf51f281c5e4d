"""The one place where a user's file is opened and its bytes become text."""

from __future__ import annotations

import codecs
from pathlib import Path

from ilcsweep import _limits
from ilcsweep._errors import SweepError, suggestion

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip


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
    _limits.require(size, limit, f"the size in bytes of {path}", "Use a smaller file.")
    return data


def decode(data: bytes, name: object) -> str:
    """Text with \\n line ends. Digits are the same in every code page, so only names and
    comments depend on the last resort, Windows-1252."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    head = data[:2000]
    if encoding == "utf-8" and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    if "\x00" in text or data.startswith(b"PK\x03\x04"):
        raise SweepError(f"{name} is not a text file. Save it as plain text, or data as CSV.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path, limit: int) -> str:
    return decode(read_bytes(path, limit), path)
