"""Checking every point of a sweep on the GPU, and timing a job there beside its peers."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from ilckernels.arrays import Array
from ilckernels.backends import Backend
from ilckernels.clock import working_time
from ilckernels.cuda import record
from ilckernels.tracing.arguments import Count, same_for_all
from ilckernels.tracing.code import Code, Rows, Whole
from ilcsweep._common.errors import RunError
from ilcsweep._common.host import cores, memory_limit
from ilcsweep._engine import plan
from ilcsweep._engine.worker import one_thread
from ilcsweep._input.sweep import Sweep, load
from ilcsweep._problem import cross_check
from ilcsweep._problem.evaluate import evaluate
from ilcsweep._tasks.doctor.sweeps import Tables

#: A job is enlarged until it takes this many seconds, so that no fixed cost is what is timed.
LONG_ENOUGH = 1.0
#: The threads, and the steps of each, with which the card's own rate is measured.
RATE_LAUNCH = (1 << 20, 1 << 14)
_CHAINS = 8
#: Plain array code must agree with the CPU within this.
_PLAIN_TOLERANCE = 1e-6


def _multiply_add(code: Code, out: Rows, steps: Whole, factor: Rows) -> None:
    chains, value = code.local(list(range(_CHAINS))), factor[0]
    for _ in code.range(steps):
        chains.write([chain * value + value for chain in chains.read(_CHAINS)])
    out[0] = sum(chains.read(_CHAINS))


def require_no_faults(faults: set[str]) -> None:
    if faults:
        raise RunError(f"{min(faults)}. Use --backend cpu, and please report this.")


def float64_rate() -> float:
    """Measure the operations a second of a kernel that only multiplies and adds."""
    (threads, steps), backend = RATE_LAUNCH, Backend("cuda")
    with record.recording() as launches:
        for _ in range(3):
            sums = backend.run(_multiply_add, threads, 1, Count(steps), same_for_all(0.5))
    require_no_faults(backend.faults)
    if not launches or not np.allclose(sums, _CHAINS):  # each chain tends to 1
        raise RunError("the GPU cannot multiply and add. Use --backend cpu.")
    return max(launch.operations / launch.seconds for launch in launches)


def _on_gpu(sweep: Sweep) -> dict[str, Array]:
    values, tally, faults = evaluate(sweep, backend="cuda")
    require_no_faults(faults)
    if not any(key.endswith(".cuda") for key in tally):
        raise RunError("nothing ran on the GPU, for which the launches are too long.")
    return values


def check(tables: Tables) -> dict[str, Any]:
    """Compare every point of a sweep with the CPU's. Returns what was compared."""
    sweep = load(tables)
    with record.recording() as launches:
        found = _on_gpu(sweep)
    expected = evaluate(sweep).values
    cross_check.require_agreement(sweep.analyses, sweep.axes, found, expected)
    if not (unflagged := int(np.count_nonzero(expected["status"] == 0))):
        raise RunError("every point is flagged on the CPU, so that none could be compared.")
    return {"points": unflagged, "kernels": sorted({launch.kernel for launch in launches})}


class Job(NamedTuple):
    """A sweep of any size, the variable that it is for, and the same in plain array code."""

    tables: Callable[[int], Tables]
    variable: str
    plain: Callable[..., Array] | None = None


def _timed(job: Job, compute: Callable[[Sweep], Any], copies: int = 1) -> tuple[Sweep, float, Any]:
    """Enlarge a job until it is long enough. Returns the sweep, its seconds and its result.

    So many `copies` of it are in memory at once.
    """

    def once(sweep: Sweep) -> tuple[float, Any]:
        started = working_time()
        result = compute(sweep)
        return working_time() - started, result

    for size in (4**power for power in itertools.count()):
        sweep = load(job.tables(size))
        is_largest = 4 * copies * plan.bytes_at_once(sweep) >= memory_limit() / 2
        if once(sweep)[0] > LONG_ENOUGH or is_largest:
            seconds, result = once(sweep)  # the first time at a new size may have compiled
            if seconds > LONG_ENOUGH or is_largest:
                break
    return sweep, seconds, result


def _seconds_on_all_cores(job: Job) -> float:
    """Return the seconds a point when each core computes the same sweep, on a thread."""

    def on_each_core(sweep: Sweep) -> None:
        with one_thread(), ThreadPoolExecutor(cores()) as pool:
            list(pool.map(evaluate, [sweep] * cores()))

    sweep, seconds, _ = _timed(job, on_each_core, cores())
    return seconds / (sweep.points * cores())


def _seconds_by_plain_code(job: Job, plain: Callable[..., Array]) -> float:
    from ilckernels.cuda.launch import on_device

    def compute(sweep: Sweep) -> Array:
        with on_device():
            return plain(*sweep.axes.values())

    sweep, seconds, _ = _timed(job, compute)
    least = load(job.tables(1))
    expected = evaluate(least).values
    agrees = np.isclose(compute(least), expected[job.variable], _PLAIN_TOLERANCE, _PLAIN_TOLERANCE)
    if not agrees[expected["status"] == 0].all():
        raise RunError(f"CuPy's own arrays give another {job.variable} than the CPU does.")
    return seconds / sweep.points


def time_beside_peers(job: Job, rate: float) -> dict[str, Any]:
    """Time a job on the GPU, on all the cores, and in plain CuPy. Nothing is stored."""

    def on_gpu(sweep: Sweep) -> list[record.Launch]:
        with record.recording() as launches:
            _on_gpu(sweep)
        return launches

    sweep, seconds, launches = _timed(job, on_gpu)
    operations, on_device = (defaultdict[str, float](float) for _ in range(2))
    for launch in launches:
        operations[launch.kernel] += launch.operations
        on_device[launch.kernel] += launch.seconds
    return {
        "points": sweep.points,
        "median_threads": int(np.median([launch.threads for launch in launches])),
        "gpu_seconds_a_point": seconds / sweep.points,
        "cores_seconds_a_point": _seconds_on_all_cores(job),
        "cupy_seconds_a_point": job.plain and _seconds_by_plain_code(job, job.plain),
        "share_on_device": math.fsum(on_device.values()) / seconds,
        "share_of_rate": {name: operations[name] / on_device[name] / rate for name in operations},
    }
