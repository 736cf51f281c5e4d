"""How much a plant's recursion amplifies its own rounding errors."""

from __future__ import annotations

from typing import Any

from ilckernels.batches import Array, System
from ilckernels.cpu.products import LoopForm
from ilckernels.cpu.recursion import Recursion
from ilckernels.simd import lanes
from ilckernels.simd.jit import kernel
from ilckernels.simd.lanes import abs2, real_rows, registers, rows, sqrt
from ilckernels.simd.unroll import unrolled
from ilckernels.simd.vector import Rows


@unrolled
def _begin(form: LoopForm, plant: Rows) -> tuple[Rows, Rows]:
    system = Recursion.load(plant, form.order, form.companion)
    sums = [0] * 2 * form.order + [sqrt(abs2(system.d))]
    return registers(plant, system.b + system.adjoint().b), registers(real_rows(form, plant), sums)


@unrolled
def _advance(form: LoopForm, plant: Rows, states: Rows, sums: Rows) -> None:
    n, system = form.order, Recursion.load(plant, form.order, form.companion)
    reached, seen = states.read(n), (states + n).read(n)
    following, h = system.step(reached, 0)
    sizes = [sqrt(abs2(x)) if form.is_complex else abs(x) for x in ([*reached, h] if n else [])]
    for k, term in enumerate([*sizes[:n], *map(abs2, seen), *sizes[n:]]):
        sums[k] = sums[k] + term
    states.write(following + system.adjoint().step(seen, 0)[0])


@unrolled
def _totals(form: LoopForm, sums: Rows) -> tuple[Any, Any]:
    n = form.order
    return sum((sums[i] * sqrt(sums[n + i]) for i in range(n)), sums[2 * n]), sums[2 * n]


@kernel
def _amplification(form: LoopForm, plants: Array, samples: int, out: Array) -> None:
    mode = lanes.flush_denormals(out)
    for block in range(len(out)):
        plant = rows(form, plants[block])
        states, sums = _begin(form, plant)
        for half in range(2):
            for _ in range((samples + 1 - half) // 2):
                _advance(form, plant, states, sums)
            terms, response = _totals(form, sums)
            real_rows(form, out[block])[half] = response if half else terms
    lanes.restore_mode(mode)


def amplification(plant: System, samples: int) -> Array:
    """(2, batch): the output's size if no term of the recursion cancelled, and the sum of abs(h).

    The first is, summed over the states, how large a unit input can make a state times how much
    the output shows of it. Each gets half of the trial, as they must share it.
    """
    coefficients = plant.coefficients()
    is_complex = coefficients.dtype.kind == "c"
    form = LoopForm(is_complex, order=plant.order, companion=plant.companion)
    packed = lanes.pack(form, coefficients)
    out = lanes.scratch(lanes.REAL, len(packed), 2)
    _amplification(form, packed, samples, out)
    return lanes.unpack(form, out, len(coefficients))
