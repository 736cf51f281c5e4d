"""ilcsweep beside its peers, on one core each.

    python benchmarks/peers.py [WORD ...]     only the jobs whose names hold one of the words

ilcsweep's figure is the marginal cost of a point through `ilcsweep.run`, storage included: the
difference between a large and a small run. A peer's is its function alone, already compiled and
with nothing stored. Rounds alternate, the best of each is kept, and every answer is checked.
"""

from __future__ import annotations

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import sys
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import harness
import ilcsweep
from ilckernels.arrays import hermitian
from ilcsweep._common.host import hardware
from ilcsweep._input.sweep import load
from ilcsweep._problem.operators import Operators
from jobs import JOBS, Job, Peer
from machines import MACHINES

ROUNDS = 2
_LARGE_BLOCK = 30_000_000  # bytes
_ROUNDING_DECIDES = 16  # the bit of `status` with which two methods need not agree


def sweep_of(job: Job, size: int) -> dict[str, Any]:
    return job.subject.sweep(size) | {"trial": {"samples": job.samples}} | job.work.tables


def time_ours(job: Job, size: int, store: Path) -> tuple[float, xr.Dataset]:
    started = time.perf_counter()
    maps = ilcsweep.run(sweep_of(job, size), store, workers=1, backend="cpu")
    return time.perf_counter() - started, maps


def time_peer(job: Job, peer: Peer, maps: xr.Dataset) -> float:
    """Seconds a point, having checked the peer's answers against ilcsweep's."""
    first, *others = maps.attrs["axes"]
    both = maps[[job.work.variable, "status"]].load().stack(shape=others)
    picks = ((np.arange(peer.shapes) + 0.5) * both.sizes["shape"] / peer.shapes).astype(int)
    both = both.isel({"shape": picks, first: slice(None, None, peer.step)})
    both = both.transpose("shape", first, ...)
    shapes = [job.subject.shape(job.samples, *key) for key in both["shape"].values]
    values = both[first].values
    if peer.name == "JAX":
        peer.function(shapes, values)
    started = time.perf_counter()
    theirs = peer.function(shapes, values)
    seconds = time.perf_counter() - started
    sound = both["status"].values & _ROUNDING_DECIDES == 0
    ours = both[job.work.variable].values.reshape(theirs.shape)
    absolute = 1e-6 if job.work.variable == "log_final" else 0
    wrong = 1 - np.isclose(theirs[sound], ours[sound], peer.tolerance, absolute).mean()
    if wrong > peer.wrong or sound.mean() < 0.9:
        raise AssertionError(f"{job.name}: {peer.name} differs at {wrong:.1%} of the points")
    return seconds / sound.size


def rounded(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"


def measure(job: Job, folder: Path) -> None:
    small = time_ours(job, job.sizes[0], folder / "small.zarr")[1]  # which compiles
    runs = np.full(2, np.inf)
    peers = np.full(len(job.peers), np.inf)
    points = [0, 0]
    for turn in range(ROUNDS):
        for k, size in enumerate(job.sizes):
            seconds, maps = time_ours(job, size, folder / f"{turn}-{k}.zarr")
            runs[k], points[k] = min(runs[k], seconds), maps["status"].size
        for k, peer in enumerate(job.peers):
            try:
                peers[k] = min(peers[k], time_peer(job, peer, small))
            except ImportError:
                peers[k] = np.nan
    ours = (runs[1] - runs[0]) / (points[1] - points[0])
    head = f"{job.name} | {rounded(ours * 1e6)}"
    for peer, theirs in zip(job.peers, peers, strict=True):
        figures = f"{rounded(theirs * 1e6)} | {rounded(theirs / ours)}"
        print(
            f"| {head} | {peer.name} | {'absent |' if np.isnan(theirs) else figures} |", flush=True
        )
        head = "|"


def measure_machine(name: str, folder: Path) -> None:
    """The whole run over its points, beside `eigvalsh` of a matrix F that is there already."""
    sweep = MACHINES[name] | {"trial": {"samples": 1000, "map": "input"}}
    for job, radius in (("sigma", False), ("sigma and verdict", "verdict")):
        tables, ours, theirs = sweep | {"eigen": {"radius": radius}}, [], []
        for turn in range(ROUNDS + 1):  # the first compiles
            started = time.perf_counter()
            maps = ilcsweep.run(tables, folder / f"{radius}-{turn}", workers=1, backend="cpu")
            ours.append((time.perf_counter() - started) / maps.sigma.size)
            axes = {axis: maps[axis].values[[turn]] for axis in maps.attrs["axes"]}
            f, _ = next(Operators(load(tables).loop, axes).batches[0][1].matrices(np.zeros(1, int)))
            started = time.perf_counter()
            largest = np.linalg.eigvalsh(hermitian(f) @ f)[-1]
            theirs.append(time.perf_counter() - started)
            np.testing.assert_allclose(maps.sigma.sel(axes).item(), largest, 2e-8)
        figures = map(rounded, (min(ours) * 1e6, min(theirs) * 1e6, min(theirs) / min(ours)))
        print("| {}: {} | {} | eigvalsh | {} | {} |".format(name, job, *figures), flush=True)


def main() -> None:
    os.sched_setaffinity(0, harness.CORES[-1:])
    # Once a large block has been freed, the C library keeps smaller ones for use again. Until then
    # it maps each of NumPy's temporaries afresh, which makes a peer several times slower.
    np.ones(_LARGE_BLOCK, np.uint8)
    warnings.simplefilter("ignore", ilcsweep.SweepWarning)
    print(f"{hardware('cpu')}\n\n| job | ilcsweep, µs a point | peer | its µs | ratio |")
    print("|---|---|---|---|---|")
    each: dict[str, Any] = {f"machine {name}": partial(measure_machine, name) for name in MACHINES}
    for name, run in (each | {job.name: partial(measure, job) for job in JOBS}).items():
        if any(word in name for word in sys.argv[1:] or [""]):
            with harness.folder() as folder:
                run(folder)


if __name__ == "__main__":
    main()
