"""ilcsweep beside its peers, on one core each.

    python benchmarks/peers.py [WORD ...]     only the jobs whose names start with one of the words

ilcsweep's figure is the marginal cost of a point for the whole command, storage included: the
difference between a large and a small run. A peer's is its function alone, already compiled and
with nothing stored. Rounds alternate, the best of each is kept, and every answer is checked.
"""

from __future__ import annotations

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import math
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.signal
import xarray as xr

import harness
import rivals
from harness import LIFTS, noncausal, span
from ilckernels.arrays import Array
from ilcsweep._machine import hardware
from rivals import Shape

ROUNDS = 2
SERVO = [1369 * 14400.0], np.polymul([1, 37, 1369], [1, 24, 14400])
_K = np.arange(1000)
MEASURED = 0.09 * 0.97**_K * np.cos(0.15 * _K) + 3e-5 * np.random.default_rng(0).normal(size=1000)


@dataclass
class Peer:
    name: str
    function: Callable[..., Array]
    shapes: int  # how many of the small run's it computes, and at every how many gains
    gain_step: int = 1
    target: float | None = None
    tolerance: float = 1e-8
    wrong: float = 0  # the share of its answers that may be wrong


@dataclass
class Job:
    name: str
    sweep: Callable[[int], dict[str, Any]]
    sizes: tuple[int, int]
    variable: str
    shape: Callable[..., Shape]
    peers: list[Peer]


def first_order(samples: int, B: float) -> Shape:
    h = B ** np.arange(samples)
    return Shape(np.where(abs(h) > 1e-20, h, 0), lambda z: z / (z - B), LIFTS, 3, pole=B)


def servo_shape(d: float, wc: float) -> Shape:
    a, b, c, _, _ = scipy.signal.cont2discrete(scipy.signal.tf2ss(*SERVO), 0.01)
    poles, vectors = np.linalg.eig(a)
    residues = (c @ vectors)[0] * np.linalg.solve(vectors, b)[:, 0]
    h = (residues * poles ** np.arange(500)[:, None]).sum(axis=1).real
    return Shape(h, lambda z: z * (residues / (z[:, None] - poles)).sum(axis=1), {int(d): 1}, 7, wc)


def measured_shape(d: float) -> Shape:
    return Shape(MEASURED, lambda z: np.fft.rfft(MEASURED, 2 * len(z) - 2), {int(d): 1}, 7)


def servo(size: int, **analyses: Any) -> dict[str, Any]:
    return {
        "axes": {"g": span(0.05, 1.5, 128), "d": list(range(8)), "wc": span(0.05, 0.5, size)},
        "plant": {"continuous": True, "dt": 0.01, "num": SERVO[0], "den": SERVO[1]},
        "learning": {"gain": "g", "lead": "d"},
        "filter": {"cutoff": "wc"},
        "trial": {"samples": 500},
        **analyses,
    }


def measured(size: int, **analyses: Any) -> dict[str, Any]:
    return {
        "axes": {"g": span(0.05, 1.5, size), "d": list(range(8))},
        "plant": {"impulse_response": MEASURED},
        "learning": {"gain": "g", "lead": "d"},
        "trial": {"samples": 1000},
        **analyses,
    }


def no_gain_axis(size: int, **analyses: Any) -> dict[str, Any]:
    sweep = noncausal(1, size, **analyses)
    sweep["axes"]["A"] = [0.7]
    return sweep


def jobs() -> list[Job]:
    paper, short, long = (
        partial(noncausal, 256),
        partial(first_order, 100),
        partial(first_order, 1000),
    )
    sampled: dict[str, Any] = {"zdomain": {"exact": False}}
    only_sigma: dict[str, Any] = {"eigen": {"radius": False}}
    numpy, ours = "NumPy", "NumPy, with our algebra"
    shared, fine = "NumPy, one product for all gains", partial(rivals.peaks, theta=4097)
    # Samples fall short of an exact peak; the check is that they do so by little.
    return [
        Job(
            "sampled peaks",
            partial(paper, **sampled),
            (256, 100_000),
            "z_peak",
            short,
            [
                Peer(numpy, rivals.peaks, 200, target=50),
                Peer("JAX", rivals.jax_peaks, 256, target=10),
                Peer(ours, rivals.peaks_by_product, 256),
            ],
        ),
        Job(
            "exact peaks",
            partial(paper, zdomain={}),
            (256, 60_000),
            "z_peak",
            short,
            [
                Peer("NumPy, sampled", rivals.peaks, 200, target=12, tolerance=1e-2),
                Peer("python-control linfnorm", rivals.control_peaks, 6, 32),
            ],
        ),
        Job(
            "200 trials, N = 100",
            partial(paper, simulate={}),
            (32, 1500),
            "log_final",
            short,
            [
                Peer("NumPy, batched matrices", rivals.trials_by_matrices, 4, target=30),
                Peer("JAX", rivals.jax_trials, 32, target=4),
                Peer(shared, rivals.trials_by_product, 16),
            ],
        ),
        Job(
            "sigma, N = 100",
            partial(paper, **only_sigma),
            (32, 2000),
            "sigma",
            short,
            [
                Peer("eigvalsh", rivals.sigma, 4, target=60),
            ],
        ),
        Job(
            "sigma, N = 1,000",
            partial(paper, samples=1000, **only_sigma),
            (8, 300),
            "sigma",
            long,
            [
                Peer("eigvalsh", rivals.sigma, 2, 64, target=1000),
            ],
        ),
        Job(
            "sigma and rho, N = 100",
            partial(paper, eigen={}),
            (8, 100),
            "sigma",
            short,
            [
                Peer("eigvalsh and eigvals", rivals.sigma_and_rho, 8, 16, target=50),
            ],
        ),
        Job(
            "servo: exact peaks",
            partial(servo, zdomain={}),
            (4, 3000),
            "z_peak",
            servo_shape,
            [
                Peer(
                    "NumPy, 512 samples",
                    partial(rivals.peaks, theta=512),
                    32,
                    target=10,
                    tolerance=1e-2,
                ),
            ],
        ),
        Job(
            "servo: sigma",
            partial(servo, **only_sigma),
            (2, 7),
            "sigma",
            servo_shape,
            [
                Peer("eigvalsh", rivals.sigma, 3, 8, target=10),
            ],
        ),
        Job(
            "servo: trials and residual",
            partial(servo, simulate={}),
            (2, 6),
            "log_final",
            servo_shape,
            [
                Peer("NumPy, batched matrices", rivals.trials_by_matrices, 3, 8, target=10),
                Peer(shared, rivals.trials_by_product, 1),
            ],
        ),
        Job(
            "measured: exact peaks",
            partial(measured, zdomain={}),
            (128, 200_000),
            "z_peak",
            measured_shape,
            [
                Peer("NumPy, 4,097 samples", fine, 8, target=10, tolerance=1e-3),
            ],
        ),
        Job(
            "measured: sigma",
            partial(measured, **only_sigma),
            (8, 72),
            "sigma",
            measured_shape,
            [
                Peer("eigvalsh", rivals.sigma, 2, 2, target=10),
            ],
        ),
        Job(
            "measured: trials",
            partial(measured, simulate={}),
            (16, 256),
            "log_final",
            measured_shape,
            [
                Peer("NumPy, batched matrices", rivals.trials_by_matrices, 4, 5, target=10),
                # Its rounding spoils the highest gains, where the matrices confirm ilcsweep.
                Peer("NumPy, batched FFT", rivals.trials_by_fft, 4, wrong=0.1),
            ],
        ),
        Job(
            "no gain axis: sampled peaks",
            partial(no_gain_axis, **sampled),
            (999, 500_000),
            "z_peak",
            short,
            [],
        ),
        Job(
            "no gain axis: exact peaks",
            partial(no_gain_axis, zdomain={}),
            (999, 200_000),
            "z_peak",
            short,
            [],
        ),
        Job(
            "no gain axis: sigma",
            partial(no_gain_axis, **only_sigma),
            (999, 200_000),
            "sigma",
            short,
            [],
        ),
        Job(
            "no gain axis: sigma and rho",
            partial(no_gain_axis, eigen={}),
            (9, 150),
            "sigma",
            short,
            [],
        ),
    ]


def time_peer(job: Job, peer: Peer, store: Path) -> float:
    """Seconds a point, having checked the peer's answers against ilcsweep's."""
    maps = xr.open_zarr(store, chunks=None)
    gain, *others = maps.attrs["axes"]
    ours = maps[job.variable].load().stack(shape=others).transpose("shape", gain, ...)
    picks = ((np.arange(peer.shapes) + 0.5) * ours.sizes["shape"] / peer.shapes).astype(int)
    ours = ours[picks, :: peer.gain_step]
    shapes, gains = [job.shape(*key) for key in ours["shape"].values], ours[gain].values
    if "JAX" in peer.name:
        peer.function(shapes, gains)
    started = time.perf_counter()
    theirs = peer.function(shapes, gains)
    seconds = time.perf_counter() - started
    # Where ilcsweep says that rounding decides the answer, two methods need not agree.
    sound = maps["status"].load().stack(shape=others).T.values[picks, :: peer.gain_step] & 16 == 0
    theirs, expected = theirs[sound], ours.values.reshape(theirs.shape)[sound]
    assert sound.mean() > 0.9
    right = np.isclose(theirs, expected, peer.tolerance, 1e-6 * (job.variable == "log_final"))
    if 1 - right.mean() > peer.wrong:
        raise AssertionError(f"{job.name}: {peer.name} differs at {1 - right.mean():.1%} of points")
    return seconds / (len(shapes) * len(gains))


def measure(job: Job, folder: Path) -> None:
    sweeps, stores = list(map(job.sweep, job.sizes)), [folder / "small.zarr", folder / "large.zarr"]
    harness.run(sweeps[0], stores[0])  # compile
    runs, peers = np.full(2, np.inf), np.full(len(job.peers), np.inf)
    for _ in range(ROUNDS):
        runs = np.minimum(
            runs, [harness.run(*pair).seconds for pair in zip(sweeps, stores, strict=True)]
        )
        for k, peer in enumerate(job.peers):
            try:
                peers[k] = min(peers[k], time_peer(job, peer, stores[0]))
            except ImportError:
                peers[k] = np.nan
    points = [math.prod(xr.open_zarr(store, chunks=None)["status"].shape) for store in stores]
    ours = (runs[1] - runs[0]) / (points[1] - points[0])

    def micro(seconds: float) -> str:
        return f"{float(f'{seconds * 1e6:.3g}'):,g}"

    rows = []
    for peer, theirs in zip(job.peers, peers, strict=True):
        ratio, target = theirs / ours, f"{peer.target:,}" if peer.target else ""
        target += ", missed" * bool(peer.target and ratio < peer.target)
        figures = f"{micro(theirs)} | {micro(ratio / 1e6)} | {target}"
        rows.append(f"{peer.name} | {'not installed | |' if np.isnan(theirs) else figures}")
    for k, row in enumerate(rows or ["| | |"]):
        print(f"| {'|' if k else f'{job.name} | {micro(ours)}'} | {row} |", flush=True)


def main() -> None:
    os.sched_setaffinity(0, harness.CORES[-1:])
    print(f"{hardware('cpu')}\n\n| job | ilcsweep, µs a point | peer | its µs | ratio | target |")
    print("|---|---|---|---|---|---|")
    for job in jobs():
        if any(job.name.startswith(word) for word in sys.argv[1:] or [""]):
            with harness.folder() as folder:
                measure(job, folder)


if __name__ == "__main__":
    main()
