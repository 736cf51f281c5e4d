"""Random loops with long dead times and many zeros, and their sigma in high precision.

Nothing here comes from the product. `python tests/high_order.py COUNT` compares that many.
"""

import math
import sys
import warnings
from typing import NamedTuple

import flint
import numpy as np
import scipy.signal
from flint import acb, acb_poly

N = 60
GAIN = 0.5
_BITS = 4000
_TERMS = 1500  # of a series that falls by 1.05 a term, or faster


def _floats(polynomial, count):
    return np.array([complex(polynomial[k]).real for k in range(count)])


class Rational(NamedTuple):
    """w^delay num(w) / den(w), with w = 1/z."""

    delay: int
    num: acb_poly
    den: acb_poly

    def exact(self, count):
        """The first terms of num / den, in rising powers of w."""
        flint.ctx.cap = count
        quotient = flint.acb_series(self.num.coeffs()) / flint.acb_series(self.den.coeffs())
        return acb_poly([term.mid() for term in quotient.coeffs()])

    def toeplitz(self, shift):
        """The matrix of z^shift times this, run forwards."""
        lags = np.subtract.outer(np.arange(N), np.arange(N)) + shift - self.delay
        count = max(lags.max(), 0) + 1
        return _floats(self.exact(count), count)[np.maximum(lags, 0)] * (lags >= 0)


def with_roots(roots):
    """prod(1 - roots w)."""
    product = acb_poly([1])
    for root in roots:
        product *= acb_poly([1, -acb(root)])
    return product


def conjugate_closed(radii, angles):
    upper = radii * np.exp(1j * angles)
    return np.r_[upper, upper.conj()]


def draw_zeros(rng, count):
    """Round a circle, as an echo leaves them; those of a FIR filter; or scattered, some outside."""
    kind, pairs = rng.integers(4), count // 2
    if kind == 0 or count < 6:
        angles = np.pi * (np.arange(pairs) + rng.uniform(0.3, 0.7, pairs)) / max(pairs, 1)
        return conjugate_closed(rng.choice([0.8, 0.95, 0.99, 1.05]), angles)
    if kind == 1:
        taps = scipy.signal.firwin(count + 1, rng.uniform(0.2, 0.6), window="boxcar")
        taps[0] += 2 * abs(taps).sum()  # which keeps the zeros inside the circle
        return np.roots(taps)
    angles = np.pi * (np.arange(pairs) + rng.uniform(0, 1, pairs)) / pairs
    powers = 1 if kind == 2 else rng.choice([1, -1], pairs)
    return conjugate_closed(rng.uniform(0.6, 0.95, pairs) ** powers, angles)


def draw(seed):
    """Return a sweep of one point, and its matrices F, P and L."""
    with flint.ctx.workprec(_BITS):
        return _draw(np.random.default_rng(seed))


def _draw(rng):
    law = rng.choice(["taps", "gradient", "optimal", "inverse", "inverse", "transfer"])
    has_feedback, dead_time = rng.random() < 0.5, int(rng.integers(201))
    count = int(rng.integers(21 if law == "optimal" else 151))  # which compiles every state
    if has_feedback and law == "inverse":  # which takes up to 200 states
        dead_time = min(dead_time, 195)
        count = min(count, 195 - dead_time)
    zeros, pole = draw_zeros(rng, count), rng.uniform(0.5, 0.9)
    circle = np.exp(1j * np.linspace(0, np.pi, 500))[:, None]
    gain = (1 - pole) / abs(np.prod(1 - zeros / circle, axis=1)).max()
    poles = np.r_[pole, np.zeros(len(zeros))]
    shift = max(dead_time + 1 + int(rng.integers(-3, 6)), 0)
    sweep = {
        "plant": {"zeros": zeros, "poles": poles, "gain": gain, "delay": dead_time, "shift": shift},
        "learning": {"law": str(law), "gain": GAIN},
        "trial": {"samples": N, "map": "input"},
        "eigen": {"radius": False},
        "tracking": {"error": "sin(7*t)", "iterations": 4},
    }
    plant = Rational(dead_time + 1, with_roots(zeros) * gain, with_roots([pole]))
    controller_den = with_roots([])
    if has_feedback:  # whose loop gain is below 1, so that it is stable
        k = rng.uniform(0.1, 0.9) * 0.05 / (1 - pole)
        sweep["controller"] = {"zeros": [pole], "poles": [0.95], "gain": k}
        controller_den = with_roots([0.95])
        open_loop = (plant.num * with_roots([pole]) * k).left_shift(plant.delay)
        characteristic = plant.den * controller_den + open_loop
        plant = Rational(plant.delay, plant.num * controller_den, characteristic)
    p = plant.toeplitz(shift)
    if law == "taps":
        learning = np.eye(N)
    elif law == "gradient":
        learning = np.tril(p).T
    elif law == "optimal":
        sweep["learning"]["change_weight"] = 1e-3
        model = np.tril(p)
        learning = np.linalg.solve(model.T @ model + 1e-3 * np.eye(N), model.T)
    elif law == "inverse":
        method = str(rng.choice(["zero-phase", "stable"]))
        sweep["learning"] |= {"ringing_limit": 1, "method": method}
        learning = _inverse_law(plant, gain, controller_den, zeros, shift, method)
    else:
        learning = _transfer_law(rng, sweep["learning"])
    return sweep, np.eye(N) - GAIN * learning @ p, p, GAIN * learning


def _inverse_law(plant, gain, controller_den, zeros, shift, method):
    """The manual's L(z). Each zero b outside the circle makes a factor in rising powers of z."""
    outside = zeros[abs(zeros) > 1]
    causal = Rational(0, plant.den, with_roots(zeros[abs(zeros) <= 1]) * controller_den * gain)
    if method == "stable":  # 1 / (1 - b w) = (-z / b) / (1 - z / b)
        scale = acb_poly([math.prod(-1 / acb(b) for b in outside)])
        ahead = Rational(0, scale, with_roots([1 / acb(b) for b in outside])).exact(_TERMS)
        ahead = ahead.left_shift(len(outside))
    else:
        ahead = with_roots(outside) * (1 / with_roots(outside)(1) ** 2)
    reach = ahead.degree()
    whole = causal.exact(reach + 2 * N + 10) * acb_poly(ahead.coeffs()[::-1])
    lags = np.subtract.outer(np.arange(N), np.arange(N)) + reach + plant.delay - shift
    return _floats(whole, lags.max() + 1)[np.maximum(lags, 0)] * (lags >= 0)


def _transfer_law(rng, table):
    """A long FIR filter, and one pole outside the circle, which runs backwards."""
    half, outside = int(rng.integers(3, 76)), rng.uniform(1.2, 3)
    taps = scipy.signal.firwin(2 * half + 1, rng.uniform(0.1, 0.6))
    table |= {"num": taps, "den": np.r_[1, -outside, np.zeros(2 * half - 1)], "lead": half}
    ahead = np.subtract.outer(np.arange(N), np.arange(N)) * -1
    # 1 / (1 - outside w) = -sum of (z / outside)^k from k = 1, and tap j is on z^(half - j).
    k = ahead[..., None] - half + np.arange(len(taps))
    return -(taps * np.where(k >= 1, outside ** -np.maximum(k, 0), 0)).sum(axis=2)


def compare(seed):
    """Return whether the product flags this loop, and its relative errors in sigma and tracking."""
    import ilcsweep

    sweep, f, p, learning = draw(seed)
    with warnings.catch_warnings(action="ignore"):
        maps = ilcsweep.run(sweep, workers=1)
    first_error, u = np.sin(7 * np.linspace(0, 1, N)), np.zeros(N)
    for _ in range(4):
        u = f @ u + learning @ first_error
    expected = np.linalg.norm(f, 2) ** 2, np.sqrt(np.mean((first_error - p @ u) ** 2))
    found = np.array([maps.sigma.item(), maps.error_final.item()])
    return bool(maps.status), abs(found / expected - 1)


if __name__ == "__main__":
    flagged = wrong = 0
    for seed in range(int(sys.argv[1])):
        is_flagged, errors = compare(seed)
        is_wrong = not is_flagged and not (errors < [1e-8, 1e-6]).all()
        flagged, wrong = flagged + is_flagged, wrong + is_wrong
        if is_flagged or is_wrong:
            print(f"seed {seed}: {'flagged' if is_flagged else 'WRONG'}, errors {errors}")
    print(f"{flagged} flagged, {wrong} wrong")
