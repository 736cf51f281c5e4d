"""The size of the tiles, whether a run fits, and how long it will take."""

from __future__ import annotations

import math
import shutil
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ilckernels.backends import COMPILE_SECONDS
from ilckernels.clock import working_time
from ilcsweep._common.errors import SweepError, in_bytes
from ilcsweep._engine.worker import one_thread
from ilcsweep._input.sweep import Sweep
from ilcsweep._problem.evaluate import evaluate
from ilcsweep._store.location import Location
from ilcsweep._store.tiling import Batching, Tiling

#: Seconds of one core that a tile may take.
_TILE_SECONDS = 0.4
_TILE_BYTES = 90e6
#: A sweep with more tiles than this gets longer ones.
_ENOUGH_TILES = 5000
#: A tile is lengthened for that reason up to this many seconds.
_LONGEST_TILE = 2.0
#: Points of up to this many seconds are still gathered to fill a register.
_LONGEST_POINT = 30.0
#: A batch is about so many times as long as the fixed cost of computing it.
_CALLS_IN_A_BATCH = 12
#: Where most points are copied, batches grow as if at least this share were computed.
_LEAST_SHARE = 1 / 8
#: A batch for a GPU has up to so many points, or more if a core would do them in so many seconds.
_GPU_POINTS = 1 << 17
_GPU_SECONDS = 4.0
_KERNELS_A_RUN = 3
_LONG_RUN = 10.0  # seconds of one core
_PROCESS_BYTES = 350e6  # Python, the libraries and the compiler
_CHUNK_BYTES = 2**31 - 2**20  # the most that Blosc takes


def _split(sweep: Sweep, tile: Sequence[int]) -> tuple[int, int]:
    """Return the numbers of unit-gain loops and of gains in a box."""
    names = sweep.sharing.unit_loop_names
    unit_loops = math.prod(
        size for name, size in zip(sweep.axes, tile, strict=True) if name in names
    )
    return unit_loops, math.prod(tile) // unit_loops


def _needs(sweep: Sweep, tile: Sequence[int]) -> tuple[float, float]:
    """Estimate the seconds and the bytes that a box of the grid takes."""
    cost = sweep.cost
    sizes = dict(zip(sweep.axes, tile, strict=True))
    seconds, memory = 0.0, cost.bytes(*_split(sweep, tile))
    for name, used in sweep.axes_used.items():
        own_box = [size if axis in used else 1 for axis, size in sizes.items()]
        seconds += sweep.analyses[name].cost.seconds(*_split(sweep, own_box))
    for names, own_seconds, own_bytes in sweep.set_up_costs:
        count = math.prod(sizes[name] for name in names)
        seconds, memory = seconds + count * own_seconds, memory + count * own_bytes
    return seconds, memory


def tile_sweep(sweep: Sweep, most_seconds: float = math.inf) -> Tiling:
    """Choose the size of the tiles.

    Gain axes grow first, and further, since all of a unit-gain loop's gains share its set-up. Those
    that cost most to set up grow last. The machine and its workers have no say.
    """
    cost, sharing, names = sweep.cost, sweep.sharing, list(sweep.axes)
    seconds, memory = _TILE_SECONDS, _TILE_BYTES
    least_seconds, least_bytes = _needs(sweep, [1] * len(names))
    shared = 4 * max(seconds, least_seconds - cost.point_seconds)
    # A long sweep has tiles to spare, and longer ones let a scheduler feed more workers.
    seconds = max(seconds, min(_needs(sweep, sweep.shape)[0] / _ENOUGH_TILES, _LONGEST_TILE))
    seconds = min(seconds, most_seconds)
    shared = min(shared, max(most_seconds, 2 * least_seconds))
    # A register holds up to 8 points, and takes no longer than one.
    spanned = _spanned_axes(sweep)
    kinds = math.prod(len(sweep.axes[name]) for name in spanned)
    register = least_seconds + min((8 * kinds - 1) * cost.point_seconds, 7 * _LONGEST_POINT)
    unit_loop_names, memory = sharing.unit_loop_names, max(memory, 1.5 * least_bytes)

    def fits(tile: list[int], axis: int) -> bool:
        allowed = seconds if names[axis] in unit_loop_names else max(shared, seconds)
        allowed = _LONGEST_POINT if names[axis] in spanned else allowed
        needed_seconds, needed_bytes = _needs(sweep, tile)
        return needed_seconds <= max(allowed, register) and needed_bytes <= memory

    return Tiling.grown(sweep.shape, _order_of_growth(sweep), fits)


def _spanned_axes(sweep: Sweep) -> frozenset[str]:
    """Return the axes of N or of the trials that some analysis does not use.

    A tile spans them if it can, so that this analysis is computed once for all their values.
    """
    stored = (sweep.axes_used[name] for name, each in sweep.analyses.items() if each.is_stored)
    return frozenset[str]().union(*(sweep.sharing.count_names - used for used in stored))


def _order_of_growth(sweep: Sweep) -> list[int]:
    """Return the axes' positions, with those first along which points share the most."""
    innermost_first = sweep.sharing.work_order(sweep.axes)[::-1]
    innermost_first.sort(key=lambda name: name in sweep.sharing.structure_names)
    spanned = _spanned_axes(sweep)
    innermost_first.sort(key=lambda name: name not in spanned)
    return list(map(list(sweep.axes).index, innermost_first))


def batch_tiles(
    sweep: Sweep, tiling: Tiling, most_seconds: float = math.inf, share: float = 1
) -> Batching:
    """Gather tiles until the fixed cost of a call of `evaluate` is lost in that of their points.

    Only a `share` of those is computed, if the others are copied.
    """
    lengths = math.prod(len(sweep.axes[name]) for name in _spanned_axes(sweep))
    call_seconds = sweep.cost.call_seconds * lengths / max(share, _LEAST_SHARE)
    seconds = min(_CALLS_IN_A_BATCH * call_seconds, max(most_seconds, 3 * call_seconds))
    if seconds <= _TILE_SECONDS:
        return Batching(tiling, (1,) * len(tiling.tile))

    def fits(size: list[int], axis: int) -> bool:
        box = np.minimum(np.multiply(size, tiling.tile), tiling.shape).tolist()
        needed_seconds, needed_bytes = _needs(sweep, box)
        return needed_seconds <= seconds and needed_bytes <= _TILE_BYTES

    return Batching(tiling, Tiling.grown(tiling.counts, _order_of_growth(sweep), fits).tile)


def repays_a_gpu(sweep: Sweep, workers: int) -> bool:
    """Say whether a sweep would keep the workers for longer than compiling for a GPU takes."""
    return _needs(sweep, sweep.shape)[0] / workers > _KERNELS_A_RUN * COMPILE_SECONDS


def batch_for_a_gpu(sweep: Sweep, tiling: Tiling, most_bytes: float, fewest: int = 1) -> Batching:
    """Gather tiles until their launches fill a card, but into no fewer batches than `fewest`.

    A card holds some tens of thousands of threads, and most launches have only a part of a batch.
    """
    least = batch_tiles(sweep, tiling).size

    def fits(size: list[int], axis: int) -> bool:
        box = np.minimum(np.multiply(size, tiling.tile), tiling.shape).tolist()
        seconds, memory = _needs(sweep, box)
        is_wanted = math.prod(box) <= _GPU_POINTS or seconds <= _GPU_SECONDS
        return is_wanted and memory <= most_bytes and len(Tiling(sweep.shape, tuple(box))) >= fewest

    size = Tiling.grown(tiling.counts, _order_of_growth(sweep), fits).tile
    return Batching(tiling, max(size, least, key=math.prod))


def rough_seconds(sweep: Sweep, tiling: Tiling) -> float:
    """Estimate the seconds for one tile, from the fixed cost figures."""
    return _needs(sweep, tiling.tile)[0]


def seconds_alone(sweep: Sweep) -> float:
    """Estimate the seconds for a point that shares nothing with others."""
    return _needs(sweep, [1] * len(sweep.axes))[0]


def points_at_once(sweep: Sweep) -> int:
    """Return how many points of a list to evaluate together."""
    seconds, memory = _needs(sweep, [1] * len(sweep.axes))
    wanted = max(_CALLS_IN_A_BATCH * sweep.cost.call_seconds, _TILE_SECONDS) / seconds
    return max(int(min(max(wanted, 64), _TILE_BYTES / memory)), 1)


def time_advice(sweep: Sweep) -> list[str]:
    """Return advice on leaving out any part that would take most of a long run."""
    seconds, counts = _needs(sweep, sweep.shape)[0], _split(sweep, sweep.shape)
    savings = filter(None, (analysis.saving for analysis in sweep.analyses.values()))
    return [text for cost, text in savings if 2 * cost.seconds(*counts) > seconds > _LONG_RUN]


def bytes_at_once(sweep: Sweep) -> float:
    """Estimate the memory for a whole sweep as one batch."""
    return _needs(sweep, sweep.shape)[1]


def worker_bytes(sweep: Sweep, tiling: Tiling) -> float:
    """Estimate a worker's memory, with room for the copies that are made in writing."""
    return _PROCESS_BYTES + sweep.cost.fixed_bytes + 2 * _needs(sweep, tiling.tile)[1]


def require_memory(
    sweep: Sweep, tiling: Tiling, workers: int, limit: float, held: float = 0, shared: bool = False
) -> None:
    """Refuse a run that needs more than `limit` bytes.

    `held` is what the caller keeps besides: the maps, if there is no store. Workers are `shared` if
    they are the threads of one process.
    """
    each = worker_bytes(sweep, tiling) - shared * _PROCESS_BYTES * (1 - 1 / max(workers, 1))
    hungriest = max(
        sweep.analyses.values(),
        key=lambda analysis: analysis.cost.fixed_bytes + analysis.cost.point_bytes,
    )
    if workers * each + held > limit:
        remedy = "Use fewer --workers." if each + held <= limit else hungriest.memory_advice
        raise SweepError(
            f"{sweep.name} needs about {in_bytes(workers * each + held)} of memory ({workers} x "
            f"{in_bytes(each)} for the workers), but the limit is {in_bytes(limit)}. "
            + ("Give a store to write to." if held > limit - each > 0 else remedy)
        )
    if (chunk := sweep.stored_bytes / sweep.points * math.prod(tiling.tile)) > _CHUNK_BYTES:
        raise SweepError(
            f"{sweep.name} stores {in_bytes(chunk)} for one tile, but the limit is "
            f"{in_bytes(_CHUNK_BYTES)}. {hungriest.memory_advice}"
        )


def disk_shortage(location: Location, need: float) -> str:
    """Say why the maps will not fit on the disk, or return "" if they will or if the store is
    remote."""
    if not location.is_local:
        return ""
    folder = next(path for path in Path(location.url, "new").parents if path.exists())
    if need <= (free := shutil.disk_usage(folder).free):
        return ""
    return (
        f"{location} needs up to {in_bytes(need)} of disk, but only {in_bytes(free)} is free. "
        "Make room, write elsewhere, or use a coarser grid."
    )


def trial_seconds(sweep: Sweep, tiling: Tiling, backend: str, place: float = 0.5) -> float | None:
    """Time one tile's worth of points, once compiled, or return None if that would take too long.

    The points are spread evenly along each axis, each at the share `place` of its own stretch.
    """
    if rough_seconds(sweep, tiling) > 30 * (1 if backend == "cpu" else 10):
        return None
    spread = {
        name: values[((np.arange(size) + place) * len(values) / size).astype(int)]
        for (name, values), size in zip(sweep.axes.items(), tiling.tile, strict=True)
    }
    with one_thread():
        started = working_time()
        evaluate(sweep, spread, backend=backend)
        return working_time() - started
