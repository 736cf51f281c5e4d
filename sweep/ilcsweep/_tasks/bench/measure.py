"""Timing the methods, checking them against each other, and fitting their exponents."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np
import xarray as xr

from ilckernels.arrays import UNITY, Array
from ilckernels.backends import Backend
from ilckernels.clock import working_time
from ilcsweep._common.errors import RunError, SweepError
from ilcsweep._control.filtfilt import padding
from ilcsweep._input.sweep import Sweep, load
from ilcsweep._problem.analyses import ANALYSES
from ilcsweep._problem.blocks.butterworth import Butterworth
from ilcsweep._problem.blocks.model_laws import OptimalLaw
from ilcsweep._problem.costs import BYTES_AN_ENTRY, varying_entries
from ilcsweep._problem.expressions.grid import Points
from ilcsweep._problem.expressions.parser import constant
from ilcsweep._problem.operators import Operators
from ilcsweep._tasks.bench.methods import METHODS, that_apply

#: What is timed if no sweep is given: the plant A z / (z - B) with the taps 1, 1/3, 1/3, 1/3.
PAPERS_LOOP = {
    "axes": {
        "A": {"start": 0.1, "stop": 1.3, "num": 100_000},
        "B": {"start": -0.6, "stop": 0.6, "num": 100_000},
    },
    "plant": {"gain": "A", "num": [1, 0], "den": [1, "-B"]},
    "learning": {"taps": [1, 1 / 3, 1 / 3, 1 / 3]},
}
#: A batch grows until it takes so many seconds, in which the fixed cost of a call is lost. A GPU
#: takes longer than a core before it is even full.
_LONG_ENOUGH = {"cpu": 0.03, "cuda": 1.0}
#: The most samples in one batch.
_MOST_SAMPLES = {"cpu": 1 << 24, "cuda": 1 << 26}
#: A kernel takes as long for one point as for this many, which fill a register.
_A_REGISTER = 8
#: Doubling has a set-up to share, so that its batch grows for so many times as long.
_LONGER_FOR_DOUBLING = 10
#: The most points in a batch of doubling, whose memory does not grow with N.
_MOST_POINTS_FOR_DOUBLING = {"cpu": 512, "cuda": 1 << 15}
#: The dense matrices of more rows than this would take too much memory.
_MOST_DENSE_ROWS = 8192
#: The most memory for the matrices of plants that vary.
_MOST_BYTES = 1e9
_MOST_UNPROVEN = 0.02  # of the points
#: Two answers may differ by the tolerance of both.
_SAME = 2e-8
#: The points are drawn from so many of the grid's.
_DRAWN = 2048
ALWAYS_ON_CPU = "z-fft"
_FITTED = 3  # the longest trials, where the leading term rules


class Subject:
    """Scattered points of a sweep's grid that have an answer, in trials of any length.

    Each point counts as a loop of its own, with no gain axis to share work along.
    """

    def __init__(self, sweep: Sweep) -> None:
        if not sweep.loop.is_known_in_time:
            raise SweepError(
                f"{sweep.name}: bench needs the plant in time, which a frequency response does not "
                'give. Add plant.fit = "auto".'
            )
        if sweep.loop.span:
            raise SweepError(
                f"{sweep.name}: bench times sigma as the trial grows, but under the basis law that "
                "is found from a matrix of the basis's size. Try another law."
            )
        # The corners, which come first, are not typical.
        self.sweep, drawn = sweep, Points.sample(sweep.axes, _DRAWN).take(np.arange(_DRAWN)[::-1])
        operators = Operators(sweep.loop.frozen(0), drawn)
        is_valid = True if operators.valid is None else operators.valid[:, 0]
        if not len(usable := np.flatnonzero(is_valid & ~operators.unstable)):
            raise SweepError(
                f"{sweep.name}: no point that was tried has an answer and stable feedback."
            )
        self.points = drawn.take(usable)

    def allows(self, samples: int) -> bool:
        loop = self.sweep.loop
        rows = (samples + 2 * loop.most_padding) * loop.inputs
        if (
            isinstance(loop.law, OptimalLaw)
            and loop.law.is_dense
            and rows > OptimalLaw.MOST_DENSE_ROWS
        ):
            return False
        if _A_REGISTER * samples * BYTES_AN_ENTRY * varying_entries(loop, loop.plant) > _MOST_BYTES:
            return False
        q = loop.filter
        extension = padding(q.highest_order) if isinstance(q, Butterworth) and q.keeps_ends else 0
        return samples > max(loop.skip, extension)

    def rows(self, samples: int) -> int:
        loop = self.sweep.loop
        return (samples + 2 * loop.most_padding) * max(loop.inputs, loop.outputs)

    def operators(self, count: int, samples: int) -> Operators:
        """Return the loops at so many points. Every count starts with the same ones."""
        loop = replace(self.sweep.loop, length=constant(samples), samples=samples, whole_numbers=())
        if loop.varies:  # its t runs from 0 to 1 over any length, so its tables are read again
            tables = {k: table for k, table in self.sweep.tables.items() if k not in ANALYSES}
            trial = {**tables["trial"], "samples": samples}
            loop = replace(self.sweep, tables=tables).with_tables(trial=trial).loop
        return Operators(loop, self.points.take(np.arange(count) % self.points.count))


def _time(
    subject: Subject, method: str, n: int, repeats: int, backend: Backend
) -> tuple[Array, Array]:
    """Return seconds a point in each repeat, and the answers."""
    count = 1 if method == "eigen-dense" else _A_REGISTER
    long_enough = _LONG_ENOUGH[backend.name]
    most_points = _MOST_SAMPLES[backend.name] // subject.rows(n)
    if method == "eigen-doubling":
        long_enough *= _LONGER_FOR_DOUBLING
        if not isinstance(subject.sweep.loop.law, OptimalLaw):  # which holds tables of length N
            most_points = _MOST_POINTS_FOR_DOUBLING[backend.name]
    while True:
        timed, times = METHODS[method](subject.operators(count, n)), list[float]()
        is_largest = 4 * count > most_points
        for _ in range(repeats):
            started = working_time()
            answers = timed(backend)
            times.append(working_time() - started)
            if backend.faults:
                raise RunError(f"{min(backend.faults)}, so it cannot be timed. Use --backend cpu.")
            if times[-1] < long_enough and not is_largest:
                break
        else:
            return np.array(times) / count, answers
        count *= 4


def _compare(answers: dict[str, Array], n: int, is_the_papers: bool = False) -> tuple[int, int]:
    """Check that the methods agree.

    Returns the number of points that both tests judged, and of those where the z-domain test was
    the stricter.
    """

    def both(first: str, second: str) -> tuple[Array, Array]:
        return answers[first][: len(answers[second])], answers[second][: len(answers[first])]

    in_z, in_time = ([name for name in answers if name.startswith(x)] for x in ("z-", "eigen-"))
    for pair in (*itertools.pairwise(in_z), *itertools.pairwise(in_time)):
        answer, other = both(*pair)
        unproven = np.isnan(answer + other)
        agree = np.isclose(answer, other, _SAME, 1e-12) | unproven
        if not agree.all() or unproven.sum() > _MOST_UNPROVEN * len(answer):
            raise RunError(f"{pair[0]} and {pair[1]} disagree at N = {n}. Run `ilcsweep doctor`.")
    if not (in_z and in_time):
        return 0, 0
    peak, sigma = both(in_z[-1], in_time[-1])
    # N samples of theta can miss a peak by a little; beyond that, passing must mean sigma <= 1.
    if is_the_papers and np.any((peak <= 1 - (10 / n) ** 2) & (sigma > UNITY)):
        raise RunError(f"a point passes the z-domain test with sigma > 1 at N = {n}.")
    return len(peak), int(np.sum((peak > UNITY) & (sigma <= UNITY)))


def _fit(sizes: Array, seconds: Array) -> tuple[float, int]:
    """Return the power of N that fits the longest trials, and the least of those."""
    last = np.flatnonzero(np.isfinite(seconds))[-_FITTED:]
    if len(last) < 2:
        return np.nan, 0
    return np.polyfit(np.log(sizes[last]), np.log(seconds[last]), 1)[0], sizes[last[0]]


def measure(
    sweep: Sweep | None, max_samples: int, limit: float, repeats: int, backend: str
) -> xr.Dataset:
    """Time each method on a sweep's loop, or the paper's, as N doubles."""
    subject = Subject(sweep or load(PAPERS_LOOP))
    doublings = 2 ** np.arange(4, int(np.log2(max_samples)) + 1)
    if len(sizes := doublings[[subject.allows(int(n)) for n in doublings]]) < 2:
        raise SweepError(
            f"{subject.sweep.name}: its loop needs a longer trial than {max_samples // 2:,} "
            "samples. Raise --max-samples."
        )
    names = that_apply(subject.operators(_A_REGISTER, int(sizes[min(len(sizes) - 1, 6)])))
    times = np.full((len(names), len(sizes), repeats), np.nan)
    going, verdicts = list(names), []
    for j, n in enumerate(map(int, sizes)):
        answers = {}
        if "eigen-dense" in going and subject.rows(n) > _MOST_DENSE_ROWS:
            going.remove("eigen-dense")
        for name in list(going):
            own = Backend("cpu" if name == ALWAYS_ON_CPU else backend)
            taken, answers[name] = _time(subject, name, n, repeats, own)
            if own.name not in own.used and own.used:  # its launches are too long for the card
                going.remove(name)
                continue
            times[names.index(name), j] = taken
            if taken.min() > limit and j + 1 >= _FITTED:
                going.remove(name)
        verdicts.append(_compare(answers, n, sweep is None))
    seconds = times.min(axis=2)
    exponents, fitted_from = zip(*(_fit(sizes, row) for row in seconds), strict=True)
    compared, stricter = zip(*verdicts, strict=True)
    variables = {
        "seconds": (("method", "N"), seconds, "seconds a point, the best of the repeats"),
        "spread": (("method", "N"), times.max(axis=2) - seconds, "slowest repeat less the best"),
        "exponent": ("method", exponents, "fitted power of N"),
        "fitted_from": ("method", fitted_from, "least N in the fit"),
        "compared": ("N", compared, "points that both tests judged"),
        "z_stricter": ("N", stricter, "of those, sigma <= 1 but the z-domain test fails"),
    }
    timings = xr.Dataset(
        {k: (dims, np.array(x), {"long_name": text}) for k, (dims, x, text) in variables.items()},
        {"method": np.array(names, object), "N": sizes},
    )
    return timings.isel(N=np.isfinite(seconds).any(axis=0))
