"""Where tiles run: Dask's threads in this process, or a distributed cluster."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
import operator
import pickle
import pkgutil
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from queue import Empty, SimpleQueue
from typing import Any

import cloudpickle
import dask
from dask import task_spec
from dask.threaded import get
from dask.utils import parse_timedelta

from ilcsweep._common.errors import RunError, SweepError, counted, in_seconds
from ilcsweep._engine.members import Roster
from ilcsweep._engine.progress import Progress, alert
from ilcsweep._engine.queues import JobKeeper
from ilcsweep._engine.worker import ATTEMPTS, Job, Report, Task, run_task

#: Tasks that go to a cluster's worker together.
Bundle = list[Task]
Receiver = Callable[[Report], None]

_CENSUS_SECONDS = 1.0
#: The seconds before the first line about having no workers.
_FIRST_WORD = 10.0
#: The most seconds between two such lines.
_LONGEST_SILENCE = 1800.0
#: An adaptive cluster is first shown work for this many threads.
_FIRST_REQUEST = 64
#: Later it is shown work for this many times the threads that it has.
_GROWTH = 4
_MOST_IN_FLIGHT = 5000
#: A bundle costs the scheduler some 10 ms. It lasts this long for each thread that is to be fed.
_TASK_SECONDS_A_THREAD = 0.03
_TASKS_A_THREAD = 4  # of the work that is left, so that all finish together


def run_in_threads(job: Job, tasks: Iterator[Task], receive: Receiver, workers: int) -> None:
    """Run tasks on Dask's threads in this process.

    The kernels release the GIL, so short runs need no processes, and no ports.
    """

    def finished(key: str, report: Report, *rest: Any) -> None:
        receive(report)

    pool = ThreadPoolExecutor(workers)
    try:
        while next_tasks := list(itertools.islice(tasks, 64 * workers)):
            graph = {
                f"tile-{task[0]}": (functools.partial(run_task, job, task),) for task in next_tasks
            }
            get(graph, list(graph), pool=pool, callbacks=[(None, None, None, finished, None)])
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _bundle_size(threads: int, tasks_left: int, task_seconds: float) -> int:
    """Return the number of tasks in a bundle."""
    wanted = int(threads * _TASK_SECONDS_A_THREAD / task_seconds)
    return max(min(wanted, tasks_left // (_TASKS_A_THREAD * max(threads, 1))), 1)


def _window(threads: int, tasks_left: float, task_seconds: float) -> int:
    """Return the number of bundles to keep in flight.

    An adaptive cluster asks for as many threads as would finish the tasks that it can see within
    its target duration. So where the work left calls for more threads, it is shown more.
    """
    busy = 2 * threads + 8
    target = parse_timedelta(dask.config.get("distributed.adaptive.target-duration"))
    if tasks_left * task_seconds <= target * max(threads, 1):
        return busy
    wanted = max(_GROWTH * threads, _FIRST_REQUEST)
    return max(busy, min(math.ceil(wanted * target / task_seconds), _MOST_IN_FLIGHT))


def pickled(job: Job) -> bytes:
    """Pickle a job. A user's function goes by value, unless it can be imported."""
    try:
        return bytes(cloudpickle.dumps(job))
    except (pickle.PicklingError, TypeError) as error:
        raise SweepError(
            f"one of the analyses cannot be sent to other processes ({error}). Make that object "
            "inside the function, or run without a client."
        ) from None


class _Flight:
    """The bundles that are on a cluster, each of which is one of Dask's tasks.

    A worker dies of a task that it cannot unpickle, before it can be named. So a task holds only
    the standard library's functions, and finds ours by name once it runs. The job waits on the
    scheduler: as a task of its own it would hide the others from an adaptive cluster.
    """

    def __init__(self, client: Any, job: Job) -> None:
        self.client, self.key = client, f"ilcsweep-{uuid.uuid4().hex}"
        client.set_metadata(self.key, pickled(job))
        self.tasks: dict[Any, Bundle] = {}
        self.landed: SimpleQueue[Any] = SimpleQueue()

    def submit(self, bundles: list[Bundle]) -> None:
        if not bundles:
            return
        function = task_spec.Task(None, pkgutil.resolve_name, f"{__name__}:{_run_pickled.__name__}")
        columns = (
            [function] * len(bundles),
            [self.key] * len(bundles),
            [*map(pickle.dumps, bundles)],
        )
        futures = self.client.map(operator.call, *columns, key="tile", pure=False)
        for future, bundle in zip(futures, bundles, strict=True):
            self.tasks[future] = bundle
            future.add_done_callback(self.landed.put)

    def release(self) -> None:
        """Give up the bundles that are still out.

        The cost of `cancel` to the scheduler would grow with the square of their number.
        """
        with contextlib.suppress(Exception):  # the scheduler may be what was lost
            for future in self.tasks:
                future.release()
            self.client.set_metadata(self.key, None)


class Census:
    """Counts the cluster's workers, checks those that join, and says when there are none."""

    def __init__(self, roster: Roster, progress: Progress, max_wait: float | None) -> None:
        self.roster, self.progress, self.max_wait = roster, progress, max_wait
        self.keeper, self.threads = JobKeeper(roster.client.cluster), 0
        self.taken_at, self.had_some_at, self.next_word = -math.inf, time.monotonic(), 0.0

    def take(self) -> None:
        client = self.roster.client
        try:
            present = client.nthreads() if client.status == "running" else None
        except Exception:
            present = None
        if present is None:
            raise RunError("the connection to the scheduler was lost.")
        self.roster.admit(present)
        fit = [
            threads for address, threads in present.items() if address not in self.roster.set_aside
        ]
        self.threads, self.progress.workers, self.taken_at = sum(fit), len(fit), time.monotonic()
        if lost := self.keeper.replace_lost():
            alert(f"{counted(lost, 'job')} ended; asking the queue for as many")
        if fit:
            self.had_some_at, self.next_word = self.taken_at, 0.0
            return
        waited = self.taken_at - self.had_some_at
        if self.max_wait is not None and waited > self.max_wait:
            raise RunError(
                f"there have been no workers for {in_seconds(self.max_wait)}, the longest wait "
                "allowed. The finished tiles are kept."
            )
        if waited >= self.next_word:
            so_far = f"; there have been none for {in_seconds(round(waited))}"
            alert(f"waiting for workers to join{so_far * bool(self.next_word)}")
            self.next_word = waited + min(max(waited, _FIRST_WORD), _LONGEST_SILENCE)


def _result(future: Any, census: Census) -> bytes:
    """Wait for a bundle's result.

    One that was lost with its worker waits for another, so the census must go on meanwhile.
    """
    seconds = 2 * _CENSUS_SECONDS
    while True:
        try:
            return bytes(future.result(timeout=seconds))
        except TimeoutError:
            if future.status == "error":  # the task's own
                raise
        census.take()
        if future.done():  # it is there, and only slow to come
            seconds *= 2


def run_on_cluster(
    job: Job,
    tasks: Iterator[Task],
    receive: Receiver,
    census: Census,
    count: int,
    task_seconds: float,
) -> None:
    """Run `count` tasks, guessed to take `task_seconds` each until some have been timed."""
    flight, losses = _Flight(census.roster.client, job), Counter[Task]()
    try:
        while count:
            if time.monotonic() > census.taken_at + _CENSUS_SECONDS:
                census.take()
            threads = census.threads
            # With no store, a task's maps wait in its worker's memory.
            size = _bundle_size(threads, count, task_seconds) if job.store else 1
            window = _window(threads, count / size, task_seconds * size)
            room = window - len(flight.tasks)
            if room >= window / 4:  # a batch costs the scheduler less than its tasks one by one
                bundles = (list(itertools.islice(tasks, size)) for _ in range(room))
                flight.submit(list(itertools.takewhile(bool, bundles)))
            try:
                future = flight.landed.get(timeout=_CENSUS_SECONDS / 2)
            except Empty:
                continue
            bundle = flight.tasks.pop(future)
            try:
                reports = pickle.loads(_result(future, census))
            except Exception as error:  # its workers died or were unfit, or it was cancelled
                census.take()
                losses.update(bundle)
                flight.submit([[task] for task in bundle if losses[task] < ATTEMPTS])
                failure = f"{type(error).__name__}: {error}"
                reports = [
                    Report(task, failure=failure) for task in bundle if losses[task] >= ATTEMPTS
                ]
            for report in reports:
                if report.seconds:
                    task_seconds += (report.seconds - task_seconds) / 4
                count -= 1
                receive(report)
    finally:
        flight.release()
        census.roster.release()


@functools.lru_cache(2)
def _fetched(key: str) -> Job:
    from distributed import get_worker
    from distributed.utils import sync

    here = get_worker()
    return pickle.loads(sync(here.loop, here.scheduler.get_metadata, keys=[key]))


def _run_pickled(key: str, bundle: bytes) -> bytes:
    return pickle.dumps([run_task(_fetched(key), task) for task in pickle.loads(bundle)])
