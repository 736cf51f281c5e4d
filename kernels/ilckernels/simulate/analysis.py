"""Direct iteration, repeated another way wherever it is in doubt."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ilckernels.accuracy import AccuracyFlags
from ilckernels.arrays import Array
from ilckernels.backends import Backend
from ilckernels.loops import Loops
from ilckernels.sigma import lanczos
from ilckernels.simulate.iteration import Sums, iterate
from ilckernels.stages.fft import has_long_taps
from ilckernels.stages.products import product

#: S is held near 2 to this power, so that samples down to 1e-428 of the largest survive.
_HIGH = 800
#: A loop that overflows from there in one trial is run again from this power.
_LOW = -900
#: The run that checks a result is held at this power, which leaves less room below.
_SECOND_LEVEL = 600
#: Its seed is scaled by this, so that it rounds differently throughout.
_SECOND_SCALE = 1.37
_SAME = 3e-7  # in log10 S
_ROOM = 10  # times the gap between two opinions, by which log10 S must clear 0 for a verdict
# Values of `Sums.error_growth_bits` beyond which:
_ROUNDING_BITS = 20  # rounding errors may have mattered
_FFT_BITS = 52  # an FFT's error of 1e-15 in x may have grown past 1e-7
_HOPELESS_BITS = 1000  # the FFT is not worth a second opinion
_UNDERFLOW_BITS = 2500  # a sample that was flushed to zero may have mattered
_STEPS_FOR_SIGMA = 12
_LEAST_SIGMA = 0.01
#: An error that a diagonal this small has made vanish has underflowed.
_NEARLY_NILPOTENT = 1e-3


def _at_level(seed: Array, level: int) -> Array:
    unit = seed * 2.0 ** -int(np.frexp(np.abs(seed).max())[1])
    return unit * 2.0 ** (level // 2)


def _differ(logs: Array, other: Sums) -> Array:
    return np.asarray(~np.isclose(other.logs, logs, rtol=0, atol=_SAME).all(axis=0))


@dataclass(frozen=True)
class Trials:
    """So many trials of a batch of loops, from any seed."""

    loops: Loops
    count: int
    history: bool
    backend: Backend

    @cached_property
    def _rough_sigma(self) -> Array:
        estimate = lanczos.guess(self.loops, _STEPS_FOR_SIGMA, 0.0, self.backend)
        return np.maximum(np.nan_to_num(estimate.sigma, nan=np.inf), _LEAST_SIGMA)

    def _iterate(self, points: Array, seed: Array, level: int = _HIGH, fft: bool = False) -> Sums:
        sigma = self._rough_sigma[points] if fft else None
        loops = self.loops.take(points)
        return iterate(loops, seed, self.count, level, self.history, self.backend, sigma)

    def _first_opinion(self, points: Array, seed: Array, fft: bool = False) -> Sums:
        return self._iterate(points, _at_level(seed, _HIGH), _HIGH, fft)

    def _second_opinion(self, points: Array, seed: Array, fft: bool = False) -> Sums:
        start = _at_level(seed, _SECOND_LEVEL) * _SECOND_SCALE
        return self._iterate(points, start, _SECOND_LEVEL, fft)

    def _redo_where_fft_shows(self, sums: Sums, seed: Array) -> Array:
        """Run again with direct sums the loops in which an FFT's rounding may show, and return
        which they were."""
        direct = ~(sums.error_growth_bits <= _FFT_BITS)
        undecided = np.flatnonzero(direct & (sums.error_growth_bits < _HOPELESS_BITS))
        if len(undecided):
            direct[undecided] = _differ(
                sums.logs[:, undecided], self._second_opinion(undecided, seed, True)
            )
        if direct.any():
            sums.update(np.flatnonzero(direct), self._first_opinion(np.flatnonzero(direct), seed))
        return direct

    @np.errstate(invalid="ignore")
    def _decided_by_rounding(self, sums: Sums, seed: Array, candidates: Array) -> AccuracyFlags:
        """Flag the results that rounding may have decided.

        Rounding can come to outweigh an error that has fallen. It does not while the error grows,
        nor in a triangular F, where the signal takes every path that an error can.
        """
        _, final, largest = sums.logs
        has_fallen = (final < largest) & (sums.error_growth_bits > _ROUNDING_BITS)
        may_underflow = sums.error_growth_bits > _UNDERFLOW_BITS
        suspect = candidates & ((has_fallen & self.loops.looks_ahead()) | may_underflow)
        points, undecided = np.flatnonzero(suspect), np.zeros_like(suspect)
        if len(points):
            other = self._second_opinion(points, seed)
            vanished = np.isinf(other.error_growth_bits) & np.isinf(sums.error_growth_bits[points])
            corner = np.abs(self.loops.take(points).diagonal()).max(axis=(1, 2))
            underflowed = vanished & (corner > 0) & (corner < _NEARLY_NILPOTENT)
            suspect[points] = _differ(sums.logs[:, points], other) | underflowed
            moved = np.abs(other.logs - sums.logs[:, points]) * _ROOM
            undecided[points] = (moved > np.abs(other.logs)).any(axis=0)
        return AccuracyFlags(suspect, suspect & undecided)

    def _redo_overflows(self, sums: Sums, seed: Array, points: Array) -> None:
        sums.update(points, self._iterate(points, _at_level(seed, _LOW), _LOW))
        for logs in (sums.logs, sums.history):
            logs[np.isnan(logs)] = np.inf

    def run(self, seed: Array) -> tuple[Sums, AccuracyFlags]:
        """Return the sums of squares from one seed, and their doubt.

        The verdict is whether S grows.
        """
        count, fft = len(self.loops), has_long_taps(self.loops.iteration)
        sums = self._first_opinion(np.arange(count), seed, fft)
        direct = self._redo_where_fft_shows(sums, seed) if fft else np.ones(count, bool)
        overflowed = np.asarray(np.isnan(sums.logs).any(axis=0))
        rounded = self._decided_by_rounding(sums, seed, direct & ~overflowed)
        if overflowed.any():
            self._redo_overflows(sums, seed, np.flatnonzero(overflowed))
        surely_grew = AccuracyFlags(overflowed, np.zeros_like(overflowed))
        return sums, surely_grew | rounded | AccuracyFlags.of_loss(self.loops.rounding.loss)


def errors(loop: Loops, seed: Array, trials: int) -> Iterator[Array]:
    """Yield x[0] to x[trials] of one loop, each divided by its largest sample."""
    x = seed
    for _ in range(trials + 1):
        with np.errstate(invalid="ignore"):
            x = x / (np.abs(x).max() or 1)
        yield x
        x = product(loop.iteration, x.reshape(1, loop.samples, -1), 1, loop.channels).ravel()
