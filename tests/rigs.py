"""Made-up machines, the records that a bench would take of them, and the truth about each.

`python tests/rigs.py COUNT` tallies that many, where the tests take a few.
"""

import sys
import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy import linalg, signal

import ilcsweep
import naive

N, LEADS, CUTOFFS = 60, [0, 1, 2, 4], [0.1, 0.3]
GAINS = [0.2, 0.5, 0.8, 1.1, 1.5]


class Rig(NamedTuple):
    """num / den is the plant in 1/z, and `pd` a controller that suits it."""

    kind: str
    num: np.ndarray
    den: np.ndarray
    pd: np.ndarray
    table: dict


def sampled(poles, zeros, delay):
    """Behind a hold, with a gain of 1 but for any integrators."""
    gain = np.prod([-p for p in poles if p]) / np.prod([-z for z in zeros])
    num, den, _ = signal.cont2discrete(signal.zpk2tf(zeros, poles, gain.real), 1)
    return np.append(np.zeros(delay), num[0]), den


def _pair(rng, slowest, fastest, dampings):
    speed, damping = np.exp(rng.uniform(*np.log([slowest, fastest]))), rng.uniform(*dampings)
    pole = speed * (-damping + 1j * np.sqrt(1 - damping**2))
    return [pole, pole.conjugate()]


def _controller(num, den, integrators):
    """The highest gain, by halves, that keeps the sensitivity under 2."""
    shape = np.array([1.0, -0.93]) if integrators == 2 else np.ones(1)
    loop = signal.freqz(np.convolve(shape, num), den, np.geomspace(1e-4, np.pi, 2000))[1]
    for gain in 4 * 0.7 ** np.arange(40):
        closed = np.polynomial.polynomial.polyadd(den, gain * np.convolve(shape, num))
        if np.abs(np.roots(closed)).max() < 1 and np.abs(1 + gain * loop).min() > 0.5:
            return gain * shape
    raise AssertionError("no controller")


def rig(seed):
    rng = np.random.default_rng(seed)
    integrators = rng.choice([0, 0, 1, 2])
    shape, is_closed = rng.choice(["step", "PRBS", "chirp"]), integrators == 2 or rng.random() < 0.4
    lag, mode = [-rng.uniform(0.05, 0.6)], _pair(rng, 0.5, 1.5, (0.05, 0.2))
    settling = [
        lag,
        _pair(rng, 0.1, 0.6, (0.2, 0.9)),
        lag + mode,
        _pair(rng, 0.1, 0.4, (0.4, 0.9)) + mode,
    ]
    poles = [settling, [lag, lag + mode], [[], mode]][integrators]
    poles = [*poles[rng.integers(len(poles))], *[0] * integrators]
    num, den = sampled(poles, [], rng.integers(0, 2 if integrators == 2 else 5))
    pd, rows = _controller(num, den, integrators), int(rng.choice([600, 1500, 4000]))
    k = np.arange(rows)
    r = {
        "step": 1.0 * (k >= 50),
        "PRBS": rng.choice([-1.0, 1.0], rows).repeat(rng.choice([1, 3, 8]))[:rows],
        "chirp": signal.chirp(k, 0, rows, rng.choice([0.1, 0.25, 0.45]), phi=-90),
    }[shape]
    colour = rng.choice([0, 0.9, 0.99])
    noise = signal.lfilter([1], [1, -colour], rng.normal(size=rows))
    noise = noise / noise.std() + 0.3 * rng.normal(size=rows)
    around = np.convolve(pd, num)
    closed = np.polynomial.polynomial.polyadd(den, around)
    clean = signal.lfilter(around, closed, r) if is_closed else signal.lfilter(num, den, r)
    size = clean.std() if is_closed or not integrators else 20 * np.diff(clean).std()
    noise *= size * np.exp(rng.uniform(*np.log([0.002, 0.1])))
    u = signal.lfilter(np.convolve(pd, den), closed, r - noise) if is_closed else r
    y = clean + (signal.lfilter(den, closed, noise) if is_closed else noise) + rng.normal()
    form = "step_response" if shape == "step" and not is_closed else "record"
    table = {form: np.c_[u, y, r], "input_column": 0, "column": 1, "time_column": False}
    is_named = is_closed and rng.random() < 0.7
    table |= {"fit": "auto"} | ({"reference_column": 2} if is_named else {})
    loop = "open" if not is_closed else "closed" if is_named else "unsaid"
    return Rig(f"{integrators} {shape} {loop} {colour}", num, den, pd * bool(integrators), table)


def sweep_of(one, **keys):
    """An integrating plant is run under its controller."""
    sweep = {
        "axes": {"g": GAINS, "lead": LEADS, "cutoff": CUTOFFS},
        "plant": one.table | keys,
        "learning": {"gain": "g", "lead": "lead"},
        "filter": {"cutoff": "cutoff"},
        "trial": {"samples": N},
        "eigen": {"radius": False},
    }
    if one.pd.any():
        below = np.eye(1, len(one.pd))[0]
        sweep["controller"] = {"num": one.pd, "den": below, "inject": "reference"}
    return sweep


def true_sigma(one, shift):
    num, den = one.num, one.den
    if one.pd.any():
        num = np.convolve(one.pd, num)
        den = np.polynomial.polynomial.polyadd(den, num)
    h = signal.lfilter(num, den, np.eye(1, N + shift)[0])[shift:]
    sigma = np.zeros((len(GAINS), len(LEADS), len(CUTOFFS)))
    for i, j, k in np.ndindex(sigma.shape):
        q = naive.butterworth(CUTOFFS[k], 2, N)
        sigma[i, j, k] = linalg.norm(naive.matrix(h, {LEADS[j]: GAINS[i]}, N, q), 2) ** 2
    return sigma


def tally(seed):
    """What became of one rig's record, with 32 plausible plants and without."""
    one = rig(seed)
    with warnings.catch_warnings(action="ignore"):
        try:
            maps, cases = (ilcsweep.run(sweep_of(one, **keys)) for keys in ({}, {"plausible": 32}))
        except ilcsweep.SweepError:
            return Counter(records=1, refused=1)
    said = [note for note in maps.attrs["notes"] if note.startswith("warning")]
    said = [note for note in said if "the delay in" not in note]  # true_sigma has the same shift
    truth = true_sigma(one, int(maps.measured_fit_delay[0]))
    safe, safe_for_all = maps.sigma.values <= 1, (cases.sigma <= 1).all("case").values
    found = Counter(records=1, warned=bool(said), truly_safe=(truth <= 1).sum(), safe=safe.sum())
    found.update(silently_wrong=0 if said else (truth[safe] > 1.1).sum())
    found.update(safe_for_all=safe_for_all.sum(), wrong_for_all=(truth[safe_for_all] > 1).sum())
    words = "feedback", "says nothing", "too uncertain", "explains", "poorly"
    found.update({word: any(word in note for note in said) for word in words})
    return found


if __name__ == "__main__":
    print({k: int(n) for k, n in sum(map(tally, range(int(sys.argv[1]))), Counter()).items()})
