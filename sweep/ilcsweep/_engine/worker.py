"""What a worker does with one batch of tiles."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import threading
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numcodecs.blosc
from threadpoolctl import ThreadpoolController

import ilckernels
from ilckernels.arrays import Array
from ilckernels.clock import working_time
from ilcsweep._common.errors import RunError, SweepError
from ilcsweep._engine.backends import rule_for
from ilcsweep._engine.reuse import evaluate_with
from ilcsweep._problem.evaluate import counts_of, evaluate
from ilcsweep._problem.expressions.grid import Values
from ilcsweep._problem.problem import Problem
from ilcsweep._store import chunks
from ilcsweep._store.earlier import EarlierStore
from ilcsweep._store.layout import Header
from ilcsweep._store.ledger import Ledger, Tally
from ilcsweep._store.location import Location
from ilcsweep._store.tiling import Batching
from ilcsweep._version import __version__

ATTEMPTS = 3
_PAUSE = 0.2  # seconds before a second attempt


@functools.cache
def build() -> str:
    """Return the version, and a hash of the sources: two checkouts may share a version."""
    folders = Path(__file__).parents[1], Path(ilckernels.__file__).parent
    paths = (path for folder in folders for path in sorted(folder.rglob("*")))
    text = b"".join(path.read_bytes() for path in paths if path.suffix in (".py", ".cu", ".ll"))
    code = hashlib.sha256(text.replace(b"\r", b"")).hexdigest()[:8]  # whatever the line ends
    return f"{__version__} (sources {code})"


#: The tiles of one batch that are still to be computed.
Task = tuple[int, ...]
Maps = dict[str, Array]


@dataclass(frozen=True)
class Destination:
    """The store that a run fills, and the lease by which a worker knows that it sees it."""

    location: Location
    header: Header
    lease: str


@dataclass(frozen=True)
class Job:
    """What all the tasks of a run have in common. With no `store`, maps go back to the caller."""

    problem: Problem
    backend: str
    batching: Batching
    store: Destination | None = None
    reuse: tuple[EarlierStore, ...] = ()
    build: str = field(default_factory=build)

    def axes_of(self, task: Task) -> Values:
        """Return the grid of a task's whole batch."""
        return self.batching.batches.part_of(self.problem.axes, self.batching.batch_of(task[0]))


@dataclass(frozen=True)
class Report:
    """The outcome of a task: its tally, or its own `failure`, or one that is `fatal` to the run."""

    task: Task
    tally: Tally | None = None
    #: The maps of each tile, if there is no store.
    maps: list[Maps] = field(default_factory=list)
    failure: str = ""
    fatal: Exception | None = None
    #: The time that it took, apart from compiling.
    seconds: float = 0
    seconds_compiling: float = 0
    warning: str = ""


class _OneThread:
    """Holds BLAS to one thread while any tile runs in this process, and no longer."""

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0
        self.controller: Any = None

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self.lock:
            if self.controller is None:
                numcodecs.blosc.use_threads = False
                self.controller = ThreadpoolController()
            # Every thread asks, since some builds keep a limit for each.
            limit = self.controller.limit(limits=1)
            if not self.users:
                self.limit = limit
            self.users += 1
        try:
            yield
        finally:
            with self.lock:
                self.users -= 1
                if not self.users:
                    self.limit.restore_original_limits()


one_thread = _OneThread()
_admission = threading.Lock()
_admitted: dict[tuple[str, ...], str] = {}


def objection(expected_build: str, location: Location | None, lease: str) -> str:
    """Say why this process cannot take part in a run, or return "" if it can."""
    if build() != expected_build:
        return f"has ilcsweep {build()}, but this run has {expected_build}. Install the same on all"
    if location is not None and location.read(lease) is None:
        return f"does not see the store {location}. Use a shared file system or object storage"
    return ""


class Unfit(Exception):
    """Raised by a process that cannot take part in a run. Its tile goes to another."""


def _admit(job: Job) -> str:
    """Check this process before its first task of a run, and choose its back end."""
    location, lease = (job.store.location, job.store.lease) if job.store else (None, "")
    key = (job.backend, lease, job.build)
    with _admission:
        if key not in _admitted:
            if reason := objection(job.build, location, lease):
                raise Unfit(f"this worker {reason}.")
            try:
                _admitted[key] = rule_for(job.backend)
            except SweepError as error:
                raise Unfit(str(error)) from None
        return _admitted[key]


def write_tile(store: Destination, tile: int, maps: Maps, tally: Tally) -> None:
    """Write a tile's chunk of each map, and then mark the tile as finished."""
    location, header = store.location, store.header
    ledger, position = Ledger(location), header.tiling.position(tile)
    if ledger.identity() != header.identity:
        raise RunError(f"{location} was replaced or removed while this run was writing to it.")
    for name in header.maps:
        metadata = header.arrays[name]
        further = [0] * (len(metadata["shape"]) - len(position))
        key = chunks.key_of(name, [*position, *further])
        location.write(key, chunks.encode(metadata, maps[name]))
    ledger.mark(tile, tally)


def _compute(job: Job, task: Task) -> tuple[list[Maps], list[Tally], str]:
    """Return the maps and the tally of each of a task's tiles, and any warning."""
    with one_thread():
        if job.reuse:
            batch = job.batching.batches.box(job.batching.batch_of(task[0]))
            box = dict(zip(job.problem.axes, batch, strict=True))
            values, effort, faults = evaluate_with(job.problem, box, job.reuse, _admit(job))
        else:
            values, effort, faults = evaluate(job.problem, job.axes_of(task), backend=_admit(job))
    boxes: list[Any] = [(*job.batching.within_batch(tile), ...) for tile in task]
    maps = [{name: array[box] for name, array in values.items()} for box in boxes]
    tallies = [counts_of(of_tile, job.problem.analyses) for of_tile in maps]
    tallies[0].update(effort)
    warning = f"{min(faults)}, so some of the work was done on the CPU." if faults else ""
    return maps, tallies, warning


def run_task(job: Job, task: Task) -> Report:
    """Compute a batch, and write those of its tiles that are asked for. Twice does no harm."""
    maps, started, began_work = list[Maps](), time.perf_counter(), working_time()
    for attempt in range(ATTEMPTS):
        time.sleep(_PAUSE * attempt)
        try:
            if not maps:
                maps, tallies, warning = _compute(job, task)
            total = Counter[str]()
            for tile, of_tile, tally in zip(task, maps, tallies, strict=True):
                total.update(tally)
                if job.store:
                    write_tile(job.store, tile, of_tile, tally)
            seconds = working_time() - began_work
            compiling = max(time.perf_counter() - started - seconds, 0)
            returned = [] if job.store else maps
            return Report(task, total, returned, "", None, seconds, compiling, warning)
        except Unfit:
            raise
        except (SweepError, RunError) as error:
            return Report(task, fatal=error)
        except Exception as error:  # whatever it is, the other tasks go on
            failure = f"{type(error).__name__}: {error}"
    return Report(task, failure=failure)
