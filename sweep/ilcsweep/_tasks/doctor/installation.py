"""What is installed, what it runs on, and a quick check of each back end."""

from __future__ import annotations

import contextlib
import platform
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

import numpy as np

from ilckernels.cuda import device
from ilcsweep._common.errors import RunError
from ilcsweep._common.host import cores, hardware
from ilcsweep._engine.worker import build
from ilcsweep._input.document import read_document
from ilcsweep._input.sweep import load
from ilcsweep._problem.evaluate import evaluate
from ilcsweep._tasks.doctor import gpu, sweeps

_LIBRARIES = (
    "numpy", "scipy", "numba", "llvmlite", "dask", "distributed", "zarr", "xarray", "fsspec",
    "matplotlib", "cupy", "cupy-cuda12x", "cupy-cuda13x", "s3fs",
)  # fmt: skip
_SIDE = 16  # of a grid that is checked


def examine() -> Iterator[str]:
    yield f"ilcsweep {build()} on Python {platform.python_version()}, {platform.platform()}"
    versions = []
    for name in _LIBRARIES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions.append(f"{name} {metadata.version(name)}")
    yield ", ".join(versions)
    yield f"CPU: {hardware('cpu')}, {cores()} cores"

    starter = read_document(Path(__file__).parents[2] / "starter.toml")[1]
    starter["axes"] = {"A": [0.3, 1.2], "B": [-0.4, 0.5], "v": [0.3]}
    slowly = {"eigen": {"method": "dense"}, "zdomain": {"exact": False, "theta": 20_000}}
    fast, plain = (evaluate(load(tables)).values for tables in (starter, starter | slowly))
    for name, tolerance in (("sigma", 1e-8), ("z_peak", 1e-7)):
        if not np.allclose(fast[name], plain[name], rtol=tolerance, atol=0):
            raise RunError(f"on this CPU the two methods for {name} disagree. Please report this.")
    yield "CPU check: the fast kernels agree with dense eigenvalues and with dense samples"

    if reason := device.obstacle():
        yield f"GPU: none in use: {reason}."
        return
    yield from (f"GPU {index}: {line}" for index, line in enumerate(device.devices()))
    to_check = sweeps.of_the_paper(_SIDE)
    for name in ("peaks", "trials", "sigma and rho", "tracking, with a filter"):
        yield f"  {name}: as on the CPU, at all {gpu.check(to_check[name])['points']:,} points"
    yield "GPU check: every analysis agrees with the CPU. `doctor --full` tries every kernel"
