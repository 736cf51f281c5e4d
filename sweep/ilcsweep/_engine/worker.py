"""What a worker does with one tile."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import threading
import time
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
from ilcsweep._problem.evaluate import evaluate
from ilcsweep._problem.expressions.grid import Values
from ilcsweep._problem.problem import Problem
from ilcsweep._store.layout import Header, open_array
from ilcsweep._store.ledger import Ledger, Tally
from ilcsweep._store.location import Location
from ilcsweep._version import __version__

ATTEMPTS = 3
_PAUSE = 0.2  # seconds before a second attempt


@functools.cache
def build() -> str:
    """The version, and a hash of the sources: two checkouts may share a version."""
    folders = Path(__file__).parents[1], Path(ilckernels.__file__).parent
    paths = (path for folder in folders for path in sorted(folder.rglob("*")))
    text = b"".join(path.read_bytes() for path in paths if path.suffix in (".py", ".cu", ".ll"))
    code = hashlib.sha256(text.replace(b"\r", b"")).hexdigest()[:8]  # whatever the line ends
    return f"{__version__} (sources {code})"


@dataclass(frozen=True)
class Job:
    """What all the tiles of a run have in common. With no location, maps go back to the caller."""

    problem: Problem
    backend: str
    header: Header
    location: Location | None
    lease: str = ""
    build: str = field(default_factory=build)

    def axes_of(self, index: int) -> Values:
        return self.header.tiling.part_of(self.problem.axes, index)


@dataclass(frozen=True)
class Report:
    """The outcome of a tile: its tally, or its own `failure`, or one that is `fatal` to the run."""

    index: int
    tally: Tally | None = None
    maps: dict[str, Array] | None = None
    failure: str = ""
    fatal: Exception | None = None
    seconds: float = 0  # that it took, besides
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
    """Why this process cannot take part in a run; empty if it can."""
    if build() != expected_build:
        return f"has ilcsweep {build()}, but this run has {expected_build}. Install the same on all"
    if location is not None and location.read(lease) is None:
        return f"does not see the store {location}. Use a shared file system or object storage"
    return ""


class Unfit(Exception):
    """Raised by a process that cannot take part in a run. Its tile goes to another."""


def _admit(job: Job) -> str:
    """Before a process's first tile of a run: check it, and choose its back end."""
    key = (job.header.identity, job.backend, job.lease, job.build)
    with _admission:
        if key not in _admitted:
            if reason := objection(job.build, job.location, job.lease):
                raise Unfit(f"this worker {reason}.")
            try:
                _admitted[key] = rule_for(job.backend)
            except SweepError as error:
                raise Unfit(str(error)) from None
        return _admitted[key]


def _write(job: Job, location: Location, index: int, maps: dict[str, Array], tally: Tally) -> None:
    ledger, box = Ledger(location), job.header.tiling.box(index)
    if ledger.identity() != job.header.identity:
        raise RunError(f"{location} was replaced or removed while this run was writing to it.")
    for name in job.header.maps:
        array = open_array(location, name, job.header.arrays[name], "w")
        location.patiently(functools.partial(array.__setitem__, box, maps[name]))
    ledger.mark(index, tally)


def _compute(job: Job, axes: Values) -> tuple[dict[str, Array], Tally, str]:
    """The maps, their tally, and any warning."""
    maps, tally, faults = evaluate(job.problem, axes, backend=_admit(job))
    return maps, tally, f"{min(faults)}, so some of the work was done on the CPU." if faults else ""


def run_tile(job: Job, index: int) -> Report:
    """Compute a tile and write it. Doing so twice does no harm."""
    maps, started, began_work = None, time.perf_counter(), working_time()
    for attempt in range(ATTEMPTS):
        time.sleep(_PAUSE * attempt)
        try:
            with one_thread():
                if maps is None:
                    maps, tally, warning = _compute(job, job.axes_of(index))
            if job.location is not None:
                _write(job, job.location, index, maps, tally)
                maps = None
            seconds = working_time() - began_work
            compiling = max(time.perf_counter() - started - seconds, 0)
            return Report(index, tally, maps, "", None, seconds, compiling, warning)
        except Unfit:
            raise
        except (SweepError, RunError) as error:
            return Report(index, fatal=error)
        except Exception as error:  # whatever it is, the other tiles go on
            failure = f"{type(error).__name__}: {error}"
    return Report(index, failure=failure)
