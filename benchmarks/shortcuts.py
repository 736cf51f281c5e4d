"""Boundaries and search, beside the whole grids that they stand for, on one core.

python benchmarks/shortcuts.py [WORD ...]     only the parts whose names hold one of the words
"""

from __future__ import annotations

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

from functools import partial
from typing import Any

import numpy as np

import harness
import ilcsweep
from harness import best_of, noncausal, span
from machines import MACHINES


def boundaries() -> None:
    """The paper's three boundaries from a 21 x 21 grid, beside sigma on 1,000 x 1,000 points."""

    def over(count: int) -> dict[str, Any]:
        axes = {"A": span(0, 2, count), "B": span(-1, 1, count)}
        return noncausal(1, 1, eigen={"radius": False}) | {"axes": axes}

    tests = ["zdomain", "sigma", "rho"]
    (traced, curves), (dense, maps) = best_of(
        partial(ilcsweep.boundary, over(21), tests), partial(ilcsweep.run, over(1000))
    )
    passes = maps["sigma"] <= 1 + 1e-12
    assert abs(curves.attrs["share_sigma"] - passes.mean()) < 2e-3
    areas = ", ".join(f"{test} {curves.attrs[f'area_{test}']:.4f}" for test in tests)
    print(f"{traced:.2f} s against {dense:.2f} s, {traced / dense:.2f}; areas: {areas}")


def random_sweep(rng: np.random.Generator) -> dict[str, Any]:
    """Draw a resonant plant with an uncertain frequency, and a law with three things to choose."""
    axes = {"g": span(0.05, rng.uniform(1.2, 2.5), 40), "c": span(0.05, 0.9, 35)}
    axes["w"] = {"values": rng.uniform(0.2, 0.9) * np.array([0.9, 1, 1.1]), "uncertain": True}  # type: ignore[dict-item]
    pole = f"w * (-{rng.uniform(0.1, 0.7)} + {{}}j)"
    sweep: dict[str, Any] = {
        "axes": axes,
        "plant": {
            "continuous": True,
            "dt": 1,
            "poles": [pole.format(1), pole.format(-1)],
            "gain": "w**2",
        },
        "filter": {"cutoff": "c"},
        "trial": {"samples": int(rng.integers(40, 100)), "map": "input", "padding": 10},
        "eigen": {"radius": False},
        "tracking": {"reference": f"sin(pi * t)**2 * sin({rng.uniform(3, 12)} * t)"},
    }
    sweep["tracking"] |= {"iterations": int(rng.integers(5, 40))}
    sweep["tracking"] |= {"noise": 10 ** rng.uniform(-4, -2)} if rng.random() < 0.3 else {}
    if rng.random() < 0.6:
        axes["lead"] = range(8)  # type: ignore[assignment]
        return sweep | {"learning": {"gain": "g", "lead": "lead"}}
    axes["r"] = span(1e-4, 1, 8) | {"scale": "log"}  # type: ignore[assignment]
    law = {"law": "optimal", "gain": "g", "change_weight": "r"}
    return sweep | {"learning": law, "model": {"at": {"w": axes["w"]["values"][1]}}}  # type: ignore[index]


def random_searches() -> None:
    """The search on 30 random sweeps of 11,200 settings, beside `tune` on all of them."""
    rng, ratios, tried = np.random.default_rng(0), [], []
    for _ in range(30):
        sweep = ilcsweep.load(random_sweep(rng))
        maps, found = ilcsweep.run(sweep), ilcsweep.tune(sweep)
        whole = ilcsweep.tune(maps)
        assert (maps["sigma"].sel(found["parameters"]) <= 1 + 1e-12).all()
        ratios.append(found["error"] / whole["error"])
        tried.append(found["tried"])
        print(f"{ratios[-1]:.3f} ({tried[-1]})", end=" ", flush=True)
    within = np.count_nonzero(np.array(ratios) <= 1.05)
    print(f"\nall safe; {within} within 5%; the median tried {np.median(tried):.0f} settings")


def machine_search() -> None:
    """The whole command on the stage, with 128,592 settings and 9 plants."""
    stage = MACHINES["stage"]
    axes = {"g": span(0.1, 1.6, 76), "fc": span(20, 300, 141), "order": [2, 3, 4, 6]}
    axes |= {"K": [10, 40, 100]}
    axes |= {name: {"values": stage["axes"][name], "uncertain": True} for name in ("m", "fr")}
    sweep = stage | {
        "axes": axes,
        "filter": {"cutoff_hz": "fc", "order": "order"},
        "trial": {"samples": 1200, "map": "input", "padding": "K"},
        "eigen": {"radius": False},
        "tracking": {"reference": "0.1 * smooth(1.5 * t)", "iterations": 12, "noise": 6e-8},
    }
    with harness.folder() as folder:
        (path := folder / "stage.toml").write_text(harness.write_document(sweep))
        seconds = min(harness.command("tune", path, cores=harness.CORES[-1:])[1] for _ in range(2))
    print(f"{seconds:.1f} s of CPU, {seconds / harness.import_seconds():.1f} imports")


if __name__ == "__main__":
    harness.run_parts(boundaries, machine_search, random_searches)
