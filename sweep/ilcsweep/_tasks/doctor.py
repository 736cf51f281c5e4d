"""`ilcsweep doctor`: what is installed, what it runs on, and whether it computes rightly."""

from __future__ import annotations

import contextlib
import platform
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from ilckernels.clock import working_time
from ilckernels.cuda import device
from ilcsweep._common.errors import RunError
from ilcsweep._common.host import cores, hardware
from ilcsweep._engine.worker import build
from ilcsweep._input.document import read_document
from ilcsweep._input.sweep import load
from ilcsweep._problem.analyses import ANALYSES
from ilcsweep._problem.evaluate import evaluate

_LIBRARIES = (
    "numpy", "scipy", "numba", "llvmlite", "dask", "distributed", "zarr", "xarray", "fsspec",
    "matplotlib", "cupy", "cupy-cuda12x", "cupy-cuda13x", "s3fs",
)  # fmt: skip
_SIDE = 128  # of the grid that is timed
#: For each variable: its table, that table's keys, and twice the error that a back end may have.
_TIMED = {
    "z_peak": ("zdomain", {}, 2e-8),
    "sigma": ("eigen", {"radius": False}, 2e-8),
    "region": ("eigen", {"radius": "verdict"}, 0),
    "log_final": ("simulate", {}, 2e-6),
    "error_final": ("tracking", {"reference": "smooth(2 * t)", "iterations": 30}, 2e-6),
}


def examine() -> Iterator[str]:
    yield f"ilcsweep {build()} on Python {platform.python_version()}, {platform.platform()}"
    versions = []
    for name in _LIBRARIES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions.append(f"{name} {metadata.version(name)}")
    yield ", ".join(versions)
    yield f"CPU: {hardware('cpu')}, {cores()} cores"

    starter = read_document(Path(__file__).parents[1] / "starter.toml")[1]
    starter["axes"] = {"A": [0.3, 1.2], "B": [-0.4, 0.5], "v": [0.3]}
    slowly = {"eigen": {"method": "dense"}, "zdomain": {"exact": False, "theta": 20_000}}
    sweeps = [load(starter), load(starter | slowly)]
    fast, plain = (evaluate(sweep).values for sweep in sweeps)
    for name, tolerance in (("sigma", 1e-8), ("z_peak", 1e-7)):
        if not np.allclose(fast[name], plain[name], rtol=tolerance, atol=0):
            raise RunError(f"on this CPU the two methods for {name} disagree. Please report this.")
    yield "CPU check: the fast kernels agree with dense eigenvalues and with dense samples"

    if reason := device.obstacle():
        yield f"GPU: none in use: {reason}."
        return
    yield from (f"GPU {index}: {line}" for index, line in enumerate(device.devices()))
    yield from (_beside_the_cpu(name, starter, *how) for name, how in _TIMED.items())
    yield "GPU check: every analysis agrees with the CPU"


def _beside_the_cpu(
    name: str, starter: dict[str, Any], table: str, keys: Any, allowed: float
) -> str:
    """Compare and time one variable on both back ends, once compiled. The CPU has one core."""
    grid = {"A": np.linspace(0.05, 1.9, _SIDE), "B": np.linspace(-0.9, 0.9, _SIDE), "v": [0.3]}
    tables = {key: entries for key, entries in starter.items() if key not in ANALYSES}
    sweep, faults, maps, seconds = load(tables | {"axes": grid, table: keys}), set[str](), [], []
    for backend in ("cpu", "cuda"):
        for _ in range(2):
            started = working_time()
            results, _, own_faults = evaluate(sweep, backend=backend)
            faults |= own_faults
        maps.append(results)
        seconds.append(working_time() - started)
    if faults:
        raise RunError(f"{min(faults)}. Use --backend cpu, and please report this.")
    is_unflagged = (maps[0]["status"] == 0) & (maps[1]["status"] == 0)
    cpu, gpu = (of_backend[name][is_unflagged] for of_backend in maps)
    differs = cpu != gpu
    off = np.max(np.abs(gpu - cpu)[differs] / np.maximum(np.abs(cpu[differs]), 1), initial=0)
    if not off <= allowed:
        raise RunError(f"the GPU and the CPU disagree on {name} by {off:.2g}. Please report this.")
    return (
        f"  {name}: within {off:.1g} of the CPU at {is_unflagged.sum():,} points; "
        f"{seconds[1]:.3g} s on the GPU, and {seconds[0]:.3g} s on one core "
        f"({seconds[0] / seconds[1]:.2g}x)"
    )
