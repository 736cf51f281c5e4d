"""`ilcsweep doctor`: what is installed, what it runs on, and whether it computes rightly."""

from __future__ import annotations

import contextlib
import platform
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

import numpy as np

from ilckernels.cuda import device
from ilcsweep._engine.compute import compute
from ilcsweep._engine.cross_check import cross_check
from ilcsweep._engine.worker import build
from ilcsweep._errors import RunError
from ilcsweep._machine import cores, hardware
from ilcsweep._spec.document import read_document
from ilcsweep._sweep import load

_LIBRARIES = (
    "numpy", "scipy", "numba", "llvmlite", "dask", "distributed", "zarr", "xarray", "fsspec",
    "matplotlib", "cupy", "cupy-cuda12x", "cupy-cuda13x", "s3fs",
)  # fmt: skip


def examine() -> Iterator[str]:
    yield f"ilcsweep {build()} on Python {platform.python_version()}, {platform.platform()}"
    versions = []
    for name in _LIBRARIES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions.append(f"{name} {metadata.version(name)}")
    yield ", ".join(versions)
    yield f"CPU: {hardware('cpu')}, {cores()} cores"

    starter = read_document(Path(__file__).with_name("starter.toml"))[1]
    starter["axes"] = {"A": [0.3, 1.2], "B": [-0.4, 0.5], "v": [0.3]}
    slowly = {"eigen": {"method": "dense"}, "zdomain": {"exact": False, "theta": 20_000}}
    sweeps = [load(starter), load(starter | slowly)]
    fast, plain = (compute(one.loop, one.analyses, one.axes, "cpu")[0] for one in sweeps)
    for name, tolerance in (("sigma", 1e-8), ("z_peak", 1e-7)):
        if not np.allclose(fast[name], plain[name], rtol=tolerance, atol=0):
            raise RunError(f"on this CPU the two methods for {name} disagree. Please report this.")
    yield "CPU check: the fast kernels agree with dense eigenvalues and with dense samples"

    if reason := device.obstacle():
        yield f"GPU: none in use: {reason}."
        return
    yield from (f"GPU {index}: {line}" for index, line in enumerate(device.devices()))
    count = sum(cross_check(one.loop, one.analyses, one.axes) for one in sweeps)
    yield f"GPU check: every analysis agrees with the CPU at {count} points"
