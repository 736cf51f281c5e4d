"""Connecting to a cluster, or starting one on this machine."""

from __future__ import annotations

import asyncio
import contextlib
import json
import logging
import os
import signal
import sys
import time
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ilcsweep._common.errors import SweepError
from ilcsweep._common.process import take_over


def address_in(path: str, seconds: float) -> str:
    """Read the scheduler's address from the file that `dask scheduler --scheduler-file` writes.

    The scheduler may be just starting.
    """
    deadline = time.monotonic() + seconds
    while True:
        try:
            return str(json.loads(Path(path).read_text("utf-8"))["address"])
        except (OSError, ValueError, KeyError, TypeError) as error:
            if time.monotonic() > deadline:
                fault = error.strerror if isinstance(error, OSError) else "it has no address"
                raise SweepError(
                    f"{path} names no scheduler: {fault}. Start one with "
                    f"`dask scheduler --scheduler-file {path}`."
                ) from None
        time.sleep(0.2)


@contextlib.contextmanager
def connect(address: str) -> Iterator[Any]:
    from distributed import Client

    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SweepError(
            f"no scheduler answers at {address} ({error}). Start one, or check the address."
        ) from None
    with client:
        yield client


@contextlib.contextmanager
def _without_main() -> Iterator[None]:
    """Keep new processes from running the caller's script again, which may have no main guard."""
    main, sys.modules["__main__"] = sys.modules["__main__"], types.ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


@contextlib.contextmanager
def _deaf_children() -> Iterator[None]:
    """Block SIGINT within this context.

    Processes started from here inherit a blocked SIGINT: Ctrl-C is for us alone to handle.
    """
    if os.name != "posix":
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # it would unblock the signal
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextlib.contextmanager
def local_cluster(workers: int) -> Iterator[Any]:
    """Start one process for each worker, listening on loopback only."""
    import dask
    from distributed import Client, LocalCluster

    settings = {
        "distributed.worker.profile.enabled": False,
        "distributed.scheduler.worker-ttl": None,  # LAPACK can hold the GIL for minutes
        "distributed.admin.tick.limit": "1 day",
    }
    with contextlib.ExitStack() as stack:
        stack.enter_context(dask.config.set(settings))
        stack.enter_context(_without_main())
        with _deaf_children():
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                memory_limit=0,  # the plan has checked that the tiles fit
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                worker_dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
            )
            stack.callback(_stop, cluster)
        client = stack.enter_context(Client(cluster, set_as_default=False))
        client.run(take_over)
        yield client


def _stop(cluster: Any) -> None:
    """Stop a local cluster at once.

    Workers hold nothing that is not in the store, so they need not finish what they began.
    """

    async def kill() -> None:
        await asyncio.gather(*(nanny.close(timeout=1) for nanny in cluster.workers.values()))

    with contextlib.suppress(Exception):
        cluster.sync(kill, callback_timeout=5)
    cluster.close()
