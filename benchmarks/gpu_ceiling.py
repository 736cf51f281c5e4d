"""How large the launches of the CUDA route are, and the most that any GPU could gain.

    python benchmarks/gpu_ceiling.py [WORD ...]     only the jobs whose names hold one of the words

The real launch code runs on a device that does nothing, and has the size of an H100. The answers
come from the CPU's kernels, while the clock stands still. Each job is the first batch of its sweep,
as `--backend cuda` would plan it on this machine, and runs on one core.
"""

from __future__ import annotations

import contextlib
import math
import sys
import time
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np

from ilckernels import clock
from ilckernels.cuda import device, launch, record
from ilckernels.simd import launch as on_cpu
from ilcsweep._engine import worker
from ilcsweep._engine.setup import Options, set_up
from ilcsweep._input.sweep import load
from ilcsweep._problem import cross_check
from ilcsweep._problem.evaluate import evaluate
from ilcsweep._tasks.doctor.sweeps import paper
from machines import MACHINES

H100 = device.Card(4e8, 6.3e10, 132, 10.0, 16, device.STREAMS)
_MEMORY = 80e9
_LARGE = 10_000  # threads
_POINTS = 100_000
_SIGMA = {"eigen": {"radius": False}}
_TRACKING = {"tracking": {"reference": "smooth(2 * t)", "iterations": 20}}


def idle_device() -> None:
    def run(call: Any, points: int, outputs: int) -> Any:
        real(call, points, outputs)
        with clock.compiling():
            return np.ascontiguousarray(on_cpu.run(call, points, outputs, False))

    real, event = launch.run, SimpleNamespace(record=tuple, synchronize=tuple)
    kernel = type("Kernel", (), {"local_size_bytes": 0, "__call__": lambda *_: None})()
    cupy = SimpleNamespace(asarray=np.array, zeros=tuple, asnumpy=np.ones)
    cupy.get_default_memory_pool = lambda: SimpleNamespace(free_bytes=int)
    cupy.cuda = SimpleNamespace(Event=lambda block: event, get_elapsed_time=lambda *_: 0)
    cupy.cuda.runtime = SimpleNamespace(memGetInfo=lambda: (_MEMORY, _MEMORY))
    changes: dict[str, Any] = {"cupy": cupy, "on_device": contextlib.nullcontext, "run": run}
    mock.patch.multiple(launch, compiled=lambda *_: kernel, **changes).start()
    mock.patch.multiple(device, card=lambda: H100, obstacle=str).start()
    mock.patch.object(cross_check, "ENOUGH_POINTS", 0).start()


def enlarged(tables: dict[str, Any]) -> dict[str, Any]:
    """Refine the first two axes of a machine alike, which are its settings."""
    sweep = load(tables | _SIGMA | {"trial": {"samples": 1000}})
    axes, factor = dict(sweep.axes), math.sqrt(_POINTS / sweep.points)
    for name, values in list(axes.items())[:2]:
        places = np.linspace(0, len(values) - 1, math.ceil(len(values) * factor))
        axes[name] = np.interp(places, np.arange(len(values)), values)
    return tables | {"axes": axes, "trial": {"samples": 1000, "map": "input"}}


def jobs() -> Iterator[tuple[str, dict[str, Any]]]:
    yield "paper: peaks", paper(256, 256, 32, zdomain={"exact": False})
    yield "paper: 200 trials", paper(256, 1024, simulate={})
    yield "paper: sigma", paper(256, 1024, **_SIGMA)  # type: ignore[arg-type]
    for name, tables in MACHINES.items():
        yield f"{name}: sigma", enlarged(tables) | _SIGMA
        yield f"{name}: tracking", enlarged(tables) | _TRACKING


def main() -> None:
    idle_device()
    print("| job | points | in a batch | launches | median threads | work in large ones | host |")
    print("|---|---|---|---|---|---|---|")
    for name, tables in jobs():
        if not any(word in name for word in sys.argv[1:] or [""]):
            continue
        sweep = load(tables)
        batches = set_up(sweep, None, None, Options(backend="cuda")).batching.batches
        with worker.one_thread():
            evaluate(sweep, {axis: values[:4] for axis, values in sweep.axes.items()})  # compiles
            started, began_work = time.perf_counter(), clock.working_time()
            with record.recording() as launches:
                evaluate(sweep, batches.part_of(sweep.axes, 0), backend="cuda")
            share = (clock.working_time() - began_work) / (time.perf_counter() - started)
        threads, work = np.array([(one.threads, one.operations) for one in launches]).T
        in_a_batch = min(math.prod(batches.tile), sweep.points)
        median, in_large = np.median(threads), work[threads >= _LARGE].sum() / work.sum()
        print(
            f"| {name} | {sweep.points:,} | {in_a_batch:,} | {len(launches)} | "
            f"{median:,.0f} | {in_large:.0%} | {share:.0%} ({1 / share:.2g}x) |",
            flush=True,
        )


if __name__ == "__main__":
    main()
