"""The CUDA back end: see `batches.Backend`."""

from __future__ import annotations

import cupy
import cupyx
import numpy as np

from ilckernels import dense, windows
from ilckernels.batches import UNITY, Array, Loops, Sums, System, pick
from ilckernels.cuda.launch import batches, device, launch, rows
from ilckernels.peaks.cuda import exact_peaks, sampled_peaks

NAME = "cuda"
__all__ = ["NAME", "bracket_sigma", "exact_peaks", "gram_eigenvalue", "iterate", "sampled_peaks"]

_WINDOW_TAPS = 12
_WINDOW_MACROS = "filtered", "x_ahead", "x_window", "y_ahead", "y_window", "states"
#: cuSOLVER's batched Jacobi solver counts its workspace in 32 bits.
_MOST_ENTRIES = 1 << 26


def iterate(loops: Loops, seed: Array, trials: int, level: int, history: bool) -> Sums:
    kind = complex if loops.is_complex or np.iscomplexobj(seed) else float
    n, plant, tap_count = loops.samples, loops.plant, loops.taps.shape[1]
    recursive = isinstance(plant, System)
    macros = {
        "IS_COMPLEX": kind is complex,
        "CONVOLVE": not recursive,
        "ORDER": plant.order if isinstance(plant, System) else 0,
        "COMPANION": isinstance(plant, System) and plant.companion,
        "TAPS": tap_count if tap_count <= _WINDOW_TAPS else 0,
        "LOWPASS": 0 if loops.lowpass is None else loops.lowpass.order,
        "FILTER_TAPS": loops.filter_taps is not None,
    }
    plants = plant.coefficients() if isinstance(plant, System) else plant[:, :n][:, ::-1]
    filters, vectors, kept = loops.filter_coefficients(), 3 - recursive, 2 * trials * history
    results, past = np.empty((11, len(loops))), np.empty((kept, len(loops)))
    numbers = vectors * n + plants.shape[1] + tap_count + filters.shape[1]
    with device:
        for part in batches(len(loops), numbers * np.dtype(kind).itemsize + 8 * (11 + kept)):
            count, own_plants, own_filters = (
                part.stop - part.start,
                pick(plants, part),
                pick(filters, part),
            )
            out, out_past = cupy.empty((11, count), float), cupy.empty((kept, count), float)
            launch(
                "iterate", ("recursion", "trials"), macros, count,
                count, n, trials, float(level), rows(seed, kind),
                rows(own_plants, kind), *own_plants.shape,
                rows(loops.taps[part], kind), tap_count, loops.first,
                rows(own_filters, kind), *own_filters.shape, loops.filter_first,
                cupy.empty((vectors, n, count), kind), out, out_past, history,
            )  # fmt: skip
            results[:, part], past[:, part] = cupy.asnumpy(out), cupy.asnumpy(out_past)
    return Sums.decode(results, past)


def bracket_sigma(loops: Loops, gains: Array) -> Array:
    """Each thread bisects from scratch: guesses from neighbours would take several launches."""
    assert isinstance(loops.plant, System)
    layout, kind = windows.Windows.of(loops), complex if loops.is_complex else float
    macros = {name.upper(): getattr(layout, name) for name in (*vars(layout), *_WINDOW_MACROS)}
    macros |= {name: getattr(windows, name) for name in ("BRACKET", "SMALLEST", "FAR")}
    macros |= {"IS_COMPLEX": kind is complex, "UNITY": UNITY}
    parts = loops.plant.coefficients(), loops.taps, loops.filter_coefficients()
    bounds = np.empty((3, len(loops)))
    with device:
        for part in batches(len(loops), 16 * sum(one.shape[1] for one in parts) + 24):
            plants, taps, filters = (rows(pick(one, part), kind) for one in parts)
            count = part.stop - part.start
            out = cupy.empty((3, count), float)
            launch(
                "bracket_sigma", ("recursion", "sigma"), macros, count,
                count, loops.samples, plants, plants.shape[1], taps, filters, filters.shape[1], out,
            )  # fmt: skip
            bounds[:, part] = cupy.asnumpy(out)
    return bounds


def gram_eigenvalue(factors: list[Array]) -> Array:
    count, n = max(map(len, factors)), factors[0].shape[1]
    result = np.empty(count)
    # Without this, CuPy returns whatever the solver had reached when it gave up.
    with device, cupyx.errstate(linalg="raise"):
        for part in batches(count, 16 * 8 * n * n, _MOST_ENTRIES // (n * n)):
            on_device = [cupy.asarray(pick(factor, part)) for factor in factors]
            result[part] = cupy.asnumpy(dense.gram_eigenvalue(on_device, cupy))
    return result
