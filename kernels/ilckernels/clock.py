"""Time spent compiling, which is no part of what a point costs."""

from __future__ import annotations

import contextlib
import threading
import time
from collections.abc import Callable, Iterator

COMPILING = "compiling for this kind of loop, which takes some seconds, once"
_thread = threading.local()
_listeners: list[Callable[[], None]] = []


def working_time() -> float:
    """A clock in seconds that stands still while this thread compiles or loads a kernel."""
    return time.perf_counter() - getattr(_thread, "compiling", 0.0)


@contextlib.contextmanager
def on_first_compile(listener: Callable[[], None]) -> Iterator[None]:
    """Meanwhile, call `listener` when a kernel is first found not to be in the cache."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.clear()


def announce_compile() -> None:
    with contextlib.suppress(IndexError):
        _listeners.pop()()
        _listeners.clear()


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    started = time.perf_counter()
    try:
        yield
    finally:
        _thread.compiling = getattr(_thread, "compiling", 0.0) + time.perf_counter() - started
