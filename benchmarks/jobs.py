"""The table of comparisons: what is computed, on which loop, and beside which peers."""
# ruff: noqa: E501

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import rivals
import subjects as loop
from ilckernels.arrays import Array
from subjects import Subject


@dataclass
class Peer:
    name: str
    function: Callable[..., Array]
    shapes: int  # how many of the small run's it computes, and at every how many of g
    step: int = 1
    tolerance: float = 1e-8
    wrong: float = 0  # the share of its answers that may be wrong


class Work(NamedTuple):
    """Some analyses, and the variable that is checked."""

    tables: dict[str, Any]
    variable: str


class Job(NamedTuple):
    name: str
    subject: Subject
    work: Work
    samples: int
    sizes: tuple[int, int]  # of the small and the large run
    peers: list[Peer]


SAMPLED, EXACT = Work({"zdomain": {"exact": False}}, "z_peak"), Work({"zdomain": {}}, "z_peak")
SIGMA, RHO = Work({"eigen": {"radius": False}}, "sigma"), Work({"eigen": {}}, "sigma")
ROUGH = Work({"eigen": {"radius": False, "tolerance": 1e-3}}, "sigma")
VERDICT = Work({"eigen": {"radius": "verdict"}}, "sigma")
TRIALS, FIFTY = (
    Work({"simulate": {}}, "log_final"),
    Work({"simulate": {"iterations": 50}}, "log_final"),
)
MOVE = "sin(pi * t)**2"
TRACKED = Work({"tracking": {"reference": MOVE, "iterations": 50}}, "error_final")
TRACKED_PAIR = Work(
    {"tracking": {"reference": [MOVE, f"{MOVE} / 2"], "iterations": 50}}, "error_final"
)


def samples(shapes: int, theta: int = 256, tolerance: float = 2e-2) -> Peer:
    """Samples fall short of an exact peak; the check is that they do so by little."""
    return Peer(
        f"NumPy, {theta:,} samples", partial(rivals.peaks, theta=theta), shapes, 1, tolerance
    )


def algebra(shapes: int, theta: int = 256, tolerance: float = 2e-2) -> Peer:
    function = partial(rivals.peaks_by_product, theta=theta)
    return Peer("the same, with our algebra", function, shapes, 1, tolerance)


def eigvalsh(shapes: int, step: int = 1, tolerance: float = 1e-8) -> Peer:
    return Peer("eigvalsh", rivals.sigma, shapes, step, tolerance)


def eigvals(shapes: int, step: int = 1) -> Peer:
    return Peer("eigvalsh and eigvals", partial(rivals.sigma, with_rho=True), shapes, step)


def product(shapes: int) -> Peer:
    return Peer("one matrix product", rivals.trials_by_product, shapes)


def with_residual(shapes: int) -> Peer:
    function = partial(rivals.trials_by_product, trials=50, residual=True)
    return Peer("one matrix product, and solve", function, shapes)


def fifty(name: str, function: Callable[..., Array], shapes: int) -> Peer:
    return Peer(name, partial(function, trials=50), shapes, tolerance=1e-6)


def cliffs(name: str, subject: Subject, scale: int = 1) -> list[Job]:
    """Each analysis at N = 200. `scale` makes up for a subject with fewer points to a shape."""
    few = 4 * scale
    return [
        Job(f"{name}: exact peaks", subject, EXACT, 200, (few, max(2000, 400 * scale)), [samples(few, 512), algebra(few, 512)]),
        Job(f"{name}: sigma", subject, SIGMA, 200, (few, 24 * scale), [eigvalsh(2 * scale)]),
        Job(f"{name}: 50 trials and residual", subject, FIFTY, 200, (few, 64 * scale), [with_residual(few)]),
    ]  # fmt: skip


_JAX_PEAKS, _JAX_TRIALS = Peer("JAX", rivals.jax_peaks, 256), Peer("JAX", rivals.jax_trials, 32)
_LINFNORM = Peer("python-control linfnorm", rivals.control_peaks, 6, 32)
_SOSFILT = fifty("sosfilt, no residual", rivals.trials_by_sosfilt, 8)
_ARPACK = Peer("ARPACK on sosfilt, to 1e-4", rivals.sigma_by_arpack, 1, 11, 1e-4)
# Its rounding spoils the highest gains, where the matrix product confirms ilcsweep.
_FFT = Peer("FFT", rivals.trials_by_fft, 4, wrong=0.1)

JOBS = [
    Job("paper: sampled peaks", loop.PAPER, SAMPLED, 100, (256, 20_000), [samples(200, 256, 1e-8), algebra(256, 256, 1e-8), _JAX_PEAKS]),
    Job("paper: exact peaks", loop.PAPER, EXACT, 100, (256, 15_000), [samples(200), _LINFNORM]),
    Job("paper: 200 trials, N = 100", loop.PAPER, TRIALS, 100, (32, 400), [product(16), _JAX_TRIALS]),
    Job("paper: sigma, N = 100", loop.PAPER, SIGMA, 100, (32, 600), [eigvalsh(4)]),
    Job("paper: sigma, N = 1,000", loop.PAPER, SIGMA, 1000, (8, 100), [eigvalsh(2, 64)]),
    Job("paper: sigma and rho, N = 100", loop.PAPER, RHO, 100, (8, 50), [eigvals(8, 16)]),
    Job("gain in num: exact peaks", loop.GAIN_IN_NUM, EXACT, 100, (256, 10_000), [samples(200), algebra(256)]),
    Job("no gain axis: sampled peaks", loop.NO_GAIN_AXIS, SAMPLED, 100, (256, 40_000), [samples(256, 256, 1e-8), algebra(256, 256, 1e-8)]),
    Job("no gain axis: exact peaks", loop.NO_GAIN_AXIS, EXACT, 100, (256, 40_000), [samples(256), algebra(256)]),
    Job("no gain axis: sigma, N = 100", loop.NO_GAIN_AXIS, SIGMA, 100, (32, 2000), [eigvalsh(16)]),
    Job("no gain axis: sigma and rho", loop.NO_GAIN_AXIS, RHO, 100, (4, 20), [eigvals(4)]),
    Job("no gain axis: sigma and verdict", loop.NO_GAIN_AXIS, VERDICT, 100, (8, 120), [eigvals(8, 2)]),
    Job("servo: exact peaks", loop.SERVO, EXACT, 200, (8, 3000), [samples(32, 512), algebra(32, 512)]),
    Job("servo: sigma, N = 200", loop.SERVO, SIGMA, 200, (4, 100), [eigvalsh(8)]),
    Job("servo: sigma to 1e-3", loop.SERVO, ROUGH, 200, (4, 100), [eigvalsh(8, 1, 1e-3)]),
    Job("servo: sigma, N = 1,000", loop.SERVO, SIGMA, 1000, (2, 24), [eigvalsh(1, 4)]),
    Job("servo: sigma, N = 10,000", loop.SERVO, SIGMA, 10_000, (2, 24), [_ARPACK]),
    Job("servo: sigma, N = 100,000", loop.SERVO, SIGMA, 100_000, (2, 24), [_ARPACK]),
    Job("servo: sigma and rho, N = 200", loop.SERVO, RHO, 200, (4, 12), [eigvals(16, 8)]),
    Job("servo: sigma and verdict", loop.SERVO, VERDICT, 200, (4, 36), [eigvals(16, 8)]),
    Job("servo: 50 trials and residual", loop.SERVO, FIFTY, 200, (4, 100), [_SOSFILT, with_residual(8)]),
    Job("servo: 50 tracked trials, N = 1,000", loop.SERVO, TRACKED, 1000, (2, 64), [fifty("sosfilt", rivals.tracking_by_sosfilt, 8)]),
    Job("measured servo: sigma, N = 500", loop.MEASURED_SERVO, SIGMA, 500, (2, 14), [eigvalsh(4, 2)]),
    Job("measured: exact peaks", loop.MEASURED_PLANT, EXACT, 1000, (128, 100_000), [samples(8, 4097, 1e-3)]),
    Job("measured: sigma, N = 1,000", loop.MEASURED_PLANT, SIGMA, 1000, (8, 72), [eigvalsh(1)]),
    Job("measured: 200 trials", loop.MEASURED_PLANT, TRIALS, 1000, (16, 128), [product(2), _FFT]),
    Job("optimal law: exact peaks", loop.OPTIMAL, EXACT, 200, (8, 400), [Peer("NumPy, 512 samples", loop.optimal_peaks, 8, 1, 2e-2)]),
    Job("optimal law: 50 tracked trials, N = 2,000", loop.OPTIMAL, TRACKED, 2000, (2, 100), [fifty("Cholesky and FFT", loop.optimal_tracking, 1)]),
    Job("optimal law: sigma, N = 1,000", loop.OPTIMAL, SIGMA, 1000, (1, 13), [Peer("eigvalsh", loop.optimal_sigma, 1, 2)]),
    Job("optimal law with input_weight: sigma", loop.SHRINKING, SIGMA, 1000, (1, 13), [Peer("eigvalsh", partial(loop.optimal_sigma, s=0.01), 1, 2)]),
    Job("two axes: sigma, N = 500", loop.GANTRY, SIGMA, 500, (1, 7), [Peer("eigvalsh", loop.gantry_sigma, 1, 4)]),
    Job("two axes: 50 tracked trials", loop.GANTRY, TRACKED_PAIR, 500, (2, 50), [fifty("FFT and sosfilt", loop.gantry_tracking, 4)]),
    *cliffs("order 10", loop.of_order(10)),
    *cliffs("order 30", loop.of_order(30)),
    *cliffs("50 taps", loop.MANY_TAPS),
    *cliffs("lead of 100", loop.LONG_LEAD),
    *cliffs("complex", loop.CAVITY),
    *cliffs("gradient law", loop.GRADIENT),
    *cliffs("controller gain alone", loop.UNDER_CONTROL, 32),
]  # fmt: skip
