"""What a run will be: its back end, its tiles and its workers. Nothing is written."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass
from numbers import Real
from typing import Any

from ilckernels.cuda.device import STREAMS
from ilcsweep._common.errors import SweepError, shown
from ilcsweep._common.host import cores, memory_limit
from ilcsweep._engine import plan
from ilcsweep._engine.backends import resolve
from ilcsweep._engine.members import Member, Roster
from ilcsweep._engine.queues import Queue
from ilcsweep._input.sweep import Sweep
from ilcsweep._problem.expressions.parser import is_number
from ilcsweep._store import corrections
from ilcsweep._store.earlier import EarlierStore, earlier_store
from ilcsweep._store.layout import Header
from ilcsweep._store.ledger import Ledger
from ilcsweep._store.location import Location
from ilcsweep._store.tiling import Batching, Tiling

#: The share of a worker's memory that a batch for a GPU may take, before its copies.
_BATCH_SHARE = 0.4
_QUEUED_WORKER_BYTES = 2e9


@dataclass(frozen=True)
class Options:
    client: Any = None
    workers: int | None = None
    backend: str = "auto"
    overwrite: bool = False
    progress: bool = False
    #: The most seconds for which a cluster may have no workers.
    max_wait: float | None = None
    queue: Queue | None = None
    #: Earlier stores, from which whatever they have is copied.
    reuse: tuple[Location, ...] = ()

    @property
    def is_local(self) -> bool:
        return self.client is None and self.queue is None


@dataclass(frozen=True)
class Setup:
    """The plan of a run: its back end, its tiles, its workers and the disk that it needs."""

    backend: str
    batching: Batching
    workers: int
    tiles_left: int
    disk_bytes: float
    reused: tuple[EarlierStore, ...] = ()

    @property
    def tiling(self) -> Tiling:
        return self.batching.tiling


def set_up(
    sweep: Sweep,
    location: Location | None,
    existing: Header | None,
    options: Options,
    in_memory: bool = False,
) -> Setup:
    """Plan a run, and refuse one that cannot work. `existing` is the store that is there."""
    workers, client = options.workers, options.client
    if workers is not None and (not is_number(workers, int) or workers < 1):
        raise SweepError(f"workers is {shown(workers)}, but must be a whole number from 1.")
    if options.max_wait is not None and not (
        is_number(options.max_wait, Real) and options.max_wait > 0
    ):
        raise SweepError(f"max_wait is {shown(options.max_wait)}, but must be seconds, above 0.")
    members = list[Member]()
    if options.is_local:
        backend = resolve(options.backend)
    elif workers is not None:
        raise SweepError("a scheduler brings its own workers. Leave out the number of workers.")
    elif options.queue:
        backend = "cuda" if options.backend == "cuda" else "cpu"
    else:
        members = list(Roster(client, options.backend).survey().values())
        backend = "cuda" if "cuda" in (options.backend, *(m.backend for m in members)) else "cpu"
    done, resumes = 0, not (options.overwrite or corrections.faults(location, existing, sweep))
    if location and existing and resumes:
        tiling, done = existing.tiling, Ledger(location).count()
    else:
        tiling = plan.tile_sweep(sweep)

    limit, held = memory_limit(), 2 * sweep.stored_bytes if in_memory else 0
    reused = tuple(filter(None, (earlier_store(path, sweep) for path in options.reuse)))
    share = 1 - max((store.share_of(sweep) for store in reused), default=0)
    batching, tiles_left = plan.batch_tiles(sweep, tiling, share=share), len(tiling) - done
    if backend == "cuda":
        batching = _for_a_gpu(sweep, batching, options, members, limit - held)
    batches = batching.batches
    batches_left = math.ceil(len(batches) * tiles_left / len(tiling))
    if options.queue:
        seconds = batches_left * plan.rough_seconds(sweep, batches)
        workers = options.queue.jobs_for(batches_left, seconds) * options.queue.cores
    elif client is None:
        fitting = max(int((limit - held) // plan.worker_bytes(sweep, batches)), 1)
        workers = max(min(workers or min(cores(), fitting), batches_left), 1)
        plan.require_memory(sweep, batches, workers, limit, held)
    else:
        for member in members:
            plan.require_memory(sweep, batches, member.threads, member.memory_limit, shared=True)
        if held:
            plan.require_memory(sweep, batches, 0, limit, held)
        workers = max(sum(member.threads for member in members), 1)
    freed = _bytes_in(location) if location and existing and not resumes else 0
    return Setup(
        backend,
        batching,
        workers,
        tiles_left,
        sweep.stored_bytes * tiles_left / len(tiling) - freed,
        reused,
    )


def _for_a_gpu(
    sweep: Sweep, batching: Batching, options: Options, members: list[Member], memory: float
) -> Batching:
    """Enlarge the batches to fill a card, as far as each worker's share of the memory allows."""
    threads = options.workers or cores()
    room = _QUEUED_WORKER_BYTES if options.queue else memory / threads
    if members:
        threads = sum(member.threads for member in members)
        room = min(min(member.memory_limit, memory) / member.threads for member in members)
    if options.backend == "cuda":
        if options.is_local and not options.workers:
            # A few workers with large batches serve a card better than many. Batches of this size
            # leave room for no more, unless the sweep is too small to need it.
            room = memory / min(threads, STREAMS)
        return plan.batch_for_a_gpu(sweep, batching.tiling, room * _BATCH_SHARE)
    if not plan.repays_a_gpu(sweep, threads):
        return batching
    room -= plan.worker_bytes(sweep, batching.batches)
    # The cores work too, so every worker must still have a batch or two.
    return plan.batch_for_a_gpu(sweep, batching.tiling, room * _BATCH_SHARE, 2 * threads)


def _bytes_in(location: Location) -> int:
    walk = os.walk(location.url) if location.is_local else ()
    return sum(os.path.getsize(os.path.join(top, name)) for top, _, names in walk for name in names)
