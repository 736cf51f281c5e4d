"""What loops that vary cost, on one core.

    python benchmarks/varying_loops.py [WORD ...]    only the parts whose names hold a word

Each time is that of a whole warm run over its points, and is the best of two rounds, or of six
where lengths are compared: that ratio has less room for a shared machine's noise.
"""

from __future__ import annotations

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import tracemalloc
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import svds

import harness
import ilcsweep
from harness import best_of, span
from ilcsweep._input.sweep import load
from ilcsweep._problem.evaluate import evaluate
from machines import MACHINES, Tables

_ONE_GAIN = {"g": [0.8], "fc": [6e4], "phi": span(-30, 30, 4), "df": span(100, 400, 8)}


def cavity(samples: int, **axes: Any) -> Tables:
    """The RF cavity, with a detuning that runs from df to -df along the pulse."""
    sweep = MACHINES["RF cavity"]
    plant = {key: value for key, value in sweep["plant"].items() if key not in ("num", "den")}
    plant |= {"a": [["-2*pi * (217 - 1j*df * (1 - 2*t))"]], "b": ["2*pi * 217"], "c": [1]}
    return sweep | {
        "axes": sweep["axes"] | {"df": [100, 200, 400]} | axes,
        "plant": plant,
        "model": {"at": {"phi": 0, "df": 0, "t": 0}},
        "trial": {"samples": samples, "map": "input", "padding": 50},
        "eigen": {"radius": False},
    }


def gantry(samples: int) -> Tables:
    """The gantry, whose first mode stiffens along the move."""
    sweep = MACHINES["six-mode gantry"]
    a = [list(row) for row in sweep["plant"]["a"]]
    a[3][2] += " * (0.9 + 0.2 * smooth(t))"
    return sweep | {
        "plant": sweep["plant"] | {"a": a},
        "model": {"at": {"k": 1, "t": 0.5}},
        "trial": {"samples": samples, "map": "input", "padding": 100},
        "eigen": {"radius": False},
    }


def beside_eigvalsh() -> None:
    """sigma at N = 1,000, beside eigvalsh of a matrix F^H F that is given for nothing."""
    sweeps = {
        "cavity": cavity(1000),
        "cavity, no gain axis": cavity(1000, **_ONE_GAIN),
        "gantry": gantry(1000),
    }
    for name, tables in sweeps.items():
        sweep, axes = ilcsweep.load(tables), load(tables).axes
        at = {key: values[len(values) // 2] for key, values in axes.items()}
        f = ilcsweep.operators(sweep, at).F.toarray()
        (ours, maps), (peer, values) = best_of(
            partial(ilcsweep.run, sweep), partial(np.linalg.eigvalsh, f.conj().T @ f)
        )
        np.testing.assert_allclose(maps.sigma.sel(at), values[-1], 1e-8)
        each, flagged = ours / maps.sigma.size, np.count_nonzero(maps.status)
        print(
            f"{name}: {each * 1e3:.3g} ms a point, eigvalsh {peer * 1e3:.3g} ms, ratio "
            f"{peer / each:.3g}; {flagged} of {maps.sigma.size} points flagged"
        )


def _peak_bytes(tables: Tables) -> int:
    """Return the most that NumPy holds while all the points are computed as one batch."""
    problem = load(tables)
    tracemalloc.start()
    evaluate(problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def over_the_length() -> None:
    """The cavity's sigma at 60 points, as N grows tenfold."""
    lengths, axes = (1000, 10_000, 100_000), {"fc": [6e4], "phi": [0, 20], "df": [100, 400]}
    sweeps = [cavity(samples, **axes) for samples in lengths]
    runs = [partial(ilcsweep.run, ilcsweep.load(tables)) for tables in sweeps]
    timed = best_of(*runs, rounds=6)
    figures = np.array([[seconds for seconds, _ in timed], [*map(_peak_bytes, sweeps)]]).T
    for k, (samples, (_, maps)) in enumerate(zip(lengths, timed, strict=True)):
        assert not maps.status.any()
        (seconds, size), growth = figures[k], figures[k] / figures[k - 1]
        more = f"; {growth[0]:.3g} and {growth[1]:.3g} times the last" if k else ""
        print(f"N = {samples:,}: {seconds / 60 * 1e3:.3g} ms a point, {size / 1e6:.3g} MB{more}")


def basis_law() -> None:
    """The stage under the basis law with five functions, at 99 points."""
    stage = MACHINES["stage"]
    basis = ["acceleration", "velocity", "tanh(velocity / 0.01)", "jerk", "1"]
    move = {"reference": "0.01 * smooth(1.4 * t)"}
    for samples in (1000, 10_000):
        tables = {key: stage[key] for key in ("plant", "controller", "model")} | {
            "axes": {key: axis for key, axis in stage["axes"].items() if key != "fc"},
            "learning": {"law": "basis", "gain": "g", "basis": basis},
            "trial": {"samples": samples},
            "eigen": {},
            "tracking": move,
        }
        problem = load(tables)
        jobs = [
            partial(evaluate, problem, None, {k: problem.analyses[k]})
            for k in ("eigen", "tracking")
        ]
        (of_sigma, found), (of_trials, _) = best_of(*jobs)
        f = ilcsweep.operators(tables, {key: axis[0] for key, axis in problem.axes.items()}).F
        norm = svds(f, 1, return_singular_vectors=False)[0]
        np.testing.assert_allclose(found.values["sigma"].flat[0], norm**2, 1e-8)
        print(
            f"N = {samples:,}: sigma and rho {of_sigma / 99 * 1e3:.2g} ms a point, "
            f"200 tracked trials {of_trials / 99 * 1e3:.2g} ms"
        )


if __name__ == "__main__":
    harness.run_parts(beside_eigvalsh, over_the_length, basis_law)
