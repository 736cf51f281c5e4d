"""What the engine costs as a library, on one core.

    python benchmarks/library.py [WORD ...]     only the parts whose names hold one of the words

Each figure is the best of some rounds, after one that compiles, and the answers are checked.
"""

from __future__ import annotations

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import shutil
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import harness
import ilcsweep
from harness import best_of, noncausal, span
from ilckernels.arrays import Array
from machines import MACHINES


def scattered_points() -> None:
    """100,000 random points of the paper's loop, beside a grid of as many with no gain axis."""
    rng, taps = np.random.default_rng(0), {0: 1, 1: "v", 2: "v", 3: "v"}
    ranges = {"A": (0.004, 2), "B": (-0.99, 0.99), "v": (0, 0.5)}
    points = {name: rng.uniform(*ends, 100_000) for name, ends in ranges.items()}
    axes = {"A": [0.7], "B": span(*ranges["B"], 400), "v": span(*ranges["v"], 250)}
    jobs: dict[str, Any] = {"z_peak": {"zdomain": {}}, "sigma": {"eigen": {"radius": False}}}
    for name, tables in jobs.items():
        sweep = ilcsweep.load(
            noncausal(1, 1, **tables) | {"axes": axes, "learning": {"taps": taps}}
        )
        (on_grid, _), (listed, found) = best_of(
            partial(ilcsweep.run, sweep), partial(ilcsweep.evaluate, sweep, points)
        )
        few = {key: values[:4] for key, values in points.items()}
        ((quick, _),) = best_of(partial(ilcsweep.evaluate, sweep, few), rounds=10)
        expected = ilcsweep.check(sweep, {key: values[0] for key, values in points.items()})
        np.testing.assert_allclose(found[name][0], expected[name], 2e-8)
        print(
            f"{name}: scattered {listed:.3g} s, grid {on_grid:.3g} s, "
            f"ratio {listed / on_grid:.2f}; four points {quick * 1e3:.1f} ms"
        )


def _afresh(sweep: Any, store: Path, *earlier: Path) -> Any:
    shutil.rmtree(store, ignore_errors=True)
    return ilcsweep.run(sweep, store, reuse=earlier)


def reuse() -> None:
    """A grid that grows by 5% along each axis in turn, beside computing all of it."""
    subjects = {
        "the paper's sigma and rho": noncausal(100, 200, eigen={}),
        "the paper's trials": noncausal(400, 400, simulate={}),
        "the stage's sigma": MACHINES["stage"]
        | {"trial": {"samples": 1000, "map": "input"}, "eigen": {"radius": False}},
    }
    subjects["the stage's sigma"]["axes"] |= {"g": span(0.1, 1.5, 60), "fc": span(20, 300, 60)}
    for subject, sweep in subjects.items():
        with harness.folder() as folder:
            ((whole, maps),) = best_of(partial(_afresh, sweep, folder / "whole"), rounds=1)
            for axis in list(sweep["axes"])[:2]:
                fewer = maps[axis].values[: maps.sizes[axis] * 20 // 21]
                _afresh(sweep | {"axes": sweep["axes"] | {axis: fewer}}, folder / "part")
                ((taken, again),) = best_of(
                    partial(_afresh, sweep, folder / "new", folder / "part")
                )
                name = "sigma" if "sigma" in maps else "log_max"
                np.testing.assert_allclose(again[name], maps[name], 2e-8, 1e-9)
                print(f"{subject}, {axis}: {taken:.2f} s of {whole:.2f} s, {taken / whole:.2f}")


def _by_dense_powers(f: Array, trials: int) -> float:
    """Take each norm from eigvalsh, which is faster than a singular value decomposition."""
    power, logs = f, [0.0]
    for _ in range(trials):
        square = np.linalg.eigvalsh(power.T @ power)[-1]
        logs.append(logs[-1] + np.log10(square))
        power = f @ (power / np.sqrt(square))
        power[np.abs(power) < 1e-100] = 0  # subnormal numbers would slow BLAS down
    return max(logs)


def worst_growth() -> None:
    """`log_worst` at N = 100 over 200 trials, over the paper's plane and where it is transient."""
    sweep = ilcsweep.load(noncausal(40, 40, simulate={"worst": True}))
    regions = ilcsweep.run(noncausal(40, 40, eigen={})).region.to_series()
    for name, chosen in (("the whole plane", regions), ("transient", regions[regions == 1])):
        points = chosen.index.to_frame()
        ((seconds, found),) = best_of(partial(ilcsweep.evaluate, sweep, points))
        tried = range(0, len(points), len(points) // 12)
        loops = [ilcsweep.operators(sweep, dict(points.iloc[k])).F.toarray() for k in tried]
        ((dense, logs),) = best_of(lambda: [_by_dense_powers(f, 200) for f in loops], rounds=1)  # noqa: B023
        np.testing.assert_allclose(found["log_worst"][list(tried)], logs, 0, 0.01)
        ours, theirs = seconds / len(points), dense / len(loops)
        print(
            f"{name}: {ours * 1e3:.2f} ms a point, dense {theirs * 1e3:.0f}, {theirs / ours:.0f}x"
        )


if __name__ == "__main__":
    harness.run_parts(scattered_points, reuse, worst_growth)
