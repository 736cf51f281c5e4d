"""Start-up, cores, memory, size and the scheduler. It writes up to 20 GB of temporary files.

python benchmarks/scaling.py [PART ...], where a part is the name of a function below
"""

from __future__ import annotations

import sys
import time
import tomllib
from pathlib import Path
from unittest import mock

import numpy as np
import xarray as xr
from scipy import signal

import harness
import ilcsweep
import subjects
from harness import command, noncausal, run
from ilcsweep._engine import clusters, plan, pools
from ilcsweep._input.document import write_document
from ilcsweep._input.sweep import load
from ilcsweep._store.tiling import Tiling


def row(what: str, figure: str) -> None:
    print(f"| {what} | {figure} |", flush=True)


def start(folder: Path) -> None:
    small, store = noncausal(16, 4, zdomain={}, eigen={}, simulate={}), folder / "s.zarr"
    cache = {"NUMBA_CACHE_DIR": str(folder / "cache")}
    row("`ilcsweep --help`", f"{min(command('--help').seconds for _ in range(3)):.2f} s")
    row(
        "a first run of all three analyses, compiling",
        f"{run(small, store, 2, **cache).seconds:.1f} s",
    )
    row("the same, warm", f"{min(run(small, store, 2, **cache).seconds for _ in range(3)):.1f} s")


def first_answer(folder: Path) -> None:
    """The README's commands. Compiling is what an empty cache adds to their CPU time."""
    sweep, store, cache = folder / "stage.toml", folder / "stage.zarr", str(folder / "cache")
    setting = "--at", "g=0.45", "--at", "fc=60"
    lines = [
        ("run", sweep, "-o", store, "--overwrite"),
        ("plot", store, "error_expected", "-o", folder / "stage.png"),
        ("tune", store),
        ("check", sweep, *setting, "--at", "m=3"),
        ("design", sweep, *setting, "-o", folder / "law.h"),
    ]
    started = command("init", sweep, "--machine")
    cpu_seconds = {}
    for state in ("an empty cache", "a full one"):
        used = {line[0]: command(*line, NUMBA_CACHE_DIR=cache) for line in lines}  # type: ignore[arg-type]
        cpu_seconds[state] = sum(usage.cpu_seconds for usage in used.values())
        each = ", ".join(f"`{name}` {usage.seconds:.1f} s" for name, usage in used.items())
        row(f"the stage of `init --machine`, with {state}", each)
    cold, warm = cpu_seconds.values()
    imports = (warm - used["check"].cpu_seconds + started.cpu_seconds) / harness.import_seconds()
    row("the README's five, warm, with `init` and without `check`", f"{imports:.1f} imports")
    row(
        "their CPU time from an empty cache, and its compiling",
        f"{cold:.0f} s, {cold - warm:.1f} s",
    )


def cores(folder: Path) -> None:
    store, sizes = folder / "s.zarr", {"simulate": (100, 2600), "zdomain": (1000, 100_000)}
    for analysis, pair in sizes.items():
        sweeps = [noncausal(256, size, **{analysis: {}}) for size in pair]  # type: ignore[arg-type]
        run(noncausal(8, 8, **{analysis: {}}), store)  # type: ignore[arg-type]
        rounds = [
            [[run(sweep, store, n).seconds for sweep in sweeps] for n in (1, 2)] for _ in range(2)
        ]
        one, two = np.diff(np.min(rounds, axis=0))[:, 0]
        row(f"two cores over one, [{analysis}], marginal", f"{one / two:.2f}x")


def size(folder: Path) -> None:
    store = folder / "s.zarr"
    run(noncausal(8, 8, zdomain={}), store)
    for poles in (4000, 100_000):
        usage = run(noncausal(1000, poles, zdomain={}), store, 2, memory=True)
        last = xr.open_zarr(store, chunks=None)["z_peak"][-1, -1, -1]
        np.testing.assert_allclose(last, 2 * 2 / (1 - 0.99) - 1)
        rate = f"{1e-3 * poles / usage.seconds:.1f} million points a second"
        figures = f"{usage.seconds:.1f} s, {rate}, {usage.peak_bytes / 1e6:.0f} MB"
        row(f"exact peaks at {poles * 1000:,} points, two cores", figures)
    long = noncausal(4, 4, 100_000, eigen={"radius": False})
    run(long, store)
    usage = run(long, store, memory=True)
    row(
        "sigma at N = 100,000, 16 points", f"{usage.seconds:.1f} s, {usage.peak_bytes / 1e6:.0f} MB"
    )
    (folder / "huge.toml").write_text(
        write_document(noncausal(10**5, 10**6, zdomain={}, simulate={}))
    )
    seconds = min(command("run", folder / "huge.toml", "--dry-run").seconds for _ in range(2))
    row("`--dry-run` of 10^11 points, with its trial tile", f"{seconds:.1f} s")


def billion(folder: Path) -> None:
    store = folder / "s.zarr"
    sweep = noncausal(31_623, 31_623, zdomain={})
    sweep["learning"] = {}
    usage = run(sweep, store, 2, memory=True)
    last = xr.open_zarr(store, chunks=None)["z_peak"][-1, -1, -1]
    np.testing.assert_allclose(last, 2 / (1 - 0.99) - 1)
    figures = f"{usage.seconds:.0f} s, {usage.peak_bytes / 1e6:.0f} MB"
    row("exact peaks of the causal loop at 10^9 points, two cores", figures)


def scheduler(folder: Path) -> None:
    """Scheduler and client share this process, so its CPU time is what a tile costs them both.
    Two workers run tiny tiles, bundled as they would be in a sweep of hours on 1,000 threads."""
    hours = load(noncausal(10**6, 10**6, simulate={}))
    tiling = plan.tile_sweep(hours)
    seconds = plan.trial_seconds(hours, tiling, "cpu") or 0
    size = pools._bundle_size(1000, len(tiling), seconds)
    for bundled in (1, size):
        used = []
        with (
            mock.patch.object(plan, "tile_sweep", lambda sweep: Tiling(sweep.shape, (8, 1))),
            mock.patch.object(pools, "_bundle_size", lambda *_, bundled=bundled: bundled),
            clusters.local_cluster(2) as client,
        ):
            for tiles in (10, 100, 2100):
                started, store = time.process_time(), folder / f"{bundled}-{tiles}.zarr"
                ilcsweep.run(noncausal(8, tiles, zdomain={}), store, client)
                used.append(time.process_time() - started)
        each = (used[2] - used[1]) / 2000
        what = f"CPU time of scheduler and client, a tile, with {bundled} to a task"
        row(
            what,
            f"{each * 1e3:.2g} ms: tiles of {seconds:.1f} s feed {seconds / each:,.0f} workers",
        )


def long_trials(folder: Path) -> None:
    """The time is the analysis's own, and the memory that of the whole command."""
    store = folder / "s.zarr"
    move = {"reference": "sin(pi * t)**2", "iterations": 50}
    cases = {
        "servo, 128 points, 50 tracked trials": subjects.SERVO.sweep(1) | {"tracking": move},
        "the same, 500 trials": subjects.SERVO.sweep(1) | {"tracking": move | {"iterations": 500}},
        "optimal law, 32 points, 50 tracked trials": subjects.OPTIMAL.sweep(1) | {"tracking": move},
        "optimal law, 32 points, sigma": subjects.OPTIMAL.sweep(1) | {"eigen": {"radius": False}},
    }
    for name, sweep in cases.items():
        figures = []
        run(sweep | {"trial": {"samples": 1000}}, store)
        for samples in (25_000, 50_000, 100_000):
            usage = run(sweep | {"trial": {"samples": samples}}, store, memory=True)
            seconds = sum(ilcsweep.info(store)["seconds"].values())
            figures.append(f"{seconds:.2g} s, {usage.peak_bytes / 1e6:.0f} MB")
        row(f"{name}, at N = 25,000; 50,000; 100,000", "; ".join(figures))


def padding(folder: Path) -> None:
    """The analyses' own times on the stage of `init --machine`, the least of three runs."""
    sweep = tomllib.loads(Path(ilcsweep.__file__).with_name("stage.toml").read_text())
    padded, sweep["eigen"] = sweep["trial"], {"radius": False}
    longer = padded | {"samples": padded["samples"] + 2 * padded["padding"], "padding": 0}
    rounds = []
    for trial in (padded, longer) * 3:
        run(sweep | {"trial": trial}, folder / "s.zarr")
        seconds = ilcsweep.info(folder / "s.zarr")["seconds"]
        rounds.append([seconds["eigen"], seconds["tracking"]])
    sigma, tracking = np.min(rounds[::2], axis=0) / np.min(rounds[1::2], axis=0)
    what = "a padded loop's cost over that of an unpadded one of N + 2K samples"
    row(what, f"`sigma` {sigma:.2f}x, tracking with noise {tracking:.2f}x")


def records(folder: Path) -> None:
    """A noisy step of a second-order plant, at 1,000 times the controller's rate."""
    t = np.arange(-50_000, 950_000) * 1e-6
    late = np.maximum(t - 0.004, 0)
    y = 1 - np.exp(-30 * late) * (np.cos(90 * late) + np.sin(90 * late) / 3)
    y += 0.02 * np.random.default_rng(0).normal(size=len(t))
    np.savetxt(
        folder / "step.csv", np.c_[t, y], ["%.6f", "%.6f"], ",", header="time,y", comments=""
    )
    plant = {"step_response": str(folder / "step.csv"), "step_size": 1, "dt": 1e-3, "fit": "auto"}
    run(noncausal(8, 8, zdomain={}) | {"plant": {"zeros": [0], "poles": [0.5]}}, folder / "s.zarr")
    usage = run({"plant": plant, "zdomain": {}}, folder / "s.zarr", memory=True)
    poles = xr.open_zarr(folder / "s.zarr")["measured_fit_poles"].values
    np.testing.assert_allclose(np.sort(poles), np.exp([-0.03 - 0.09j, -0.03 + 0.09j]), 1e-4)
    figures = f"{usage.seconds:.1f} s, {usage.peak_bytes / 1e6:.0f} MB"
    row("a CSV file of 1,000,000 rows, read, resampled and fitted", figures)


def closed_loop_record(folder: Path) -> None:
    """A motor with a resonance, under feedback, at the controller's own rate."""
    rng, rows, poles = np.random.default_rng(0), 1_000_000, [1, 0.9 + 0.3j, 0.9 - 0.3j]
    num, den = np.array([0, 0, 1e-3, 1e-3]), np.poly(poles)
    r, noise = rng.choice([-1.0, 1.0], rows // 20).repeat(20), 0.01 * rng.normal(size=rows)
    u = signal.lfilter(den, den + num, r - noise)
    columns = np.c_[r, u, r - u]
    np.savetxt(folder / "loop.csv", columns, "%.6f", ",", header="r,u,y", comments="")
    plant = {"record": str(folder / "loop.csv"), "fit": "auto", "reference_column": "r"}
    sweep = {"plant": plant | {"input_column": "u", "column": "y"}, "zdomain": {}}
    usage = run(sweep, folder / "s.zarr", memory=True)
    found = xr.open_zarr(folder / "s.zarr")["measured_fit_poles"].values
    np.testing.assert_allclose(np.sort(found), np.sort(poles), 5e-3)
    figures = f"{usage.seconds:.1f} s, {usage.peak_bytes / 1e6:.0f} MB"
    row("as many rows of a record under feedback, with its reference", figures)


def commands(folder: Path) -> None:
    cache = {"NUMBA_CACHE_DIR": str(folder / "cache")}
    times = [command("paper", "-o", folder / name, **cache).seconds for name in ("cold", "warm")]  # type: ignore[arg-type]
    row("`ilcsweep paper`, compiling and warm", f"{times[0]:.0f} s and {times[1]:.0f} s")
    row("`ilcsweep bench`", f"{command('bench', '-o', folder / 'b.zarr', **cache).seconds:.0f} s")  # type: ignore[arg-type]
    exponents = xr.open_zarr(folder / "b.zarr")["exponent"].to_series()
    row("its exponents", ", ".join(f"{name} {value:.2f}" for name, value in exponents.items()))


if __name__ == "__main__":
    print("| measure | figure |\n|---|---|")
    parts = start, first_answer, cores, size, billion, long_trials, padding, scheduler, records
    for part in (*parts, closed_loop_record, commands):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            with harness.folder() as scratch:
                part(scratch)
