"""What is left for the host on the CUDA route, and so the most that any GPU could gain.

The real launch code runs on a device that does nothing. The answers come from the CPU's kernels,
while the clock stands still. All is on one core.
"""

from __future__ import annotations

import contextlib
import sys
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np

import harness
from ilckernels import clock
from ilckernels.cuda import check, device, launch
from ilckernels.simd import launch as on_cpu
from ilcsweep._engine import plan, worker
from ilcsweep._input.document import read_document
from ilcsweep._input.sweep import Sweep, load
from ilcsweep._problem.analyses import ANALYSES
from ilcsweep._problem.evaluate import evaluate
from ilcsweep._store import lifecycle
from ilcsweep._store.location import Location
from machines import MACHINES

EXAMPLES = Path(__file__).parents[1] / "examples"
A100 = device.Card(2.8e8, 2.3e10, 108, 10.0, 1)
JOBS: dict[str, dict[str, Any]] = {
    "z-domain": {"zdomain": {}},
    "sigma": {"eigen": {"radius": False}},
    "trials": {"simulate": {}},
    "tracking": {"tracking": {"reference": "smooth(2 * t)"}},
}
_LONGEST = 8.0  # seconds of the CPU, roughly, for the part of a sweep that is timed


def idle_device() -> None:
    def run(call: Any, points: int, outputs: int, most: int) -> Any:
        real(call, points, outputs, most)
        with clock.compiling():
            return np.ascontiguousarray(on_cpu.run(call, points, outputs, False))

    real, event = launch.run, SimpleNamespace(record=tuple, synchronize=tuple)
    kernel = type("Kernel", (), {"local_size_bytes": 0, "__call__": lambda *_: None})()
    cupy = SimpleNamespace(asarray=np.array, zeros=tuple, asnumpy=np.ones)
    cupy.cuda = SimpleNamespace(Event=lambda block: event)
    changes: dict[str, Any] = {"cupy": cupy, "on_device": contextlib.nullcontext, "run": run}
    changes |= {"compiled": lambda *_: kernel, "batches": lambda count, *_: [slice(0, count)]}
    mock.patch.multiple(launch, **changes).start()
    mock.patch.object(device, "card", lambda: A100).start()
    mock.patch.object(check, "once", lambda *_: None).start()


def timed(sweep: Sweep, backend: str) -> tuple[float, float]:
    """Seconds to compute the sweep's first large tile, and to store it."""
    tiling, times = plan.tile_sweep(sweep, "cuda", _LONGEST), []
    for _ in range(2):
        with harness.folder() as folder, worker.one_thread():
            (folder / "s.zarr").mkdir()
            location = Location.of(folder / "s.zarr")
            header = lifecycle.establish(location, sweep, tiling, "cpu", None)
            marks = [clock.working_time()]
            maps, tally, _ = evaluate(sweep, tiling.part_of(sweep.axes, 0), backend=backend)
            marks.append(clock.working_time())
            worker.write_tile(worker.Destination(location, header, ""), 0, maps, tally)
            times.append(np.diff([*marks, clock.working_time()]))
    return tuple(np.min(times, axis=0))


def main() -> None:
    """Any sweep files that are named take the place of the usual ones."""
    idle_device()
    paths = [*map(Path, sys.argv[1:])] or [EXAMPLES / f"{x}.toml" for x in ("noncausal", "servo")]
    sweeps = {path.stem: read_document(path)[1] for path in paths}
    trial = {"trial": {"samples": 1000, "map": "input"}}
    sweeps |= {} if sys.argv[1:] else {name: one | trial for name, one in MACHINES.items()}
    print(f"| sweep | {' | '.join(JOBS)} | z-domain over storing it |\n|{'---|' * (len(JOBS) + 2)}")
    for name, tables in sweeps.items():
        loop, cells = {key: one for key, one in tables.items() if key not in ANALYSES}, []
        for job, analysis in JOBS.items():
            own = (
                {"tracking": tables["tracking"]}
                if job == "tracking" and job in tables
                else analysis
            )
            (whole, storing), (host, _) = (timed(load(loop | own), one) for one in ("cpu", "cuda"))
            cells.append(f"{host / whole:.0%} ({whole / host:.2g}x)")
            if job == "z-domain":
                over_storing = host / storing
        print(f"| {name} | {' | '.join(cells)} | {over_storing:.1f} |", flush=True)


if __name__ == "__main__":
    main()
