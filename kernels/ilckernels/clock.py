"""Time spent compiling, which is no part of what a point costs, and telling the user of it."""

from __future__ import annotations

import contextlib
import threading
import time
from collections.abc import Callable, Iterator

_QUIET_SECONDS = 3.0  # between two lines about compiling

_thread = threading.local()


def working_time() -> float:
    """Return the time in seconds, not counting what this thread spent compiling or loading
    kernels."""
    return time.perf_counter() - getattr(_thread, "compiling", 0.0)


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    started, before = time.perf_counter(), getattr(_thread, "compiling", 0.0)
    try:
        yield
    finally:
        _thread.compiling = before + time.perf_counter() - started


class _Listener:
    def __init__(self, say: Callable[[str], None]) -> None:
        self.say, self.count, self.said_at = say, 0, 0.0

    def hear(self, is_kept: bool) -> None:
        self.count += 1
        if self.count > 1 and time.monotonic() < self.said_at + _QUIET_SECONDS:
            return
        self.said_at = time.monotonic()
        if self.count > 1:
            self.say(f"compiling kernel {self.count}")
        elif is_kept:
            self.say("compiling kernels that are new here; later runs will find them in the cache")
        else:
            self.say("compiling kernels. To keep them, set NUMBA_CACHE_DIR to a writable folder")


_listeners: list[_Listener] = []


@contextlib.contextmanager
def telling(say: Callable[[str], None]) -> Iterator[None]:
    """Within this context, tell `say` now and then about kernels that are not in the cache."""
    _listeners.append(listener := _Listener(say))
    try:
        yield
    finally:
        _listeners.remove(listener)


def announce_compile(is_kept: bool) -> None:
    for listener in _listeners[-1:]:
        listener.hear(is_kept)


def announce(line: str) -> None:
    """Tell the user of any other long wait."""
    for listener in _listeners[-1:]:
        listener.say(line)
