"""The store, the table and the plot of `ilcsweep bench`."""

from __future__ import annotations

import json
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from matplotlib.figure import Figure

from ilcsweep._common.errors import SweepError
from ilcsweep._common.host import hardware
from ilcsweep._engine.backends import resolve
from ilcsweep._engine.worker import one_thread
from ilcsweep._presentation.plots import scales
from ilcsweep._presentation.plots.figures import DPI, PICTURES
from ilcsweep._store.location import Location
from ilcsweep._tasks.bench.measure import ALWAYS_ON_CPU, measure
from ilcsweep._tasks.selection import output_file
from ilcsweep._version import __version__


def _draw(timings: xr.Dataset, path: Path) -> None:
    figure = Figure(figsize=(6.6, 4.8), layout="constrained")
    ax = figure.subplots()
    looks = zip(
        (scales.BLUE, scales.GREEN, scales.RED, scales.ORANGE, scales.PINK), "osD^v", strict=True
    )
    for name, (colour, marker) in zip(timings["method"].values, looks, strict=True):
        of_method = timings.sel({"method": name})
        spread = [0 * of_method["spread"], of_method["spread"]]
        label = f"{name}: N^{float(of_method['exponent']):.2f}"
        ax.errorbar(
            of_method["N"],
            of_method["seconds"],
            spread,
            color=colour,
            marker=marker,
            markersize=4,
            label=label,
        )
    ax.set(xscale="log", yscale="log", xlabel="samples in a trial, N", ylabel="seconds a point")
    ax.set_title(timings.attrs["hardware"], fontsize="small", parse_math=False)
    ax.grid(alpha=0.3)
    ax.legend()
    figure.savefig(path, dpi=DPI)


def _table(timings: xr.Dataset) -> list[str]:
    def row(label: object, cells: list[str]) -> str:
        return f"{label!s:>9}" + "".join(f"{cell:>15}" for cell in cells)

    lines = ["seconds a point", row("N", list(timings["method"].values))]
    for n, times in zip(timings["N"].values, timings["seconds"].values.T, strict=True):
        lines.append(row(n, [f"{time:.3g}" if np.isfinite(time) else "" for time in times]))
    return [
        *lines,
        row("exponent", [f"{value:.2f}" for value in timings["exponent"].values]),
        row("from N", list(map(str, timings["fitted_from"].values))),
        "z-direct agrees with z-fft, and the eigen methods with each other, to 1e-8. Of "
        f"{int(timings['compared'].sum()):,} verdicts, the z-domain test is the stricter on "
        f"{int(timings['z_stricter'].sum()):,}.",
    ]


def _save(timings: xr.Dataset, location: Location) -> None:
    """Write the timings by way of memory, since Zarr clears a remote folder by a pattern that may
    match others.
    """
    files: dict[str, Any] = {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        timings.to_zarr(zarr.storage.MemoryStore(files), zarr_format=3)
    for name in set(timings.variables) & set(location.names()):
        location.remove(str(name))
    for name, data in files.items():
        location.write(name, data.to_bytes())


def bench(output: str, max_samples: int, limit: float, repeats: int, choice: str) -> list[str]:
    location, backend = Location.of(output), resolve(choice)
    location.require_writable()
    root = location.read_json("zarr.json")
    if (location.is_local and os.path.isfile(location.url)) or (
        location.names() and "ilcsweep_bench" not in json.dumps(root)
    ):
        raise SweepError(
            f"{output} is there already, and is not the store of a bench. Choose another."
        )
    picture = Path(
        output if location.is_local else output.rstrip("/").rpartition("/")[2]
    ).with_suffix(".png")
    with output_file(picture, PICTURES) as draft, one_thread():
        timings = measure(max_samples, limit, repeats, backend)
        timings.attrs = {
            "ilcsweep_bench": __version__,
            "backend": backend,
            "repeats": repeats,
            "hardware": hardware(backend) + f"; {ALWAYS_ON_CPU} on the CPU" * (backend == "cuda"),
        }
        _save(timings, location)
        _draw(timings, draft)
    return [*_table(timings), f"on {timings.attrs['hardware']}", f"wrote {output} and {picture}"]
