"""Compiled kernels on disk, and anything else that is slow to make again.

A file is named by a hash of all that went into it, so it can never be stale, and every version of
the package can share the folder. The files that were used longest ago make room for new ones.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path

MOST_BYTES = 100_000_000
_SUFFIX = ".kernel"
_LOCK_SUFFIX = ".lock"
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("NUMBA_CACHE_DIR") or home, "ilcsweep")


def _path_of(recipe: str) -> Path:
    return folder() / (hashlib.sha256(recipe.encode()).hexdigest()[:32] + _SUFFIX)


def _make_room(place: Path) -> None:
    files = sorted((path.stat().st_mtime, path) for path in place.glob(f"*{_SUFFIX}"))
    total = 0
    for _, path in reversed(files):
        total += path.stat().st_size
        if total > MOST_BYTES:
            path.unlink()
            path.with_suffix(_LOCK_SUFFIX).unlink(missing_ok=True)


@contextlib.contextmanager
def _compiling_alone(path: Path) -> Iterator[None]:
    """Let only one of the processes that need a kernel compile it. Without locks, each does."""
    from filelock import FileLock  # which only a run that compiles needs

    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, NotImplementedError):
            stack.enter_context(FileLock(path.with_suffix(_LOCK_SUFFIX)))
        yield


@contextlib.contextmanager
def one_at_a_time(recipe: str) -> Iterator[bool]:
    """Hold the lock for a kernel that another library keeps, and say whether it is new here."""
    path = _path_of(recipe)
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
    with _compiling_alone(path):
        yield not path.exists()
        with contextlib.suppress(OSError):
            path.touch()


def _checked(stored: bytes) -> bytes | None:
    checksum, data = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    return data if hashlib.sha256(data).digest() == checksum else None


def kept(recipe: str, make: Callable[[bool], bytes]) -> bytes:
    """Return what `make` gives, or gave before for the same recipe.

    It is told whether that is kept.
    """
    path = _path_of(recipe)
    data = None
    with contextlib.suppress(OSError):  # the folder cannot be written, or the disk is full
        if path.exists() and (data := _checked(path.read_bytes())):
            path.touch()
            return data
        path.parent.mkdir(parents=True, exist_ok=True)
        with _compiling_alone(path), path.open("a+b") as file:
            if not (data := _checked(path.read_bytes())):
                data = make(True)
                file.truncate(0)
                file.write(hashlib.sha256(data).digest() + data)
        _make_room(path.parent)
    return data or make(False)
