"""Timing the methods, checking them against each other, and fitting their exponents."""

from __future__ import annotations

import time

import numpy as np
import xarray as xr

from ilckernels.arrays import UNITY, Array
from ilckernels.backends import Backend
from ilcsweep._common.errors import RunError
from ilcsweep._tasks.bench.methods import METHODS

#: A batch grows until it takes so many seconds, in which the fixed cost of a call is lost. A GPU
#: takes longer than a core before it is even full.
_LONG_ENOUGH = {"cpu": 0.03, "cuda": 1.0}
#: The most samples in one batch.
_MOST_SAMPLES = {"cpu": 1 << 24, "cuda": 1 << 26}
#: A kernel takes as long for one point as for this many, which fill a register.
_A_REGISTER = 8
#: The least batch of the methods that differ from that. Doubling has a set-up to share.
_FEWEST_POINTS = {"eigen-dense": 1, "eigen-doubling": 512}
_MOST_UNPROVEN = 0.02  # of the points
_SAME = (("z-direct", "z-fft"), ("eigen-dense", "eigen-banded"), ("eigen-banded", "eigen-doubling"))
ALWAYS_ON_CPU = "z-fft"
_FITTED = 3  # the longest trials, where the leading term rules


def _time(method: str, n: int, repeats: int, backend: Backend) -> tuple[Array, Array]:
    """Return seconds a point in each repeat, and the answers.

    Every batch starts with the same points.
    """
    count = _FEWEST_POINTS.get(method, _A_REGISTER)
    METHODS[method](np.ones(1), np.full(1, 0.1), n, backend)  # a new length may compile
    while True:
        spread = np.random.default_rng(3).random((count, 2))
        a, b = 0.1 + 1.2 * spread[:, 0], 1.2 * spread[:, 1] - 0.6
        times = []
        for _ in range(repeats):
            started = time.perf_counter()
            answers = METHODS[method](a, b, n, backend)
            times.append(time.perf_counter() - started)
            if backend.faults:
                raise RunError(f"{min(backend.faults)}, so it cannot be timed. Use --backend cpu.")
            if (
                times[0] < _LONG_ENOUGH[backend.name]
                and 4 * count * n <= _MOST_SAMPLES[backend.name]
            ):
                break
        else:
            return np.array(times) / count, answers
        count *= 4


def _compare(answers: dict[str, Array], n: int) -> tuple[int, int]:
    """Check that the methods agree.

    Returns the number of points that both tests judged, and of those where the z-domain test was
    the stricter.
    """

    def both(first: str, second: str) -> tuple[Array, Array]:
        answer = answers.get(first, np.zeros(0))
        other = answers.get(second, np.zeros(0))
        return answer[: len(other)], other[: len(answer)]

    for pair in _SAME:
        answer, other = both(*pair)
        unproven = np.isnan(answer + other)
        agree = np.isclose(answer, other, rtol=1e-8, atol=0) | unproven
        if not agree.all() or unproven.sum() > _MOST_UNPROVEN * len(answer):
            raise RunError(f"{pair[0]} and {pair[1]} disagree at N = {n}. Run `ilcsweep doctor`.")
    peak, sigma = both("z-fft", "eigen-banded")
    # N samples of theta can miss a peak by a little; beyond that, passing must mean sigma <= 1.
    if np.any((peak <= 1 - (10 / n) ** 2) & (sigma > UNITY)):
        raise RunError(f"a point passes the z-domain test with sigma > 1 at N = {n}.")
    return len(peak), int(np.sum((peak > UNITY) & (sigma <= UNITY)))


def measure(max_samples: int, limit: float, repeats: int, backend: str) -> xr.Dataset:
    sizes = 2 ** np.arange(4, int(np.log2(max_samples)) + 1)
    times = np.full((len(METHODS), len(sizes), repeats), np.nan)
    going, verdicts = list(METHODS), []
    for j, n in enumerate(map(int, sizes)):
        answers = {}
        for i, name in enumerate(METHODS):
            if name in going:
                own = Backend("cpu" if name == ALWAYS_ON_CPU else backend)
                taken, answers[name] = _time(name, n, repeats, own)
                if own.used - {own.name}:  # its launches have grown too long for the card
                    going.remove(name)
                    continue
                times[i, j] = taken
                if times[i, j].min() > limit and j + 1 >= _FITTED:
                    going.remove(name)
        verdicts.append(_compare(answers, n))
    seconds, fits = times.min(axis=2), []
    for row in seconds:
        last = np.flatnonzero(np.isfinite(row))[-_FITTED:]
        fits.append((np.polyfit(np.log(sizes[last]), np.log(row[last]), 1)[0], sizes[last[0]]))
    variables = {
        "seconds": (("method", "N"), seconds, "seconds a point, the best of the repeats"),
        "spread": (("method", "N"), times.max(axis=2) - seconds, "slowest repeat less the best"),
        "exponent": ("method", [fit[0] for fit in fits], "fitted power of N"),
        "fitted_from": ("method", [fit[1] for fit in fits], "least N in the fit"),
        "compared": ("N", [pair[0] for pair in verdicts], "points that both tests judged"),
        "z_stricter": (
            "N",
            [pair[1] for pair in verdicts],
            "of those, sigma <= 1 but the z-domain test fails",
        ),
    }
    return xr.Dataset(
        {
            name: (dims, values, {"long_name": text})
            for name, (dims, values, text) in variables.items()
        },
        {"method": np.array(list(METHODS), object), "N": sizes},
    )
