"""What each route to a verdict is worth: the verdicts' time on one core with it switched off.

    python benchmarks/routes.py [SWEEP.toml ...]     by default the machines and the paper's loop

A cell has the seconds, and in brackets any points that are left undecided.
"""

from __future__ import annotations

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import contextlib
import sys
import time
from typing import Any
from unittest import mock

import numpy as np

import subjects
from ilckernels.backends import Backend
from ilckernels.loops import Loops
from ilckernels.radius import analysis, contraction, jensen, powers, shrinking
from ilckernels.radius.bounds import Bounds
from ilckernels.sigma.analysis import sigma
from ilcsweep._input.sweep import load
from ilcsweep._problem.assess import passes
from machines import MACHINES


def nothing(loops: Loops, *_: Any) -> Bounds:
    return Bounds.unknown(len(loops))


WITHOUT: dict[str, Any] = {
    "none": contextlib.nullcontext(),
    "packets": mock.patch.object(powers, "from_packets", nothing),
    "contraction": mock.patch.object(contraction, "search", nothing),
    "shrinking": mock.patch.object(
        shrinking, "search", lambda loops, _: (nothing(loops), np.zeros(len(loops)))
    ),
    "Jensen": mock.patch.object(jensen, "lower_bound", lambda loops, *_: np.zeros(len(loops))),
    "powers": mock.patch.object(powers, "search", nothing),
    "LAPACK": mock.patch.object(analysis, "_by_lapack", lambda *_: None),
}
_VERDICT = {"eigen": {"radius": "verdict"}}
SUBJECTS = {
    "paper, N = 100": subjects.PAPER.sweep(20) | _VERDICT,
    "servo, N = 200": subjects.SERVO.sweep(6) | _VERDICT | {"trial": {"samples": 200}},
} | {
    name: tables | _VERDICT | {"trial": {"samples": 1000, "map": "input"}}
    for name, tables in MACHINES.items()
}


def main() -> None:
    print(f"| switched off: | {' | '.join(WITHOUT)} |\n|{'---|' * (len(WITHOUT) + 1)}")
    for name, source in ({path: path for path in sys.argv[1:]} or SUBJECTS).items():
        batches = [batch for _, batch in load(source).operators().batches]
        pairs = [(batch, ~passes(sigma(batch, Backend()).values)) for batch in batches]
        cells = {}
        for route in ("none", *WITHOUT):  # the first compiles
            with WITHOUT[route]:
                started = time.process_time()
                left = sum((~analysis.radius(*pair).is_decided() & pair[1]).sum() for pair in pairs)
            cells[route] = f"{time.process_time() - started:.2f}" + f" ({left})" * bool(left)
        print(f"| {name} | {' | '.join(cells.values())} |", flush=True)


if __name__ == "__main__":
    main()
