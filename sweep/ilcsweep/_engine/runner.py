"""A run from start to end: check, claim the store, compute the missing tiles, finish."""

from __future__ import annotations

import contextlib
import functools
import itertools
import multiprocessing
import os
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
import zarr
from zarr.core.buffer import default_buffer_prototype

from ilckernels import clock
from ilckernels.arrays import Array
from ilcsweep._common.errors import RunError, SweepError, SweepWarning, Unreachable, counted
from ilcsweep._common.host import cores, memory_limit
from ilcsweep._engine import clusters, plan, pools
from ilcsweep._engine.backends import resolve
from ilcsweep._engine.members import Roster
from ilcsweep._engine.progress import Progress, alert
from ilcsweep._engine.setup import Options, Setup, set_up
from ilcsweep._engine.worker import ATTEMPTS, Destination, Job, Report, one_thread
from ilcsweep._input.sweep import Sweep
from ilcsweep._problem.evaluate import evaluate
from ilcsweep._problem.expressions.grid import Points
from ilcsweep._store import corrections, lifecycle, lock
from ilcsweep._store.layout import skeleton
from ilcsweep._store.ledger import Ledger, Tally
from ilcsweep._store.location import Location
from ilcsweep._store.tiling import Batching

#: Seconds that processes must save over threads, since they take about that long to start.
_WORTH_PROCESSES = 6.0
#: From this many seconds of work, the kernels are compiled here before any worker starts.
_WORTH_COMPILING_FIRST = 60.0
#: That is done only if a tile takes less than this many seconds.
_QUICK_TILE = 10.0
#: After this many failures in a row the cause is not the tiles.
_HOPELESS = 25


def run_to_store(sweep: Sweep, location: Location, options: Options) -> int:
    """Fill the store. Returns the number of points that this run computed."""
    location.require_writable()
    if location in options.reuse:
        raise SweepError(
            f"{location} is both the store to write and one to reuse. Write to a new store: the "
            "earlier one is only read."
        )
    sweep.requiring_analyses()
    if options.is_local:
        resolve(options.backend)
    existing = lifecycle.inspect(location, sweep, options.overwrite)
    location = location.patient()
    ledger = Ledger(location)
    if not options.overwrite and (faults := corrections.faults(location, existing, sweep)):
        message = f"{location} is from an earlier release, which {' and '.join(faults)}."
        warnings.warn(f"{message} Its tiles are computed again.", SweepWarning, stacklevel=3)
    elif existing and not options.overwrite and ledger.totals() is not None:
        lifecycle.vouch_for(location, lifecycle.redeclare(location, existing, sweep))
        return 0
    setup = set_up(sweep, location, existing, options)
    if shortage := plan.disk_shortage(location, setup.disk_bytes):
        raise SweepError(shortage)
    try:
        if location.is_local:
            os.makedirs(location.url, exist_ok=True)
    except OSError as error:
        raise SweepError(f"{location} cannot be made: {error.strerror}. Choose another.") from None
    try:
        with lock.locked(location) as held, contextlib.ExitStack() as stack:
            # Until the lock was ours, another run could change what is there.
            existing = lifecycle.inspect(location, sweep, options.overwrite)
            # Old and new values must not mix.
            replacing = bool(
                existing and (options.overwrite or corrections.faults(location, existing, sweep))
            )
            others = lock.other_runs(location, held) if existing else []
            if replacing and others:
                raise SweepError(
                    f"{location} is in use by a run on {others[0]}, so it is not replaced. "
                    "If that run was killed, try again in half a minute."
                )
            if not replacing:
                header = lifecycle.establish(location, sweep, setup.tiling, setup.backend, existing)
                header = lifecycle.redeclare(location, header, sweep)
            lease = stack.enter_context(lock.leased(location, alert))
            if options.client is not None:
                Roster(options.client, options.backend, location, lease).survey()
            if existing and replacing:
                lifecycle.empty(location, existing)
                header = lifecycle.establish(
                    location, sweep, setup.tiling, setup.backend, None, True
                )
            if header.tiling != setup.tiling:  # another run made the store meanwhile
                setup = replace(setup, batching=plan.batch_tiles(sweep, header.tiling))
            done, totals = (set(), Counter()) if replacing else ledger.finished()
            ledger.set_sweep_file(sweep.file)
            before = totals["points"]
            destination = Destination(location, header, lease)
            job = Job(sweep.problem, options.backend, setup.batching, destination, setup.reused)
            _run_tiles(sweep, job, setup, options, done, totals, lambda report: None)
            lifecycle.finish(location, header, totals)
            return totals["points"] - before
    except Unreachable as error:
        raise Unreachable(f"{error} {resuming(options)}") from None
    except (PermissionError, FileNotFoundError) as error:
        raise SweepError(f"{location} cannot be written: {error}. Choose another.") from None
    except OSError as error:
        raise RunError(f"writing to {location} failed: {error}. {resuming(options)}") from None


def _fill(sweep: Sweep, setup: Setup, options: Options, arrays: Any) -> Tally:
    """Compute the maps into some arrays, by name, and return the tally."""

    def keep(report: Report) -> None:
        for tile, maps in zip(report.task, report.maps, strict=True):
            for name in sweep.variables:
                arrays[name][setup.tiling.box(tile)] = maps.pop(name)

    totals = Counter[str]()
    job = Job(sweep.problem, options.backend, setup.batching, None, setup.reused)
    _run_tiles(sweep, job, setup, options, set(), totals, keep)
    return totals


def run_in_memory(sweep: Sweep, options: Options) -> tuple[Any, Tally]:
    """Compute the maps into a Zarr store in memory. Returns the store and the tally."""
    setup = set_up(sweep.requiring_analyses(), None, None, options, in_memory=True)
    buffer = default_buffer_prototype().buffer
    files = skeleton(sweep, setup.tiling, setup.backend)
    store = zarr.storage.MemoryStore(
        {name: buffer.from_bytes(data) for name, data in files.items()}
    )
    return store, _fill(sweep, setup, options, zarr.open_group(store))


def compute(sweep: Sweep, options: Options) -> tuple[dict[str, Array], Tally]:
    """Compute the maps into plain arrays, which spares the tenth of a second that a store takes."""
    setup = set_up(sweep, None, None, options, in_memory=True)
    sizes = {name: len(coordinate.values) for name, coordinate in sweep.coordinates.items()}
    maps = {
        name: np.empty([sizes[dim] for dim in (*sweep.axes, *variable.dims)], variable.dtype)
        for name, variable in sweep.variables.items()
    }
    return maps, _fill(sweep, setup, options, maps)


def at_points(sweep: Sweep, points: Points) -> dict[str, Array]:
    """Evaluate a list of points within the ranges that were checked, on this machine's cores."""
    parts = np.array_split(np.arange(points.count), -(-points.count // plan.points_at_once(sweep)))

    def of_part(rows: Array) -> dict[str, Array]:
        with one_thread():
            return evaluate(sweep, points.take(rows)).values

    if len(parts) == 1:
        return of_part(parts[0])
    pool = ThreadPoolExecutor(cores())
    try:
        results = list(pool.map(of_part, parts))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    return {name: np.concatenate([part[name] for part in results]) for name in results[0]}


def maps_by_box(sweep: Sweep, seconds: float) -> Iterator[list[tuple[tuple[slice, ...], Report]]]:
    """Compute a sweep on this machine's cores, for a caller that may lose interest at any time.

    It is cut into boxes of about so many `seconds`. Each round gives every core one, and yields
    their places in the grid and their reports.
    """
    tiling = plan.batch_tiles(sweep, plan.tile_sweep(sweep, seconds), seconds).batches
    job = Job(sweep.problem, "cpu", Batching(tiling, (1,) * len(tiling.tile)))
    tasks = job.batching.tasks()
    while next_tasks := list(itertools.islice(tasks, cores())):
        reports: list[Report] = []
        pools.run_in_threads(job, iter(next_tasks), reports.append, len(next_tasks))
        for report in reports:
            if report.tally is None:
                raise report.fatal or RunError(report.failure)
        yield [(tiling.box(report.task[0]), report) for report in reports]


def resuming(options: Options) -> str:
    again = "the same command without --overwrite" if options.overwrite else "the same command"
    return f"The finished tiles are kept: run {again} again to go on."


def _run_tiles(
    sweep: Sweep, job: Job, setup: Setup, options: Options, done: set[int], totals: Tally,
    keep: Callable[[Report], None],
) -> None:  # fmt: skip
    batches, failures, in_a_row = job.batching.batches, list[Report](), 0
    warned = set[str]()
    progress = Progress(sweep.points, totals["points"], setup.workers, options.progress)
    for advice in plan.time_advice(sweep):
        progress.say(advice)

    def receive(report: Report) -> None:
        nonlocal in_a_row
        if report.fatal is not None:
            raise report.fatal
        in_a_row = in_a_row + 1 if report.tally is None else 0
        if report.tally is None:
            failures.append(report)
            if in_a_row == _HOPELESS:
                raise _failed(sweep, job, options, failures)
            return
        if report.warning and report.warning not in warned:
            warned.add(report.warning)
            warnings.warn(report.warning, SweepWarning, stacklevel=1)
        keep(report)
        totals.update(report.tally)
        progress.advance(report)

    tasks, count = job.batching.tasks(done), job.batching.count(done)
    task_seconds = plan.rough_seconds(sweep, batches)
    with contextlib.closing(progress), contextlib.ExitStack() as stack:
        client = options.client
        stack.enter_context(clock.telling(progress.say))
        if options.queue:
            jobs = setup.workers // options.queue.cores
            client = stack.enter_context(options.queue.client(jobs))
            progress.say(f"asked the queue for {counted(jobs, 'job')}")
        elif client is None and _needs_processes(job, setup, count * task_seconds):
            client = stack.enter_context(clusters.local_cluster(setup.workers))
        if client is None:
            with one_thread():  # a limit that the caller has set yields only to the caller's thread
                pools.run_in_threads(job, tasks, receive, setup.workers)
        else:
            if count * task_seconds > _WORTH_COMPILING_FIRST and not options.is_local:
                _compile_first(sweep, setup)
            require_room = functools.partial(plan.require_memory, sweep, batches, shared=True)
            location, lease = (job.store.location, job.store.lease) if job.store else (None, "")
            roster = Roster(client, job.backend, location, lease, require_room)
            census = pools.Census(roster, progress, options.max_wait)
            pools.run_on_cluster(job, tasks, receive, census, count, task_seconds)
    if failures:
        raise _failed(sweep, job, options, failures)


def _compile_first(sweep: Sweep, setup: Setup) -> None:
    """Compute a trial batch, which leaves its kernels in the cache for any workers that share
    it."""
    fits = plan.worker_bytes(sweep, setup.batching.batches) < memory_limit()
    if (
        fits
        and setup.backend == "cpu"
        and plan.rough_seconds(sweep, setup.batching.batches) < _QUICK_TILE
    ):
        with contextlib.suppress(Exception):  # of which the workers' own tiles will tell
            # On a thread, so that Ctrl-C still lets this one cancel the queue's jobs.
            ThreadPoolExecutor(1).submit(
                plan.trial_seconds, sweep, setup.batching.batches, "cpu"
            ).result()


def _needs_processes(job: Job, setup: Setup, seconds: float) -> bool:
    """Say whether worker processes can be used here, and would be faster than threads."""
    if job.store and job.store.location.url.startswith("memory://"):
        return False
    if multiprocessing.current_process().daemon:  # as in a Pool, whose members may start none
        return False
    # Up to a quarter of the work holds the GIL; and even a few threads lose a little to it.
    saved = seconds * max(0.25 - 1 / setup.workers, 0.1 / setup.workers)
    if setup.workers == 1 or job.backend == "cuda" or saved <= _WORTH_PROCESSES:
        return False
    try:
        return bool(pools.pickled(job))
    except SweepError:  # a user's function holds something that only threads can share
        return False


def _failed(sweep: Sweep, job: Job, options: Options, failures: list[Report]) -> RunError:
    failed = sum(len(report.task) for report in failures)
    lines = [f"{failed} of {len(job.batching.tiling):,} tiles failed {ATTEMPTS} times each:"]
    for report in failures[:5]:
        axes = job.axes_of(report.task)
        place = ", ".join(f"{name} = {axis[0]:g} to {axis[-1]:g}" for name, axis in axes.items())
        lines.append(f"  tile {report.task[0]} ({place}): {report.failure[:300]}")
    if job.store:
        lines.append(resuming(options))
    return RunError("\n".join(lines))
