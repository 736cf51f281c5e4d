"""Time spent compiling, which is no part of what a point costs."""

from __future__ import annotations

import contextlib
import threading
import time
from collections.abc import Iterator

_thread = threading.local()


def working_time() -> float:
    """A clock in seconds that stands still while this thread compiles or loads a kernel."""
    return time.perf_counter() - getattr(_thread, "compiling", 0.0)


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    started = time.perf_counter()
    try:
        yield
    finally:
        _thread.compiling = getattr(_thread, "compiling", 0.0) + time.perf_counter() - started
