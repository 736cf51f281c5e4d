"""Made-up machines, the records that a bench would take of them, and the truth about each.

`python tests/rigs.py COUNT` tallies that many, where the tests take a few. Every other one has a
quirk in its record.
"""

import sys
import warnings
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np
from scipy import linalg, signal

import ilcsweep
import naive

N, LEADS, CUTOFFS = 60, [0, 1, 2, 4], [0.1, 0.3]
GAINS = [0.2, 0.5, 0.8, 1.1, 1.5]
QUIRKS = "spikes", "drift", "slow sensor", "low band", "scatter", "repeated"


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


def spiky(rng, rows):
    """Of every size, and a third of them two rows wide."""
    spikes = np.zeros(rows + 1)
    for row in rng.choice(rows, rows // 50):
        spikes[row : row + rng.choice([1, 1, 2])] = rng.choice([-1, 1]) * 10 ** rng.uniform(
            0.5, 1.8
        )
    return spikes[:-1]


def held(rng, y):
    """What a sensor gives that is read only every few rows."""
    fresh = np.cumsum(rng.integers(2, 4, len(y)) + rng.integers(2))
    return y[np.append(0, fresh)[np.searchsorted(fresh, np.arange(len(y)), "right")]]


def multisine(rng, rows):
    """Periods of 500 rows, with nothing in the lowest lines."""
    lines = np.exp(2j * np.pi * rng.random(251)) * (np.arange(251) >= rng.integers(4, 15))
    return np.resize(np.fft.irfft(lines[: rng.choice([120, 250])], 500), rows) * 20


def analysed(rng, num, den):
    """An analyser's table, which scatters most at its lowest frequencies."""
    theta = np.geomspace(0.005, 3.1, 250) if rng.random() < 0.5 else np.linspace(0.01, 3.1, 300)
    scatter = 0.003 + rng.uniform(0.05, 0.3) * (theta[0] / theta) ** rng.uniform(1.5, 3)
    noisy = signal.freqz(num, den, theta)[1] * (
        1 + scatter * (rng.normal(size=(len(theta), 2)) @ [1, 1j])
    )
    columns = np.c_[theta, noisy.real, noisy.imag, 1 / (1 + 50 * scatter**2)]
    table = {"frequency_response": columns, "format": "real-imag", "frequency_unit": "rad/s"}
    return table | {"dt": 1, "fit": "auto", "columns": [0, 1, 2, 3][: rng.integers(3, 5)]}


def rig(seed, quirk=None):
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
    odd = np.random.default_rng([seed, 1])
    if quirk == "low band":
        shape, r = "multisine", multisine(odd, rows)
    if quirk == "repeated":  # so long that it is shortened, in stretches of whole periods
        shape, rows = "PRBS", 24_000
        r = np.resize(odd.choice([-1.0, 1.0], 500).repeat(3), rows)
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
    if quirk == "drift":  # at the plant's input
        w = odd.uniform(0.1, 0.5) * u.std() * np.cumsum(odd.normal(size=rows)) / np.sqrt(rows)
        y = y + signal.lfilter(num, closed if is_closed else den, w)
        u = u - signal.lfilter(around, closed, w) if is_closed else u
    y = y + noise.std() * spiky(odd, rows) if quirk == "spikes" else y
    y = held(odd, y) if quirk == "slow sensor" else y
    form = "step_response" if shape == "step" and not is_closed else "record"
    table = {form: np.c_[u, y, r], "input_column": 0, "column": 1, "time_column": False}
    is_named = is_closed and rng.random() < 0.7
    table |= {"fit": "auto"} | ({"reference_column": 2} if is_named else {})
    table = analysed(odd, num, den) if quirk == "scatter" else table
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


def quirk_of(seed):
    return QUIRKS[seed // 2 % len(QUIRKS)] if seed % 2 else None


def tally(seed, quirk=None):
    """What became of one rig's record, with 32 plausible plants and without."""
    one = rig(seed, quirk)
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
    words = "feedback", "says nothing", "too uncertain", "explains", "poorly", "follow", "repeat"
    found.update({word: any(word in note for note in said) for word in words})
    return found


if __name__ == "__main__":
    totals = defaultdict(Counter)
    for seed in range(int(sys.argv[1])):
        totals[quirk_of(seed)].update(tally(seed, quirk_of(seed)))
    for quirk, total in [*totals.items(), ("all", sum(totals.values(), Counter()))]:
        print(quirk, {k: int(n) for k, n in (+total).items()})
