"""Whole warm runs of sweep files on one core, beside what --dry-run foresees.

    python benchmarks/whole_runs.py [SWEEP.toml ...]     by default the examples

Times are CPU seconds, and also multiples of the time that Python takes to import the libraries.
"""

from __future__ import annotations

import re
import subprocess
import sys
from pathlib import Path

import xarray as xr

import harness
from harness import CORES, command

_UNITS = {"s": 1, "min": 60, "h": 3600, "MB": 1, "GB": 1000}


def foreseen(path: Path) -> tuple[float, float]:
    """Return the seconds and the megabytes that --dry-run expects."""
    line = [sys.executable, "-m", "ilcsweep", "run", str(path), "--dry-run", "--workers", "1"]
    text = subprocess.run(line, capture_output=True, text=True, check=True).stdout
    figures = (re.findall(rf"{key} ([\d.]+) (\w+)", text)[0] for key in ("time:", "worker: about"))
    seconds, megabytes = (float(number) * _UNITS[unit] for number, unit in figures)
    return seconds, megabytes


def main() -> None:
    examples = sorted(Path(__file__).parents[1].glob("examples/*.toml"))
    unit = harness.import_seconds()
    print(f"An import takes {unit:.2f} s.\n")
    print("| sweep | CPU s | imports | foreseen s | MB | foreseen MB | verdicts in doubt |")
    print("|---|---|---|---|---|---|---|")
    for path in map(Path, sys.argv[1:] or examples):
        with harness.folder() as folder:
            store = folder / "maps.zarr"
            line = "run", path, "-o", store, "--overwrite", "--workers", 1
            first = command(*line, cores=CORES[-1:])  # which may compile
            warm = command(*line, cores=CORES[-1:], memory=True)
            doubts = int((xr.open_zarr(store)["verdict_doubt"] > 0).sum())
        seconds, expected = min(first.cpu_seconds, warm.cpu_seconds), foreseen(path)
        print(
            f"| {path.stem} | {seconds:.1f} | {seconds / unit:.1f} | {expected[0]:.1f} | "
            f"{warm.peak_bytes / 1e6:.0f} | {expected[1]:.0f} | {doubts} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
