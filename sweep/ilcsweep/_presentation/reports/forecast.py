"""What --dry-run says."""

from __future__ import annotations

import math

from ilcsweep._common.errors import counted, in_bytes, in_seconds
from ilcsweep._engine import plan
from ilcsweep._engine.setup import Options, set_up
from ilcsweep._input.sweep import Sweep
from ilcsweep._store import lifecycle
from ilcsweep._store.location import Location

_WRITE_BYTES_PER_SECOND = 400e6
#: The time that a run takes to import its libraries and load its kernels.
_START_SECONDS = 1.5
#: If one trial takes less than this many seconds, two more are made elsewhere in the grid.
_QUICK_TRIAL = 3.0


def forecast(sweep: Sweep, location: Location | None, options: Options) -> list[str]:
    existing = lifecycle.inspect(location, sweep, options.overwrite) if location else None
    setup = set_up(sweep, location, existing, options)
    tiling, batches = setup.tiling, setup.batching.batches
    here = setup.backend if options.is_local else "cpu"
    source = f"from a trial tile on this machine's {here}"
    seconds = plan.trial_seconds(sweep, batches, here)
    if seconds is None:
        source = "a guess, as one tile is too long to try"
        seconds = plan.rough_seconds(sweep, batches)
    elif len(batches) > 2 and seconds < _QUICK_TRIAL:
        others = (plan.trial_seconds(sweep, batches, here, place) or 0 for place in (1 / 6, 5 / 6))
        seconds = (seconds + sum(others)) / 3
    tiles = sweep.points / math.prod(batches.tile)
    seconds += sweep.stored_bytes / tiles / _WRITE_BYTES_PER_SECOND
    busy = min(setup.workers, len(batches))
    total = _START_SECONDS + seconds * tiles * setup.tiles_left / len(tiling) / busy
    axes = " x ".join(f"{name} ({len(values):,})" for name, values in sweep.axes.items())
    lines = [
        f"points: {sweep.points:,}" + (f", over {axes}" if axes else ""),
        f"tiles: {len(tiling):,} of up to {math.prod(tiling.tile):,} points; "
        f"{setup.tiles_left:,} to do",
        f"store size: up to {in_bytes(sweep.stored_bytes)}",
        f"memory per worker: about {in_bytes(plan.worker_bytes(sweep, batches))}",
        f"estimated time: {in_seconds(total)} on {counted(setup.workers, 'worker')} ({source})",
        *plan.time_advice(sweep),
    ]
    if setup.reused:
        lines.append("that time is for every point, and --reuse will save some of it")
    if location and (fault := plan.disk_shortage(location, setup.disk_bytes)):
        lines.append(f"the run would be refused: {fault}")
    return lines
