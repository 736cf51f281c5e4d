"""Waiting for storage that has stopped answering."""

from __future__ import annotations

import errno
import random
import re
import socket
import time
from collections.abc import Callable
from typing import TypeVar

from ilcsweep._common.errors import Unreachable, in_seconds

#: For how many seconds a store that has answered is tried again; and the pauses between tries.
PATIENCE = 600.0
#: The seconds before the second try. Each later pause is twice as long.
_FIRST_PAUSE = 0.25
_LONGEST_PAUSE = 8.0
#: What a network file system raises.
_AWAY = {"EBUSY", "EREMOTEIO", "ESTALE", "ENOTCONN", "EHOSTDOWN", "EHOSTUNREACH", "ENETUNREACH"}
#: The HTTP replies of a server, or a gateway, that is busy or away.
_TRY_AGAIN = (408, 429, 500, 502, 503, 504)
#: Each library of remote storage has exceptions of its own.
_BY_NAME = re.compile("Connect|Timeout|Disconnect|Payload")

T = TypeVar("T")


def _http_status(error: BaseException) -> object:
    """Return the status of the reply behind an error of botocore, aiohttp or gcsfs, if any."""
    if isinstance(response := getattr(error, "response", None), dict):
        return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    return getattr(error, "status", None) or getattr(error, "code", None)


def is_outage(error: BaseException | None) -> bool:
    """Say whether waiting may help, by the error or by what caused it."""
    if error is None:
        return False
    number = errno.errorcode.get(error.errno or 0) if isinstance(error, OSError) else None
    is_network = isinstance(error, socket.gaierror | Unreachable) or number in _AWAY
    is_network |= _http_status(error) in _TRY_AGAIN
    return is_network or bool(_BY_NAME.search(type(error).__name__)) or is_outage(error.__cause__)


def patiently(action: Callable[[], T], place: str, seconds: float) -> T:
    """Do something, and try again through an outage.

    The pauses grow, and differ between workers, so that they do not all return at once.
    """
    deadline, pause = time.monotonic() + seconds, _FIRST_PAUSE
    while True:
        try:
            return action()
        except Exception as error:
            if isinstance(error, Unreachable) or not is_outage(error):
                raise
            if time.monotonic() >= deadline:
                verb = (
                    f"has not answered for {in_seconds(seconds)}" if seconds else "does not answer"
                )
                raise Unreachable(f"{place} {verb}: {str(error).rstrip('.')}.") from None
        time.sleep(pause * random.uniform(0.5, 1))
        pause = min(2 * pause, _LONGEST_PAUSE)
