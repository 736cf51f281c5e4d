"""The products F x and F^H x, F = Q (I - P L), for a block of loops, with no matrix."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ilckernels.batches import Array, Loops, System
from ilckernels.cpu import fft
from ilckernels.cpu.recursion import Recursion, combine, row_count
from ilckernels.simd.jit import Function, chosen, inner
from ilckernels.simd.lanes import (
    COMPLEX,
    abs2,
    conj,
    pack,
    real_splat,
    registers,
    rows,
    scratch,
    splat,
)
from ilckernels.simd.unroll import Form, unrolled
from ilckernels.simd.vector import Rows

_FUSED_TAPS = 12  # up to this many taps are unrolled into the plant's loop
_AT_ONCE = 8  # outputs of a direct convolution that share each coefficient's load


@dataclass(frozen=True)
class LoopForm(Form):
    plant: str = "recursion"  # or "direct" or "fft": convolution with a response
    order: int = 0
    companion: bool = False
    taps: int = 0  # 0: the count is not compiled in
    filter: str = ""  # or "taps" or "lowpass"
    filter_order: int = 0


class Packed(NamedTuple):
    """A batch of loops in blocks of lanes, with the memory that their products need."""

    samples: int
    plant: Array
    plant_length: int
    taps: Array
    tap_count: int
    first: int
    filter: Array
    filter_count: int
    filter_first: int
    table: Array
    partner: Array
    vectors: Array  # each has `margin` rows of zeros on either side; the first two are ours
    margin: int
    spectrum: Array


def prepare(loops: Loops, vectors: int, use_fft: bool, is_complex: bool) -> tuple[LoopForm, Packed]:
    """Pack `loops`, with room for the caller's `vectors` vectors."""
    n, plant = loops.samples, loops.plant
    structure: dict[str, Any] = {}
    table, partner = np.zeros((0, 5), complex), np.zeros(0, np.int64)
    if isinstance(plant, System):
        count = loops.taps.shape[1]
        structure.update(order=plant.order, companion=plant.companion)
        structure.update(taps=count if count <= _FUSED_TAPS else 0)
        coefficients = plant.coefficients()
    elif use_fft:
        structure.update(plant="fft")
        table, partner = fft.plan(plant[0, :n], n, is_complex)
        coefficients = np.zeros((1, 0))
    else:
        structure.update(plant="direct")
        coefficients = plant[:, :n][:, ::-1]
    q = loops.filter_coefficients()
    if loops.lowpass is not None:
        structure.update(filter="lowpass", filter_order=loops.lowpass.order)
    elif loops.filter_taps is not None:
        structure.update(filter="taps")
    form = LoopForm(is_complex, **structure)
    margin = _AT_ONCE + (abs(loops.first) + loops.taps.shape[1] if form.taps else 0)
    return form, Packed(
        samples=n,
        plant=pack(form, coefficients),
        plant_length=coefficients.shape[1],
        taps=pack(form, loops.taps),
        tap_count=loops.taps.shape[1],
        first=int(loops.first),
        filter=pack(form, q),
        filter_count=q.shape[1],
        filter_first=int(loops.filter_first),
        table=table,
        partner=partner,
        vectors=scratch(form, 2 + vectors, n + 2 * margin),
        margin=margin,
        spectrum=scratch(COMPLEX, len(table) + 2 * _AT_ONCE),
    )


def suits_fft(loops: Loops) -> bool:
    """Whether the plant is one response for all loops, and long enough for the FFT to pay."""
    plant = loops.plant
    return not isinstance(plant, System) and len(plant) == 1 and min(plant.size, loops.samples) > 96


@inner
def vector(form: LoopForm, packed: Packed, index: int) -> Rows:
    """One of the caller's vectors."""
    return rows(form, packed.vectors[2 + index]) + packed.margin


@inner
def block_of(form: Form, array: Array, block: int) -> Rows:
    return rows(form, array[min(block, len(array) - 1)])


@unrolled
def _accumulators(x: Rows) -> Rows:
    return registers(x, [0] * _AT_ONCE)


@unrolled
def _accumulate(sums: Rows, tap: Any, x: Rows) -> None:
    sums.write([sums[j] + tap * x[j] for j in range(_AT_ONCE)])


@unrolled
def _accumulate_many(sums: Rows, taps: Rows, x: Rows) -> None:
    weights, window = taps.read(_AT_ONCE), x.read(2 * _AT_ONCE - 1)
    sums.write([combine(weights, window[j : j + _AT_ONCE], sums[j]) for j in range(_AT_ONCE)])


@unrolled
def _deliver(sums: Rows, y: Rows) -> None:
    y.write(sums.read(_AT_ONCE))


@inner
def _correlate(taps: Rows, count: int, first: int, x: Rows, y: Rows, n: int) -> None:
    """y[i] = sum_k taps[k] x[i + first + k]."""
    for i in range(0, n, _AT_ONCE):
        sums = _accumulators(x)
        k, stop = max(0, 1 - _AT_ONCE - i - first), min(count, n - i - first)
        while k + _AT_ONCE <= stop:
            _accumulate_many(sums, taps + k, x + (i + first + k))
            k += _AT_ONCE
        while k < stop:
            _accumulate(sums, taps[k], x + (i + first + k))
            k += 1
        _deliver(sums, y + i)
    _deliver(_accumulators(x), y + n)


@unrolled
def _load_plant(form: LoopForm, plant: Rows, taps: Rows) -> tuple[Rows, ...]:
    """The plant's coefficients, the taps and a zero state, where no store can alias them."""
    values = plant.read(row_count(form.order, form.companion)), taps.read(form.taps)
    return tuple(registers(plant, part) for part in (*values, [0] * form.order))


@unrolled
def _learn(form: LoopForm, taps: Rows, x: Rows) -> Any:
    return combine(taps.read(form.taps), x.read(form.taps))


@unrolled
def _plant_step(form: LoopForm, plant: Rows, state: Rows, u: Any) -> Any:
    following, y = Recursion.load(plant, form.order, form.companion).step(state.read(form.order), u)
    state.write(following)
    return y


@unrolled
def _load_lowpass(form: LoopForm, lowpass: Rows) -> tuple[Rows, Rows]:
    values = lowpass.read(row_count(form.filter_order, False))
    return registers(lowpass, values), registers(lowpass, [0] * form.filter_order)


@unrolled
def _lowpass_step(form: LoopForm, lowpass: Rows, state: Rows, u: Any) -> Any:
    following, y = Recursion.load(lowpass, form.filter_order).step(state.read(form.filter_order), u)
    state.write(following)
    return y


@chosen
def _plant(form: LoopForm) -> Function:
    """P x, in y or in memory of its own. Returns where."""

    def recursion(form: LoopForm, packed: Packed, block: int, x: Rows, y: Rows) -> Rows:
        taps = block_of(form, packed.taps, block)
        plant, _, state = _load_plant(form, block_of(form, packed.plant, block), taps)
        for i in range(packed.samples):
            y[i] = _plant_step(form, plant, state, x[i])
        return y

    def direct(form: LoopForm, packed: Packed, block: int, x: Rows, y: Rows) -> Rows:
        h, length = block_of(form, packed.plant, block), packed.plant_length
        _correlate(h, length, 1 - length, x, y, packed.samples)
        return y

    def by_fft(form: LoopForm, packed: Packed, block: int, x: Rows, y: Rows) -> Rows:
        z = rows(form, packed.spectrum) + _AT_ONCE
        for i in range(packed.samples):
            z[i] = x[i]
        for i in range(packed.samples, len(packed.table) * (2 - form.is_complex)):
            z[i] = 0.0
        fft.convolve(rows(COMPLEX, z), packed.table, packed.partner)
        for i in range(packed.samples, packed.samples + _AT_ONCE):
            z[i] = 0.0
        return z

    return {"recursion": recursion, "direct": direct, "fft": by_fft}[form.plant]


@chosen
def _error(form: LoopForm) -> Function:
    """y = (I - P L) x. Returns the sum of squares of y."""

    def fused(form: LoopForm, packed: Packed, block: int, x: Rows, y: Rows) -> Any:
        plant, taps, state = _load_plant(
            form, block_of(form, packed.plant, block), block_of(form, packed.taps, block)
        )
        total, window = real_splat(form, 0.0), x + packed.first
        for i in range(packed.samples):
            error = x[i] - _plant_step(form, plant, state, _learn(form, taps, window + i))
            y[i] = error
            total += abs2(error)
        return total

    def staged(form: LoopForm, packed: Packed, block: int, x: Rows, y: Rows) -> Any:
        u, taps = vector(form, packed, -1), block_of(form, packed.taps, block)
        _correlate(taps, packed.tap_count, packed.first, x, u, packed.samples)
        response, total = _plant(form, packed, block, u, y), real_splat(form, 0.0)
        for i in range(packed.samples):
            error = x[i] - response[i]
            y[i] = error
            total += abs2(error)
        return total

    return fused if form.taps else staged


@inner
def _smooth(form: LoopForm, lowpass: Rows, x: Rows, y: Rows, n: int, backwards: bool) -> Any:
    """y = T x, or T^T x. Returns the sum of squares of y."""
    coefficients, state = _load_lowpass(form, lowpass)
    total, i, step = real_splat(form, 0.0), n - 1 if backwards else 0, -1 if backwards else 1
    for _ in range(n):
        y[i] = _lowpass_step(form, coefficients, state, x[i])
        total += abs2(y[i])
        i += step
    return total


@chosen
def apply_filter(form: LoopForm) -> Function:
    """y = Q x, or if `flipped` J Q^T J x, where J reverses time. Returns y's sum of squares."""

    def by_taps(form: LoopForm, packed: Packed, block: int, x: Rows, y: Rows, flipped: bool) -> Any:
        taps, total = block_of(form, packed.filter, block), real_splat(form, 0.0)
        _correlate(taps, packed.filter_count, packed.filter_first, x, y, packed.samples)
        for i in range(packed.samples):
            total += abs2(y[i])
        return total

    def lowpass(form: LoopForm, packed: Packed, block: int, x: Rows, y: Rows, flipped: bool) -> Any:
        coefficients = block_of(form, packed.filter, block)
        _smooth(form, coefficients, x, y, packed.samples, flipped)
        return _smooth(form, coefficients, y, y, packed.samples, not flipped)

    return by_taps if form.filter == "taps" else lowpass


@chosen
def multiply(form: LoopForm) -> Function:
    """y = F x. Returns the sum of squares of y."""

    def plain(form: LoopForm, packed: Packed, block: int, x: Rows, y: Rows) -> Any:
        return _error(form, packed, block, x, y)

    def filtered(form: LoopForm, packed: Packed, block: int, x: Rows, y: Rows) -> Any:
        error = vector(form, packed, -2)
        _error(form, packed, block, x, error)
        return apply_filter(form, packed, block, error, y, False)

    return filtered if form.filter else plain


@chosen
def _reversed_input(form: LoopForm) -> Function:
    """y = conj(J Q^H x)."""

    def plain(form: LoopForm, packed: Packed, block: int, x: Rows, y: Rows) -> None:
        for i in range(packed.samples):
            y[i] = conj(x[packed.samples - 1 - i])

    def filtered(form: LoopForm, packed: Packed, block: int, x: Rows, y: Rows) -> None:
        flipped = vector(form, packed, -1)
        for i in range(packed.samples):
            flipped[i] = conj(x[packed.samples - 1 - i])
        apply_filter(form, packed, block, flipped, y, True)

    return filtered if form.filter else plain


@inner
def multiply_adjoint(form: LoopForm, packed: Packed, block: int, x: Rows, y: Rows) -> None:
    """y = F^H x, where y may be x. A Toeplitz matrix's transpose is itself in reversed time."""
    n, source = packed.samples, vector(form, packed, -2)
    _reversed_input(form, packed, block, x, source)
    response, learnt = _plant(form, packed, block, source, y), vector(form, packed, -1)
    taps = block_of(form, packed.taps, block)
    _correlate(taps, packed.tap_count, packed.first, response, learnt, n)
    for i in range(n):
        y[n - 1 - i] = conj(source[i] - learnt[i])


@inner
def fill(form: LoopForm, x: Rows, values: Array) -> Any:
    """Put `values` in every lane of x. Returns their sum of squares."""
    total = real_splat(form, 0.0)
    for i in range(len(values)):
        x[i] = splat(form, values[i])
        total += abs2(x[i])
    return total
