"""Keeping two runs from harming each other.

A local store is locked by the operating system, which lets go when a run is killed. Object
storage has no such lock, so a run also renews a lease there. Two runs of one sweep write the same
bytes and may overlap; only --overwrite must wait for the other's lease to lapse.
"""

from __future__ import annotations

import contextlib
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from dataclasses import replace

from filelock import FileLock, Timeout

from ilcsweep._common.errors import SweepError, Unreachable, in_seconds
from ilcsweep._store.ledger import FOLDER, LOCK
from ilcsweep._store.location import Location

_LEASES = f"{FOLDER}/leases"
#: A run renews its lease this often.
_RENEW_SECONDS = 5.0
#: A lease that has not been renewed for this long is dead.
_LAPSE_SECONDS = 30.0


@contextlib.contextmanager
def locked(location: Location) -> Iterator[bool]:
    """Lock an existing local folder. Yields whether the system could."""
    with contextlib.ExitStack() as stack:
        held = location.is_local
        try:
            if held:
                stack.enter_context(FileLock(os.path.join(location.url, LOCK), blocking=False))
        except Timeout:
            raise SweepError(
                f"{location} is in use by another run. Wait for it, or choose another store."
            ) from None
        except (OSError, NotImplementedError):  # some network file systems have no locks
            held = False
        yield held


def other_runs(location: Location, held: bool) -> list[str]:
    """Return the hosts whose leases are live. Dead leases are removed."""
    hosts = []
    for name in location.names(_LEASES):
        lease = location.read_json(f"{_LEASES}/{name}") or {"time": 0, "host": ""}
        if time.time() - lease["time"] > _LAPSE_SECONDS or (
            held and lease["host"] == socket.gethostname()
        ):
            location.remove(f"{_LEASES}/{name}")
        else:
            hosts.append(lease["host"])
    return hosts


@contextlib.contextmanager
def leased(location: Location, say: Callable[[str], None] = lambda line: None) -> Iterator[str]:
    """Hold a lease. Yields its file's name, which a worker finds only in this very store. `say`
    hears when the store stops answering, and when it is back."""
    name, over = f"{_LEASES}/{uuid.uuid4().hex}", threading.Event()
    hasty = replace(location, patience=0)

    def renew(place: Location) -> None:
        place.write_json(name, {"time": time.time(), "host": socket.gethostname()})

    def keep() -> None:
        was_away = False
        while not over.wait(_RENEW_SECONDS):
            is_away = False
            try:
                renew(hasty)
            except Exception as error:  # of any other, the tiles' own writes will tell
                is_away = isinstance(error, Unreachable)
            if is_away != was_away and not over.is_set():
                waiting = f"does not answer; waiting for up to {in_seconds(location.patience)}"
                say(f"{location} {waiting if is_away else 'answers again'}")
            was_away = is_away

    renew(location)
    keeper = threading.Thread(target=keep, daemon=True)
    keeper.start()
    try:
        yield name
    finally:
        over.set()
        keeper.join(2)
        with contextlib.suppress(Exception):  # then it lapses
            hasty.remove(name)
