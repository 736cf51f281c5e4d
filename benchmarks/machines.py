"""Machines of real size, each as a sweep that an engineer might write."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg

from harness import span

Tables = dict[str, Any]


def _pair(hertz: object, damping: float) -> list[str]:
    return [f"2*pi*{hertz} * ({-damping} {sign} {(1 - damping**2) ** 0.5}j)" for sign in "+-"]


_INVERSE = {"learning": {"law": "inverse", "gain": "g"}, "filter": {"cutoff_hz": "fc"}}
_STAGE = {
    "plant": {"continuous": True, "dt": 5e-4, "delay": 2.5e-4, "gain": "(2*pi*fr)**2 / m"}
    | {"poles": [0, "-20/m", *_pair("fr", 0.03)]},
    "controller": {"continuous": True, "gain": 4.3e5}
    | {"zeros": [-20, -52, *_pair(180, 0.05)], "poles": [-2, -550, *_pair(180, 0.6)]},
    "model": {"at": {"m": 5, "fr": 180}},
}
_LOADS = {"m": [4, 5, 6], "fr": [160, 180, 200]}


def _gantry() -> Tables:
    """A rigid mass and six modes, of which the first has the stiffness k."""
    hertz = np.array([77.1, 80.3, 133.8, 207.4, 263.3, 345.5])
    shares = [0.04, -0.00679, -0.0036, 0.00935, 0.00314, -0.00591, 0.00717]
    modes = ([[0, 1], [-(w**2), -0.05 * w]] for w in 2 * np.pi * hertz)
    a = scipy.linalg.block_diag([[0, 1], [0, -1]], *modes).tolist()
    a[3][2] = f"{a[3][2]} * k"
    plant = {"a": a, "b": [0, 1] * 7, "c": np.kron(shares, [1, 0])}
    return {
        "plant": plant | {"continuous": True, "dt": 1e-3, "delay": 1.5e-3},
        "controller": {"continuous": True, "gain": 2.6e7, "zeros": [-11], "poles": [-150, -190]},
        "model": {"at": {"k": 1}},
    }


MACHINES: dict[str, Tables] = {
    "stage": {"axes": {"g": span(0.2, 1.2, 11), "fc": span(30, 170, 8), **_LOADS}}
    | _STAGE
    | _INVERSE,
    "six-mode gantry": {
        "axes": {"g": span(0.1, 1.1, 11), "fc": span(15, 65, 6), "k": [0.9, 1, 1.1]}
    }
    | _gantry()
    | _INVERSE
    | {"filter": {"cutoff_hz": "fc", "order": 6}},
    "stage, optimal law": {
        "axes": {"r": np.logspace(-12, -9, 4), "s": np.logspace(-13, -10, 4), **_LOADS},
        "learning": {"law": "optimal", "change_weight": "r", "input_weight": "s"},
    }
    | _STAGE,
    "RF cavity": {
        "axes": {"g": span(0.1, 1.5, 15), "fc": [3e4, 6e4, 9e4], "phi": span(-30, 30, 7)}
        | {"df": [-200, 0, 200]},
        "plant": {"continuous": True, "dt": 1e-6, "delay": 3e-6, "gain": "exp(1j * phi * pi/180)"}
        | {"num": ["2*pi * 217"], "den": [1, "2*pi * (217 - 1j*df)"]},
        "controller": {"kp": 60, "ki": 6e5},
        "model": {"at": {"phi": 0, "df": 0}},
    }
    | _INVERSE,
}
