"""Direct iteration x[n+1] = F x[n], and the sums of squares S[n] on the way."""

from __future__ import annotations

from typing import Any

import numpy as np

from ilckernels.batches import Array, Loops, Sums
from ilckernels.cpu.products import LoopForm, Packed, fill, multiply, prepare, vector
from ilckernels.simd import lanes
from ilckernels.simd.jit import kernel
from ilckernels.simd.lanes import anywhere, exp2, frexp, larger, real_rows, real_splat, where
from ilckernels.simd.unroll import unrolled

_DRIFT = 64.0  # bits by which S may leave its level before x is rescaled


@unrolled
def _rough_log2(mantissa: Any) -> Any:
    """An increasing cubic from 0 at 1 to 1 at 2, within 0.001 of log2."""
    f = mantissa - 1
    return f * (1.4208645 + f * (-0.5772507 + f * 0.1563862))


@kernel
def _iterate(
    form: LoopForm, packed: Packed, seed: Array, trials: int, level: float, rates: Array,
    results: Array, history: Array,
) -> None:  # fmt: skip
    """S is kept as mantissa and exponent, and x is rescaled by powers of two, which is exact."""
    mode = lanes.flush_denormals(seed)
    zero = real_splat(form, 0.0)
    for block in range(len(results)):
        out, past = real_rows(form, results[block]), real_rows(form, history[block])
        x, y = vector(form, packed, 0), vector(form, packed, 1)
        previous = fill(form, x, seed)
        mantissa, exponent = frexp(previous)
        offset, bits = -exponent, _rough_log2(mantissa)
        out[0], out[1], out[6], out[7] = mantissa, zero, mantissa, zero
        top, rate = bits, real_rows(form, rates[block])[0]
        start = stop = lag = worst_lag = zero
        for n in range(1, trials + 1):
            total = multiply(form, packed, block, x, y)
            x, y = y, x
            alive = total > 0.0
            mantissa, exponent = frexp(total)
            mantissa = mantissa + 0.0 * total  # an overflow becomes NaN, and stays so
            power = where(total <= 0.0, -np.inf, exponent + offset)
            out[4], out[5] = mantissa, power
            if n == 1:
                out[2], out[3] = mantissa, power
            if history.shape[1]:
                past[2 * n - 2], past[2 * n - 1] = mantissa, power

            rose, fell = total > previous * (1 + 1e-12), total < previous * (1 - 1e-12)
            stop = where(rose & (start > 0.0) & (stop <= 0.0), float(n), stop)
            start = where(fell & (start <= 0.0), float(n), start)
            change = power + _rough_log2(mantissa) - bits
            bits = power + _rough_log2(mantissa)
            record = ~(bits <= top)
            out[6], out[7] = where(record, mantissa, out[6]), where(record, power, out[7])
            top, rate = larger(bits, top), larger(change, rate)
            lag = where(previous > 0.0, lag + (rate - change), lag)
            worst_lag = larger(lag, worst_lag)

            if anywhere(alive & (abs(exponent - level) > _DRIFT)):
                scale, shift = exp2(where(alive, 0.5 * (level - exponent), 0.0))
                for i in range(packed.samples):
                    x[i] = x[i] * scale
                total, offset = total * scale * scale, offset - 2.0 * shift
            previous = total
        out[8], out[9], out[10] = start, stop, worst_lag
    lanes.restore_mode(mode)


def iterate(
    loops: Loops, seed: Array, trials: int, level: int, history: bool, growth: Array | None = None
) -> Sums:
    """Run the trials with S held near 2^level; the seed must start there.

    Given `growth`, a bound (batch,) on how fast any part of x can grow in a trial, the plant is
    applied by FFT, whose rounding errors spread over all samples and grow at that rate.
    """
    is_complex = loops.is_complex or np.iscomplexobj(seed)
    form, packed = prepare(loops, 2, growth is not None, is_complex)
    blocks, batch = len(packed.taps), len(loops)
    with np.errstate(divide="ignore"):
        rates = np.full(batch, -np.inf) if growth is None else 2 * np.log2(growth)
    results = lanes.scratch(lanes.REAL, blocks, 11)
    past = lanes.scratch(lanes.REAL, blocks, 2 * trials * history)
    seed = np.array(seed, complex if is_complex else float)
    _iterate(
        form, packed, seed, trials, float(level), lanes.pack(lanes.REAL, rates[:, None]),
        results, past,
    )  # fmt: skip
    return Sums.decode(lanes.unpack(form, results, batch), lanes.unpack(form, past, batch))
