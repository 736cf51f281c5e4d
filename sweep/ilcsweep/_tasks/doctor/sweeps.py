"""The sweeps with which a GPU is checked and timed."""

from __future__ import annotations

from typing import Any

import numpy as np

Tables = dict[str, Any]
TAPS = (1, 1 / 3, 1 / 3, 1 / 3)
SAMPLES = 100
TRIALS = 200
THETA = 256
_MOVE = {"reference": "smooth(2 * t)", "iterations": 20, "noise": 1e-3}
_MODES = 16


def paper(gains: int, poles: int, weights: int = 1, **analyses: Any) -> Tables:
    """Return the plant A z / (z - B), learnt with three lifts of weight v."""
    axes = {"A": np.linspace(0.05, 1.9, gains), "B": np.linspace(-0.9, 0.9, poles)}
    return {
        "axes": axes | {"v": np.linspace(TAPS[1], 0.05, weights)},
        "plant": {"gain": "A", "num": [1, 0], "den": [1, "-B"]},
        "learning": {"taps": {0: 1, 1: "v", 2: "v", 3: "v"}},
        "trial": {"samples": SAMPLES},
        **analyses,
    }


def machine(gains: int, cutoffs: int, samples: int = 1000, **analyses: Any) -> Tables:
    """Return a plant with 16 modes under a filter of fourth order, a loop of some 40 states."""
    k = np.arange(_MODES)
    poles = 0.9 * np.exp(1j * (0.1 + 2.5 * k / _MODES))
    a = np.kron(np.diag(poles.real), np.eye(2)) + np.kron(np.diag(poles.imag), [[0, -1], [1, 0]])
    return {
        "axes": {"g": np.linspace(0.1, 1.6, gains), "cutoff": np.linspace(0.05, 0.5, cutoffs)},
        "plant": {"a": a, "b": [1, 0] * _MODES, "c": np.kron(0.2 / (1 + k) ** 2, [1, 0])},
        "learning": {"gain": "g", "lead": 1},
        "filter": {"cutoff": "cutoff", "order": 4},
        "trial": {"samples": samples},
        **analyses,
    }


def _changed(tables: Tables, **changes: Any) -> Tables:
    return tables | {key: tables.get(key, {}) | keys for key, keys in changes.items()}


def of_the_paper(side: int) -> dict[str, Tables]:
    """Return sweeps of the paper's loop and its near relations, which launch every kernel."""
    dense = paper(side, side, eigen={"method": "dense", "radius": False})
    two_axes = {"a": [["B", 0], [0.2, 0.5]], "b": [[1, 0], [0, 1]], "c": [[1, 0.1], [0, 1]]}
    inverse = paper(side, 2, eigen={"radius": False}) | {
        "plant": {"zeros": [0.3], "poles": ["B", 0.99, 0.98, 0.97, 0.96]},
        "learning": {"law": "inverse", "gain": "A * v"},
    }
    return {
        "peaks": paper(side, side, zdomain={"parseval": [2]}),
        "peaks with no gain axis": paper(1, 40, 25, zdomain={}),
        "trials": paper(side, side, simulate={}),
        "the worst growth": paper(4, 4, simulate={"iterations": 30, "worst": True}),
        "sigma and rho": paper(4, side, eigen={}),
        "sigma, N = 100,000": paper(side, side, eigen={"radius": False}, trial={"samples": 10**5}),
        "eigvalsh": dense,
        "eigvalsh, N = 16": _changed(dense, trial={"samples": 16}),
        "tracking, with a filter": paper(
            side, side, tracking=_MOVE, simulate={"iterations": 20}, filter={"cutoff": 0.4}
        ),
        "peaks of two channels": paper(side, 2, zdomain={}) | {"plant": two_axes | {"gain": "A"}},
        "sigma of an inverse law": inverse,
    }


def of_the_machine(side: int) -> dict[str, Tables]:
    return {
        "40 states: sigma and verdict": machine(side, side, eigen={"radius": "verdict"}),
        "40 states: tracking": machine(side, side, tracking=_MOVE),
        "40 states: peaks": machine(side, side, zdomain={}),
        "40 states: trials": machine(side, side, simulate={"iterations": 20}),
    }
