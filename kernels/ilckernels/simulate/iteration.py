"""Direct iteration x[n+1] = F x[n], and the sums of squares S[n] on the way.

S is kept as a mantissa and a power of two, and x is rescaled by powers of two, which is exact.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ilckernels.arrays import Array
from ilckernels.backends import Backend
from ilckernels.loops import Loops
from ilckernels.stages import Stage
from ilckernels.stages.products import given, prepared
from ilckernels.stages.signals import Trial, Workspace
from ilckernels.tracing.arguments import Count, PointData, same_for_all
from ilckernels.tracing.code import Code, Rows, Whole
from ilckernels.tracing.values import Value, larger, where

_DRIFT = 64.0  # bits by which S may leave its level before x is rescaled
_TURN = 1e-12  # the relative change in S that counts as a rise or a fall
#: The output's rows. Each S takes two, its mantissa and its power; the history follows.
_INITIAL = 0
_FIRST = 2
_FINAL = 4
_LARGEST = 6
_START = 8
_STOP = 9
_GROWTH = 10
_HISTORY = 11


@dataclass(frozen=True)
class Sums:
    """What the trials from one seed give for each loop.

    `logs` (3, batch) are log10 of S[1], S[last] and max S over S[0]. `history` is
    (batch, trials + 1), or empty. `error_growth_bits` is the most by which S fell behind growth at
    the fastest rate known, which is how much an error made on the way can have gained on it.
    """

    logs: Array
    start: Array
    stop: Array
    history: Array
    error_growth_bits: Array

    def update(self, points: Array, better: Sums) -> None:
        self.logs[:, points] = better.logs
        for name in ("start", "stop", "history", "error_growth_bits"):
            getattr(self, name)[points] = getattr(better, name)


def _rough_log2(mantissa: Value) -> Value:
    """Return an increasing cubic from 0 at 1 to 1 at 2, within 0.001 of log2."""
    f = mantissa - 1
    return f * (1.4208645 + f * (-0.5772507 + f * 0.1563862))


def _iterate(
    code: Code, out: Rows, trial: Trial, f: Stage, seed: Rows, channels: int, trials: Whole,
    history: Whole, level: Rows, rate: Rows,
) -> None:  # fmt: skip
    space = Workspace(code, trial)
    vectors = space.ring(channels, 2)
    total = space.assign(vectors(trials * 0), given(seed, channels))
    mantissa, exponent = total.frexp()
    for row in (_INITIAL, _LARGEST):
        (out + row).write([mantissa, 0])
    v = code.variables(
        previous=total, offset=-exponent, bits=_rough_log2(mantissa), top=_rough_log2(mantissa),
        rate=rate[0], start=0.0, stop=0.0, behind=0.0, most_behind=0.0,
    )  # fmt: skip
    for n in code.range(1, trials + 1):
        x, number = vectors(n), code.real(n)
        total = space.assign(x, f.apply(space, vectors(n - 1)))
        mantissa, exponent = total.frexp()
        mantissa = mantissa + total * code.real(0.0)  # an overflow becomes NaN, and stays so
        size = [mantissa, where(total <= 0.0, -np.inf, exponent + v.offset)]
        (out + _HISTORY + 2 * (n - 1) * history).write(size)
        (out + _FINAL).write(size)
        with code.when(number < 1.5):
            (out + _FIRST).write(size)

        rose, fell = total > v.previous * (1 + _TURN), total < v.previous * (1 - _TURN)
        v.stop = where(rose & (v.start > 0.0) & (v.stop <= 0.0), number, v.stop)
        v.start = where(fell & (v.start <= 0.0), number, v.start)
        bits = size[1] + _rough_log2(mantissa)
        is_record, change = ~(bits <= v.top), bits - v.bits
        (out + _LARGEST).write([where(is_record, size[k], out[_LARGEST + k]) for k in range(2)])
        v.bits, v.top, v.rate = bits, larger(bits, v.top), larger(change, v.rate)
        v.behind = where(v.previous > 0.0, v.behind + (v.rate - change), v.behind)
        v.most_behind, v.previous = larger(v.behind, v.most_behind), total

        alive, drift = total > 0.0, level[0] - exponent
        with code.when(alive & (abs(drift) > _DRIFT)):
            shift = where(alive, 0.5 * drift, 0.0).call("floor")
            scale = shift.call("exp2")
            for i in space.entries(x):
                x.rows[i] = x.rows[i] * scale
            v.previous, v.offset = total * scale * scale, v.offset - 2.0 * shift
    out[_START], out[_STOP], out[_GROWTH] = v.start, v.stop, v.most_behind


def iterate(
    loops: Loops, seed: Array, trials: int, level: int, history: bool, backend: Backend,
    sigma: Array | None = None,
) -> Sums:  # fmt: skip
    """Run the trials with S held near 2^level; the seed must start there.

    Given `sigma`, the most by which any part of S can grow in a trial, long taps are applied by
    FFT, whose rounding errors spread over all samples and may grow at that rate.
    """
    rates = np.full(1, -np.inf) if sigma is None else np.log2(sigma)
    arguments = prepared(
        loops.samples, loops.iteration, PointData(seed[None]), loops.channels, Count(trials),
        Count(history), same_for_all(level), PointData(rates[:, None]), fft=sigma is not None,
    )  # fmt: skip
    rows = backend.run(_iterate, len(loops), _HISTORY + 2 * (trials if history else 1), *arguments)

    def logs(pairs: Array) -> Array:
        return np.log10(pairs[::2] / rows[_INITIAL]) + pairs[1::2] * np.log10(2)

    past = np.concatenate([rows[:_FIRST], rows[_HISTORY:]]) if history else rows[:0]
    start, stop = (rows[row].astype(np.int32) for row in (_START, _STOP))
    return Sums(logs(rows[_FIRST:_START]), start, stop, logs(past).T, rows[_GROWTH])
