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
from ilcsweep._spec.grid import Values

Tiles = Iterator[tuple[int, Values]]
Bundle = list[tuple[int, Values]]
Receiver = Callable[[Report], None]

_CENSUS_SECONDS = 1.0
#: An adaptive cluster is shown work for this many threads, or this many times those that it has.
_FIRST_REQUEST, _GROWTH = 64, 4
_MOST_IN_FLIGHT = 5000
#: A task costs the scheduler some 10 ms. It lasts this long for each thread that is to be fed.
_TASK_SECONDS_A_THREAD = 0.03
_TASKS_A_THREAD = 4  # of the work that is left, so that all finish together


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


def _bundle_size(threads: int, tiles_left: int, tile_seconds: float) -> int:
    """How many tiles make one task."""
    wanted = int(threads * _TASK_SECONDS_A_THREAD / tile_seconds)
    return max(min(wanted, tiles_left // (_TASKS_A_THREAD * max(threads, 1))), 1)


def _window(threads: int, tasks_left: float, task_seconds: float) -> int:
    """How many tasks to keep in flight.

    An adaptive cluster asks for as many threads as would finish the tasks that it can see within
    its target duration. So where the work left calls for more threads, it is shown more.
    """
    busy = 2 * threads + 8
    target = parse_timedelta(dask.config.get("distributed.adaptive.target-duration"))
    if tasks_left * task_seconds <= target * max(threads, 1):
        return busy
    wanted = max(_GROWTH * threads, _FIRST_REQUEST)
    return max(busy, min(math.ceil(wanted * target / task_seconds), _MOST_IN_FLIGHT))


class _Flight:
    """The tasks that are on a cluster, each a bundle of tiles.

    A worker dies of a task that it cannot unpickle, before it can be named. So a task holds only
    the standard library's functions, and finds ours by name once it runs.
    """

    def __init__(self, client: Any, job: Job) -> None:
        self.client = client
        # A task rather than scattered data, so that it outlives any worker that holds it.
        self.job = client.submit(bytes, pickle.dumps(job), pure=False)
        self.tasks: dict[Any, Bundle] = {}
        self.landed: SimpleQueue[Any] = SimpleQueue()

    def submit(self, bundles: list[Bundle]) -> None:
        if not bundles:
            return
        function = Task(None, pkgutil.resolve_name, f"{__name__}:{_run_pickled.__name__}")
        # Pickled here, since Dask would look for tasks in every part of every tile.
        columns = (
            [function] * len(bundles),
            [self.job] * len(bundles),
            [*map(pickle.dumps, bundles)],
        )
        futures = self.client.map(operator.call, *columns, key="tile", pure=False)
        for future, bundle in zip(futures, bundles, strict=True):
            self.tasks[future] = bundle
            future.add_done_callback(self.landed.put)

    def release(self) -> None:
        """Not `cancel`, whose cost to the scheduler grows with the square of the tiles."""
        with contextlib.suppress(Exception):  # the scheduler may be what was lost
            for future in (*self.tasks, self.job):
                future.release()


def run_on_cluster(
    job: Job, tiles: Tiles, receive: Receiver, roster: Roster, count: int, tile_seconds: float
) -> None:
    """Run `count` tiles, guessed to take `tile_seconds` each until some have been timed."""
    flight, losses = _Flight(roster.client, job), Counter[int]()
    threads, counted, waiting = 0, -math.inf, False
    try:
        while count:
            if time.monotonic() > counted + _CENSUS_SECONDS:
                threads, counted = _census(roster), time.monotonic()
                if not threads and not waiting:
                    print("waiting for workers to join the scheduler", file=sys.stderr)
                waiting = not threads
            # With no store, a task's maps wait in its worker's memory.
            size = _bundle_size(threads, count, tile_seconds) if job.location else 1
            window = _window(threads, count / size, tile_seconds * size)
            room = window - len(flight.tasks)
            if room >= window / 4:  # a batch costs the scheduler less than its tasks one by one
                bundles = (list(itertools.islice(tiles, size)) for _ in range(room))
                flight.submit(list(itertools.takewhile(bool, bundles)))
            try:
                future = flight.landed.get(timeout=_CENSUS_SECONDS / 2)
            except Empty:
                continue
            bundle = flight.tasks.pop(future)
            try:
                reports = pickle.loads(future.result())
            except Exception as error:  # its workers died, or it was cancelled
                _census(roster)
                losses.update(index for index, _ in bundle)
                flight.submit([[tile] for tile in bundle if losses[tile[0]] < ATTEMPTS])
                failure = f"{type(error).__name__}: {error}"
                reports = [Report(i, failure=failure) for i, _ in bundle if losses[i] >= ATTEMPTS]
            for report in reports:
                if report.seconds:
                    tile_seconds += (report.seconds - tile_seconds) / 4
                count -= 1
                receive(report)
    finally:
        flight.release()


def _run_pickled(job: bytes, bundle: bytes) -> bytes:
    return pickle.dumps([run_tile(_unpickled(job), *tile) for tile in pickle.loads(bundle)])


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
