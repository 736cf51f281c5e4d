"""Where tiles run: Dask's threads in this process, or a distributed cluster."""

from __future__ import annotations

import asyncio
import contextlib
import functools
import itertools
import logging
import os
import signal
import sys
import time
import types
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from queue import Empty, SimpleQueue
from typing import Any

from ilcsweep._engine.worker import ATTEMPTS, Job, Report, build, run_tile
from ilcsweep._errors import RunError, SweepError
from ilcsweep._model.family import Values
from ilcsweep._process import take_over
from ilcsweep._store.location import Location

Tiles = Iterator[tuple[int, Values]]
Receiver = Callable[[Report], None]


def run_in_threads(job: Job, tiles: Tiles, receive: Receiver, workers: int) -> None:
    """The kernels release the GIL, so short runs need no processes, and no ports."""
    from dask.threaded import get

    def finished(key: str, report: Report, *rest: Any) -> None:
        receive(report)

    pool = ThreadPoolExecutor(workers)
    try:
        while some := list(itertools.islice(tiles, 64 * workers)):
            graph = {f"tile-{i}": (functools.partial(run_tile, job, i, axes),) for i, axes in some}
            get(graph, list(graph), pool=pool, callbacks=[(None, None, None, finished, None)])
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def run_on_cluster(job: Job, tiles: Tiles, receive: Receiver, client: Any) -> None:
    """Keep a few tiles in flight for each thread that the cluster has at the moment."""
    # A task rather than scattered data, so that it outlives any worker that holds it.
    shared = client.submit(_unwrap, functools.partial(_unwrap, job), pure=False)
    flying: dict[Any, tuple[int, Values]] = {}
    landed: SimpleQueue[Any] = SimpleQueue()
    losses, room, counted, waiting = Counter[int](), 0, 0.0, False

    def submit(index: int, axes: Values) -> None:
        future = client.submit(run_tile, shared, index, axes, pure=False)
        flying[future] = index, axes
        future.add_done_callback(landed.put)

    try:
        while True:
            if time.monotonic() > counted + 1:
                threads, counted = _threads(client), time.monotonic()
                room = 2 * threads + 8  # some even with no workers, so that a cluster scales up
                if not threads and not waiting:
                    print("waiting for workers to join the scheduler", file=sys.stderr)
                waiting = not threads
            for index, axes in itertools.islice(tiles, max(room - len(flying), 0)):
                submit(index, axes)
            if not flying:
                return
            with contextlib.suppress(Empty):
                future = landed.get(timeout=0.5)
                index, axes = flying.pop(future)
                try:
                    report = future.result()
                except Exception as error:  # its workers died, or it was cancelled
                    _threads(client)
                    losses[index] += 1
                    if losses[index] < ATTEMPTS:
                        submit(index, axes)
                        continue
                    report = Report(index, failure=f"{type(error).__name__}: {error}")
                receive(report)
    finally:
        with contextlib.suppress(Exception):  # the scheduler may be what was lost
            client.cancel([*flying, shared])


def _unwrap(value: Any) -> Any:
    """Dask takes dataclasses apart; wrapped in a function, a job travels whole."""
    return value() if callable(value) else value


def _threads(client: Any) -> int:
    with contextlib.suppress(Exception):
        if client.status == "running":
            return int(sum(client.nthreads().values()))
    raise RunError("the connection to the scheduler was lost.")


def members(client: Any) -> list[tuple[int, int | None]]:
    """Each worker's threads and memory limit."""

    def ask(dask_scheduler: Any) -> list[tuple[int, int | None]]:
        return [(one.nthreads, one.memory_limit) for one in dask_scheduler.workers.values()]

    return list(client.run_on_scheduler(ask))


def survey(client: Any, backend: str, location: Location | None = None, lease: str = "") -> bool:
    """Check every worker, naming any that cannot take part. Returns whether one has a GPU."""
    expected, place = build(), location and (location.url, location.is_local)

    def examine() -> tuple[str, str]:  # sent by value, so it runs where ilcsweep is missing
        try:
            from ilcsweep._engine import backends, worker
            from ilcsweep._store import location
        except ImportError as error:
            return f"cannot import ilcsweep ({error}). Install it there", ""
        try:
            reason = worker.objection(expected, place and location.Location(*place), lease)
            return reason, backends.resolve(backend)
        except Exception as error:
            return f"is not ready: {str(error).rstrip('.')}", ""

    answers = client.run(examine, on_error="ignore")
    if refusals := {worker: reason for worker, (reason, _) in answers.items() if reason}:
        worker, reason = min(refusals.items())
        more = f" Likewise {len(refusals) - 1} more of {len(answers)}." * (len(refusals) > 1)
        raise SweepError(f"worker {worker} {reason}.{more}")
    return any(name == "cuda" for _, name in answers.values())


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
    """Processes started from here inherit a blocked SIGINT: Ctrl-C is for us alone to handle."""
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
    """One process for each worker, listening on loopback only."""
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
    """Workers hold nothing that is not in the store, so they need not finish what they began."""

    async def kill() -> None:
        await asyncio.gather(*(nanny.close(timeout=1) for nanny in cluster.workers.values()))

    with contextlib.suppress(Exception):
        cluster.sync(kill, callback_timeout=5)
    cluster.close()
