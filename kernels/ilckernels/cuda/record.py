"""A record of the launches on a GPU, for those who measure it."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import NamedTuple


class Launch(NamedTuple):
    """A kernel's name, its threads, their usual arithmetic in all, and the time on the device."""

    kernel: str
    threads: int
    operations: float
    seconds: float


_records: list[list[Launch]] = []


@contextlib.contextmanager
def recording() -> Iterator[list[Launch]]:
    """Give a list that collects the launches of all threads within this context."""
    _records.append(launches := list[Launch]())
    try:
        yield launches
    finally:
        _records.pop()


def note(launch: Launch) -> None:
    for launches in _records:
        launches.append(launch)
