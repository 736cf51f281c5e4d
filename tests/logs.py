"""Made-up logs of learning trials, simulated sample by sample with the exported law.

`python tests/logs.py COUNT` tallies what `replay` finds in that many of each kind.
"""

import sys
import warnings
from collections import Counter

import numpy as np

import ilcsweep
import machine

DT = 0.001
FAULTS = {
    "none": None,
    "late": "law",
    "gain": "law",
    "mode": "plant",
    "delay": "plant",
    "noisy": "noise",
    "friction": "unexplained",
    "load": "unexplained",
}


def plant(mass, hertz):
    """A mass with a flexible mode, in z."""
    w = 2 * np.pi * hertz
    return machine.sampled([w**2 / mass], np.polymul([1, 20 / mass, 0], [1, 0.3 * w, w**2]), DT)


def _trial(g, c, r, u, friction):
    """The error at every sample, as two difference equations give it."""
    e, y, force, command = np.zeros((4, len(r) + 8))
    for i in range(8, len(e)):
        y[i] = sum(g[0][k] * force[i - k] - g[1][k] * y[i - k] for k in range(1, len(g[1])))
        e[i] = r[i - 8] - y[i]
        command[i] = c[0][0] * e[i]
        command[i] += sum(c[0][k] * e[i - k] - c[1][k] * command[i - k] for k in (1, 2))
        force[i] = command[i] + u[i - 8] - friction * np.sign(y[i] - y[i - 1])
    return e[8:]


def logged(seed, fault="none"):
    """A sweep, a log of its trials on a machine with a fault, and the size of that fault."""
    rng = np.random.default_rng(seed)
    samples, padding, trials = rng.choice([120, 250]), rng.choice([0, 30]), rng.integers(6, 20)
    mass, hertz, noise = rng.uniform(1, 3), rng.uniform(130, 180), 10 ** rng.uniform(-8, -6.7)
    pid = {"kp": 6000 * mass, "ki": 5e4 * mass, "kd": 90 * mass, "tf": 0.002}
    model = plant(mass, hertz)
    sweep = {
        "plant": {"num": model[0], "den": model[1], "dt": DT, "continuous": False},
        "controller": pid,
        "learning": {"law": "inverse", "gain": rng.uniform(0.5, 1)},
        "filter": {"cutoff_hz": rng.uniform(100, 140)},
        "trial": {"samples": int(samples), "map": "input", "padding": int(padding)},
        "tracking": {"reference": 0.01 * np.sin(np.pi * np.linspace(0, 1, samples)) ** 4},
    }
    sweep["tracking"] |= {"noise": noise}
    size = {"late": rng.choice([-2, -1, 1, 2]), "gain": rng.choice([0.5, 1.3]), "noisy": 4}.get(
        fault
    )
    g = plant(mass, hertz * (0.6 if fault == "mode" else 1))
    g = (np.append([0] * 3, g[0]), np.append(g[1], [0] * 3)) if fault == "delay" else g
    with warnings.catch_warnings(action="ignore"):
        update = ilcsweep.design(sweep)
    r = np.pad(sweep["tracking"]["reference"], (0, padding + 1), "edge")
    u, log = np.zeros(samples), {"u": [], "e": []}
    for _ in range(trials):
        pushed = np.pad(u, (0, padding + 1)) + 30 * (fault == "load") * (np.arange(len(r)) > 50)
        e = _trial(g, machine.pid(*pid.values(), DT), r, pushed, fault == "friction")[1:]
        e = e + noise * (size if fault == "noisy" else 1) * rng.normal(size=len(e))
        log["u"].append(u), log["e"].append(e)
        used = e[np.clip(np.arange(len(e)) - (size if fault == "late" else 0), 0, len(e) - 1)]
        u = update(u, used * (size if fault == "gain" else 1))
    return sweep, {name: np.array(rows) for name, rows in log.items()}, size


def causes(seed, fault):
    sweep, log, _ = logged(seed, fault)
    return " ".join(finding["cause"] for finding in ilcsweep.replay(sweep, log)["findings"])


if __name__ == "__main__":
    for fault in sys.argv[2:] or FAULTS:
        print(fault, dict(Counter(causes(seed, fault) for seed in range(int(sys.argv[1])))))
