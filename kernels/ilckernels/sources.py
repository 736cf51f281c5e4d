"""Telling one state of the code from another."""

import functools
import hashlib
from pathlib import Path


@functools.cache
def source_hash(folder: Path) -> str:
    """Of a package's Python and CUDA files, whatever their line ends."""
    paths = [path for path in sorted(folder.rglob("*")) if path.suffix in (".py", ".cu")]
    text = b"".join(path.read_bytes().replace(b"\r", b"") for path in paths)
    return hashlib.sha256(text).hexdigest()
