"""Launching the z-domain kernels on a GPU, for rational loops."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from ilckernels.arrays import HUGE, UNITY, Array
from ilckernels.cuda import launch
from ilckernels.cuda.launch import rows
from ilckernels.peaks import panels
from ilckernels.peaks import spectra as numbering
from ilckernels.peaks.spectra import Peaks, Spectra

_MATRICES = panels.TO_CHEBYSHEV, panels.TO_BERNSTEIN, panels.TO_POWERS
_TABLES = np.concatenate([panels.POINTS, *(matrix.ravel() for matrix in _MATRICES)])
_SHARED_CONSTANTS = {
    panels: ("NODES", "PER_DEGREE", "PER_NEAREST", "AT_LEAST", "BETTER", "DEPTH"),
    numbering: ("PLANT", "MEMORY", *map(str.upper, numbering.ARRAYS)),
}


def _source(method: str) -> str:
    macros = {"HUGE_GAIN": HUGE, "UNITY": UNITY}
    for module, names in _SHARED_CONSTANTS.items():
        macros |= {name: getattr(module, name) for name in names}
    files = [
        Path(__file__).with_name(f"{name}.cu").read_text("utf-8") for name in ("circle", method)
    ]
    return "\n".join([*(f"#define {name} ({value!r})" for name, value in macros.items()), *files])


def _shapes(spectra: Spectra) -> tuple[Any, ...]:
    """The arguments that circle.cu calls SHAPES."""
    packed, poles = spectra.pack(), spectra.poles()
    return (
        len(spectra), *map(launch.cupy.asarray, packed), len(packed.places),
        rows(poles, complex), poles.shape[1], rows(spectra.taps, complex), spectra.taps.shape[1],
        rows(np.stack([spectra.power, spectra.first], axis=1), np.int32), spectra.top,
    )  # fmt: skip


def _run(method: str, spectra: Spectra, circle: tuple[Any, ...], kept: int | None) -> Peaks:
    """Run both kernels of a method. `kept` is the number of samples of the response to keep, and
    None for a method that has none."""
    cupy, count, gain_count = launch.cupy, spectra.top + 1, spectra.gains.shape[1]
    peak, passing = np.empty((count, *spectra.gains.shape)), spectra.gain_range()
    response = np.empty((*peak.shape, kept or 0))
    numbers = spectra.pack().places[:, 1].sum() + spectra.poles().shape[1] + spectra.taps.shape[1]
    with launch.on_device():
        kernels = [launch.compiled(f"{method}_{k}", _source(method)) for k in ("peaks", "passing")]
        local = max(kernel.local_size_bytes for kernel in kernels)
        each = 16 * (numbers + 4) + gain_count * (8 * count * (1 + (kept or 0)) + 8 + local)
        circle = tuple(cupy.asarray(one) if isinstance(one, np.ndarray) else one for one in circle)
        for part in launch.batches(len(spectra), each, launch.MOST_THREADS // gain_count):
            some = spectra.take(part)
            shapes, size = _shapes(some), some.gains.shape
            peaks, ends = cupy.empty((count, *size), float), rows(passing[part], float)
            every = cupy.empty((count, kept or 0, *size), float)
            outputs = (peaks,) if kept is None else (peaks, every, bool(kept))
            gains = rows(some.gains.T, float), gain_count
            launch.launch(kernels[0], some.gains.size, *shapes, *circle, *gains, *outputs)
            launch.launch(kernels[1], len(some), *shapes, *circle, ends)
            peak[:, part], passing[part] = cupy.asnumpy(peaks), cupy.asnumpy(ends).T
            response[:, part] = np.moveaxis(cupy.asnumpy(every), 1, 3)
    return Peaks(peak, passing, response if kept else None)


def sampled_peaks(spectra: Spectra, z: Array, response: bool) -> Peaks:
    return _run("sampled", spectra, (z, len(z)), len(z) if response else 0)


def exact_peaks(spectra: Spectra) -> Peaks:
    start = -np.pi if spectra.is_complex else 0.0
    return _run("exact", spectra, (_TABLES, start, spectra.degree()), None)
