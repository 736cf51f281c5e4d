"""The flags for rounding, both ways: no wrong value passes, and right ones are seldom doubted."""

import numpy as np
import scipy.linalg

import precise

N, GAINS = 90, [0.3, 0.7, 1.0]
CONTROLLER = 2.6e7, [-11], [-150, -190]


def stiff_loop(seed, rate, order):
    """A mass with flexible modes: its sweep, and its true sigma."""
    rng, count = np.random.default_rng(seed), order // 2 - 1
    omega = np.sort(rng.uniform(450, 2500, count))
    flexible = zip(rng.uniform(-0.007, 0.007, count), 0.05 * omega, omega**2, strict=True)
    model = [(0.04, 1.0, 4.0), *flexible]
    plant = [(c * 1.05, damping, stiffness * 1.02) for c, damping, stiffness in model]
    cutoff, passes = rng.uniform(20, 60), int(rng.choice([2, 4]))

    def table(modes):
        a = scipy.linalg.block_diag(*([[0, 1], [-k, -d]] for _, d, k in modes))
        return {"a": a, "b": [0, 1] * len(modes), "c": np.ravel([[m[0], 0] for m in modes])}

    sweep = {
        "axes": {"g": GAINS},
        "plant": table(plant) | {"continuous": True, "dt": 1 / rate},
        "model": table(model),
        "controller": dict(zip(("gain", "zeros", "poles"), CONTROLLER, strict=True)),
        "learning": {"law": "inverse", "gain": "g"},
        "filter": {"cutoff_hz": cutoff, "order": passes},
        "trial": {"samples": N, "map": "input"},
        "eigen": {"radius": False},
    }
    sweep["controller"]["continuous"] = True
    return sweep, precise.sigma(plant, model, CONTROLLER, 1 / rate, GAINS, cutoff, passes, N)
