"""How well the cost model chooses among the methods for sigma, on one core.

    python benchmarks/methods.py [WORD ...]     only the subjects whose names hold one of the words

Each method that the model puts within a factor of 4 of the cheapest is made to go first on one
batch. Its time includes that of the others for any points that it hands on.
"""

from __future__ import annotations

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import sys
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import ilcsweep
import subjects
from ilckernels.backends import Backend
from ilckernels.loops import Batch
from ilckernels.sigma.analysis import TOLERANCE, solve
from ilckernels.sigma.costs import OPERATIONS_A_SECOND, Workload
from ilckernels.sigma.solvers import METHODS, Solver, cheapest_first
from ilcsweep._engine import plan
from ilcsweep._input.document import read_document
from ilcsweep._input.sweep import load
from machines import MACHINES

_WORTH_TRYING = 4


def of_length(tables: dict[str, Any], samples: int, **trial: Any) -> dict[str, Any]:
    return tables | {"trial": {"samples": samples, **trial}}


SUBJECTS = {
    "paper, N = 100": of_length(subjects.PAPER.sweep(100), 100),
    "paper, N = 1,000": of_length(subjects.PAPER.sweep(16), 1000),
    "paper, N = 10,000": of_length(subjects.PAPER.sweep(16), 10_000),
    "no gain axis, N = 100": of_length(subjects.NO_GAIN_AXIS.sweep(200), 100),
    "no gain axis, N = 10,000": of_length(subjects.NO_GAIN_AXIS.sweep(10), 10_000),
    "servo, N = 200": of_length(subjects.SERVO.sweep(50), 200),
    "servo, N = 1,000": of_length(subjects.SERVO.sweep(20), 1000),
    "order 10": of_length(subjects.of_order(10).sweep(24), 200),
    "order 30": of_length(subjects.of_order(30).sweep(12), 200),
    "50 taps": of_length(subjects.MANY_TAPS.sweep(12), 200),
    "complex": of_length(subjects.CAVITY.sweep(24), 200),
    "gradient law": of_length(subjects.GRADIENT.sweep(24), 200),
    "controller gain alone": of_length(subjects.UNDER_CONTROL.sweep(400), 200),
    "optimal law, N = 1,000": of_length(subjects.OPTIMAL.sweep(3), 1000),
    "two axes": of_length(subjects.GANTRY.sweep(7), 500),
    "the machine starter": read_document(Path(ilcsweep.__file__).with_name("stage.toml"))[1],
} | {f"machine {name}": of_length(tables, 1000, map="input") for name, tables in MACHINES.items()}


def first_batch(tables: dict[str, Any]) -> Batch:
    """Return the loops that a run would first hand to the solver."""
    sweep = load(tables | {"eigen": {"radius": False}})
    batches = plan.batch_tiles(sweep, plan.tile_sweep(sweep)).batches
    return sweep.operators(batches.part_of(sweep.axes, 0)).batches[0][1]


def timed(method: type[Solver], batch: Batch) -> tuple[float, np.ndarray]:
    """Return the better of two times, the first of which compiles, and the answers."""
    times = []
    for _ in range(2):
        fresh = replace(batch)
        solver = method.for_batch(fresh, TOLERANCE, Backend())
        fresh.loops.rounding  # noqa: B018  which every method needs afterwards
        started = time.process_time()
        values = solve(solver)
        times.append(time.process_time() - started)
    return min(times), values


def main() -> None:
    names = " | ".join(method.__name__ for method in METHODS)
    print(f"µs a point, measured (and expected)\n\n| subject | {names} | chosen over best |")
    print("|---" * (len(METHODS) + 2) + "|")
    for name, tables in SUBJECTS.items():
        if not any(word in name for word in sys.argv[1:] or [""]):
            continue
        batch = first_batch(tables)
        work, cells, seconds, answers = Workload.of(batch), dict.fromkeys(METHODS, ""), [], []
        costs = {kind: kind.cost(work).total(work) for kind in cheapest_first(work)}
        for method, cost in costs.items():
            if cost < _WORTH_TRYING * min(costs.values()):
                taken, values = timed(method, batch)
                unproven, each = np.isnan(values).mean(), 1e6 / work.points
                cells[method] = f"{taken * each:,.0f} ({cost / OPERATIONS_A_SECOND * each:,.0f})"
                cells[method] += f", {unproven:.0%} unproven" if unproven else ""
                seconds.append(taken)
                answers.append(values)
        spread = np.fmax.reduce(answers) - np.fmin.reduce(answers)
        assert not (spread > 4 * TOLERANCE * np.fmax.reduce(answers) + 1e-12).any(), name
        row = " | ".join(cells.values())
        print(f"| {name} | {row} | {seconds[0] / min(seconds):.2f} |", flush=True)


if __name__ == "__main__":
    main()
