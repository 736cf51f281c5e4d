"""Direct iteration and the fixed point, each repeated a slower way wherever it is in doubt."""

from __future__ import annotations

import numpy as np

from ilckernels import dense
from ilckernels.batches import Array, Backend, Loops, Sums
from ilckernels.cpu.products import suits_fft
from ilckernels.noise import term_size
from ilckernels.sigma import lanczos as krylov
from ilckernels.trials import iteration

# S is held near 2^_HIGH, so that samples down to 1e-428 of the largest survive. A loop that
# overflows from there in one trial is run again from _LOW.
_HIGH, _LOW, _SECOND = 800, -900, 600
_SAME = 3e-7  # in log10 S
# Values of `Sums.lag`, in bits of S, beyond which:
_ROUNDING_LAG = 20  # rounding errors may have mattered
_FFT_LAG = 52  # an FFT's error of 1e-15 in x may have grown past 1e-7
_HOPELESS_LAG = 1000  # the FFT is not worth a second opinion
_UNDERFLOW_LAG = 2500  # a sample that was flushed to zero may have mattered
_DENSE_UP_TO = 4000


def _at_level(seed: Array, level: int) -> Array:
    unit = seed * 2.0 ** -int(np.frexp(np.abs(seed).max())[1])
    return unit * 2.0 ** (level // 2)


def _growth(loops: Loops) -> Array:
    """The larger of the peaks of abs(F_0) and abs(F_M), sampled finely; at least 0.1."""
    h = loops.impulse()
    size = 1 << (max(h.shape[1], loops.taps.shape[1]) * 2).bit_length()
    powers = loops.first + np.arange(loops.taps.shape[1])

    def spectrum(taps: Array, powers: Array) -> Array:
        wrapped = np.zeros((len(taps), size), complex)
        wrapped[:, -powers % size] = taps
        return np.fft.fft(wrapped)

    q: Array | float = 1.0
    if loops.lowpass is not None:
        q = np.abs(np.fft.fft(loops.lowpass.impulse(loops.samples), size)) ** 2
    elif loops.filter_taps is not None:
        q = spectrum(loops.filter_taps, np.arange(loops.filter_taps.shape[1]))
    plant, peak = np.fft.fft(h, size), np.full(len(loops), 0.1)
    for taps in (loops.taps, loops.taps * (powers <= 0)):
        peak = np.maximum(peak, np.abs(q * (1 - plant * spectrum(taps, powers))).max(axis=1))
    return peak


def _replace(sums: Sums, index: Array, better: Sums) -> None:
    sums.logs[:, index], sums.turns[:, index] = better.logs, better.turns
    sums.history[index], sums.lag[index] = better.history, better.lag


def _differ(sums: Sums, index: Array, other: Sums) -> Array:
    same = np.isclose(other.logs, sums.logs[:, index], rtol=0, atol=_SAME)
    return np.asarray(~same.all(axis=0))


def run(
    loops: Loops, seed: Array, trials: int, history: bool, backend: Backend
) -> tuple[Sums, Array]:
    """The sums of squares from one seed, and whether each loop's are in doubt."""

    def iterate(index: Array | slice, level: int, by_fft: bool = False) -> Sums:
        # The second opinion has less room below, and rounds differently throughout.
        start = _at_level(seed, level) * (1.37 if level == _SECOND else 1)
        if by_fft:
            return iteration.iterate(
                loops.take(index), start, trials, level, history, growth[index]
            )
        return backend.iterate(loops.take(index), start, trials, level, history)

    direct = np.ones(len(loops), bool)
    if backend.NAME == "cpu" and suits_fft(loops):
        growth = _growth(loops)
        sums = iterate(slice(None), _HIGH, by_fft=True)
        direct = ~(sums.lag <= _FFT_LAG)
        if (again := np.flatnonzero(direct & (sums.lag < _HOPELESS_LAG))).size:
            direct[again] = _differ(sums, again, iterate(again, _SECOND, by_fft=True))
        if (again := np.flatnonzero(direct)).size:
            _replace(sums, again, iterate(again, _HIGH))
    else:
        sums = iterate(slice(None), _HIGH)

    doubtful, overflowed = term_size(loops)[1].copy(), np.isnan(sums.logs).any(axis=0)
    # Rounding can come to outweigh an error that has fallen. It does not while the error grows,
    # nor in a triangular F, where the signal takes every path that a rounding error can.
    fallen = (sums.logs[1] < sums.logs[2]) & (sums.lag > _ROUNDING_LAG) & loops.looks_ahead()
    if (
        again := np.flatnonzero(direct & ~overflowed & (fallen | (sums.lag > _UNDERFLOW_LAG)))
    ).size:
        other = iterate(again, _SECOND)
        vanished = np.isinf(other.lag) & np.isinf(sums.lag[again])
        doubtful[again] |= _differ(sums, again, other) | (
            vanished & _nearly_nilpotent(loops.take(again))
        )
    if (again := np.flatnonzero(overflowed)).size:
        _replace(sums, again, iterate(again, _LOW))
        doubtful[again] = True
        for logs in (sums.logs, sums.history):
            logs[np.isnan(logs)] = np.inf
    return sums, doubtful


def _nearly_nilpotent(loops: Loops) -> Array:
    """Whether F[0, 0] is small but not zero, so that a vanished error must have underflowed."""
    corner = np.abs(dense.matrices(Loops(1, loops.plant, loops.taps, loops.first))[:, 0, 0])
    return (corner > 0) & (corner < 1e-3)


def residual(loops: Loops, seed: Array) -> tuple[Array, Array]:
    """The norm of the fixed point over that of the seed, and whether it is in doubt."""
    seed = _at_level(seed, 0)
    n = loops.samples
    norms = krylov.fixed_point_norm(loops, seed, 100 + n // 4 if n <= _DENSE_UP_TO else 20_000)
    doubtful = np.isnan(norms)
    if n <= _DENSE_UP_TO and (left := np.flatnonzero(doubtful)).size:
        norms[left], doubtful[left] = dense.fixed_point_norms(loops.take(left), seed)
    return norms, doubtful
