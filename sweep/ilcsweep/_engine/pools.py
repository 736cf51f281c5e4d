"""Where tiles run: Dask's threads in this process, or a distributed cluster."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
import operator
import pickle
import pkgutil
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from queue import Empty, SimpleQueue
from typing import Any

import dask
from dask.task_spec import Task
from dask.threaded import get
from dask.utils import parse_timedelta

from ilcsweep._engine.members import Roster
from ilcsweep._engine.worker import ATTEMPTS, Job, Report, run_tile
from ilcsweep._errors import RunError
from ilcsweep._model.grid import Values

Tiles = Iterator[tuple[int, Values]]
Receiver = Callable[[Report], None]

_CENSUS_SECONDS = 1.0
#: An adaptive cluster is shown work for this many threads, or this many times those that it has.
_FIRST_REQUEST, _GROWTH = 64, 4
_MOST_IN_FLIGHT = 5000


def run_in_threads(job: Job, tiles: Tiles, receive: Receiver, workers: int) -> None:
    """The kernels release the GIL, so short runs need no processes, and no ports."""

    def finished(key: str, report: Report, *rest: Any) -> None:
        receive(report)

    pool = ThreadPoolExecutor(workers)
    try:
        while some := list(itertools.islice(tiles, 64 * workers)):
            graph = {f"tile-{i}": (functools.partial(run_tile, job, i, axes),) for i, axes in some}
            get(graph, list(graph), pool=pool, callbacks=[(None, None, None, finished, None)])
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _window(threads: int, tiles_left: int, tile_seconds: float) -> int:
    """How many tiles to keep in flight.

    An adaptive cluster asks for as many threads as would finish the tasks that it can see within
    its target duration. So where the work left calls for more threads, it is shown more.
    """
    busy = 2 * threads + 8
    target = parse_timedelta(dask.config.get("distributed.adaptive.target-duration"))
    if tiles_left * tile_seconds <= target * max(threads, 1):
        return busy
    wanted = max(_GROWTH * threads, _FIRST_REQUEST)
    return max(busy, min(math.ceil(wanted * target / tile_seconds), _MOST_IN_FLIGHT))


class _Flight:
    """The tiles that are on a cluster.

    A worker dies of a task that it cannot unpickle, before it can be named. So a task holds only
    the standard library's functions, and finds ours by name once it runs.
    """

    def __init__(self, client: Any, job: Job) -> None:
        self.client = client
        # A task rather than scattered data, so that it outlives any worker that holds it.
        self.job = client.submit(bytes, pickle.dumps(job), pure=False)
        self.tiles: dict[Any, tuple[int, Values]] = {}
        self.landed: SimpleQueue[Any] = SimpleQueue()

    def submit(self, tiles: list[tuple[int, Values]]) -> None:
        if not tiles:
            return
        function = Task(None, pkgutil.resolve_name, f"{__name__}:{_run_pickled.__name__}")
        columns = [function] * len(tiles), [self.job] * len(tiles), *zip(*tiles, strict=True)
        futures = self.client.map(operator.call, *columns, key="tile", pure=False)
        for future, tile in zip(futures, tiles, strict=True):
            self.tiles[future] = tile
            future.add_done_callback(self.landed.put)

    def release(self) -> None:
        """Not `cancel`, whose cost to the scheduler grows with the square of the tiles."""
        with contextlib.suppress(Exception):  # the scheduler may be what was lost
            for future in (*self.tiles, self.job):
                future.release()


def run_on_cluster(
    job: Job, tiles: Tiles, receive: Receiver, roster: Roster, count: int, tile_seconds: float
) -> None:
    """Run `count` tiles, guessed to take `tile_seconds` each until some have been timed."""
    flight, losses = _Flight(roster.client, job), Counter[int]()
    window, counted, waiting = 0, -math.inf, False
    try:
        while count:
            if time.monotonic() > counted + _CENSUS_SECONDS:
                threads, counted = _census(roster), time.monotonic()
                window = _window(threads, count, tile_seconds)
                if not threads and not waiting:
                    print("waiting for workers to join the scheduler", file=sys.stderr)
                waiting = not threads
            room = window - len(flight.tiles)
            if room >= window / 4:  # a batch costs the scheduler less than its tiles one by one
                flight.submit(list(itertools.islice(tiles, room)))
            try:
                future = flight.landed.get(timeout=_CENSUS_SECONDS / 2)
            except Empty:
                continue
            index, axes = flight.tiles.pop(future)
            try:
                report = future.result()
            except Exception as error:  # its workers died, or it was cancelled
                _census(roster)
                losses[index] += 1
                if losses[index] < ATTEMPTS:
                    flight.submit([(index, axes)])
                    continue
                report = Report(index, failure=f"{type(error).__name__}: {error}")
            if report.seconds:
                tile_seconds += (report.seconds - tile_seconds) / 4
            count -= 1
            receive(report)
    finally:
        flight.release()


def _run_pickled(job: bytes, index: int, axes: Values) -> Report:
    return run_tile(_unpickled(job), index, axes)


_unpickled = functools.lru_cache(2)(pickle.loads)


def _census(roster: Roster) -> int:
    """Check any worker that has joined, and count the cluster's threads."""
    try:
        threads = roster.client.nthreads() if roster.client.status == "running" else None
    except Exception:
        threads = None
    if threads is None:
        raise RunError("the connection to the scheduler was lost.")
    roster.admit(threads)
    return int(sum(threads.values()))
