"""Launching the z-domain kernels."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cupy
import numpy as np

from ilckernels.batches import HUGE, UNITY, Array, Peaks, Spectra
from ilckernels.cuda.launch import MOST_THREADS, batches, device, launch, rows
from ilckernels.peaks import panels

_TABLES = np.concatenate(
    [
        panels.POINTS,
        *(m.ravel() for m in (panels.TO_CHEBYSHEV, panels.TO_BERNSTEIN, panels.TO_POWERS)),
    ]
)
_PANEL_MACROS = ("NODES", "PER_DEGREE", "PER_NEAREST", "AT_LEAST", "BETTER", "DEPTH")


def _shapes(spectra: Spectra) -> tuple[Any, ...]:
    """The arguments that circle.cu calls SHAPES."""
    roots = np.concatenate([spectra.zeros, spectra.poles, spectra.filter_poles], axis=1)
    return (
        len(spectra), rows(spectra.num, complex), *spectra.num.shape, rows(roots, complex),
        rows(spectra.taps, complex), spectra.taps.shape[1],
        rows(spectra.filter_taps, complex), spectra.filter_taps.shape[1],
        rows(np.stack([spectra.power, spectra.first], axis=1), np.int32),
        rows(spectra.warp, float), spectra.top,
    )  # fmt: skip


def _run(
    method: str, spectra: Spectra, macros: dict[str, float], circle: Callable[[], tuple[Any, ...]],
    kept: int | None,
) -> Peaks:  # fmt: skip
    """Run both kernels of a method. `kept` is the number of samples of the response to keep,
    and None for a method that has none."""
    count, gain_count = spectra.top + 1, spectra.gains.shape[1]
    macros = macros | {
        "ZEROS": spectra.zeros.shape[1], "POLES": spectra.poles.shape[1],
        "FILTER_POLES": spectra.filter_poles.shape[1], "HUGE_GAIN": HUGE, "UNITY": UNITY,
    }  # fmt: skip
    peak = np.empty((count, *spectra.gains.shape))
    passing = np.tile(spectra.reach(), (len(spectra), 1))
    response = np.empty((*peak.shape, kept or 0))
    numbers = sum(v.shape[1] for v in vars(spectra).values() if np.ndim(v) == 2)
    each = 16 * numbers + 8 * count * gain_count * (1 + (kept or 0)) + 64
    files = ("circle", method)
    with device:
        on_circle = circle()
        for part in batches(len(spectra), each, MOST_THREADS // max(gain_count, 1)):
            some = spectra.take(part)
            shapes, size = _shapes(some), some.gains.shape
            peaks, ends = cupy.empty((count, *size), float), rows(passing[part], float)
            every = cupy.empty((count, kept or 0, *size), float)
            outputs = (peaks,) if kept is None else (peaks, every, bool(kept))
            gains = rows(some.gains.T, float), gain_count
            launch(
                f"{method}_peaks",
                files,
                macros,
                some.gains.size,
                *shapes,
                *on_circle,
                *gains,
                *outputs,
            )
            launch(f"{method}_passing", files, macros, len(some), *shapes, *on_circle, ends)
            peak[:, part], passing[part] = cupy.asnumpy(peaks), cupy.asnumpy(ends).T
            response[:, part] = np.moveaxis(cupy.asnumpy(every), 1, 3)
    return Peaks(peak, passing, response if kept else None)


def sampled_peaks(spectra: Spectra, z: Array, measured: Array, response: bool) -> Peaks:
    def circle() -> tuple[Any, ...]:
        return (
            rows(z, complex),
            rows(measured if len(measured) else np.ones(len(z)), complex),
            len(z),
        )

    return _run("sampled", spectra, {"GROUP": min(spectra.top + 1, 8)}, circle, len(z) * response)


def exact_peaks(spectra: Spectra) -> Peaks:
    def circle() -> tuple[Any, ...]:
        return rows(_TABLES, float), -np.pi * spectra.is_complex, spectra.degree()

    return _run(
        "exact", spectra, {name: getattr(panels, name) for name in _PANEL_MACROS}, circle, None
    )
