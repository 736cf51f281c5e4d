"""How large a loop is, and roughly what it costs to set up. The figures are fitted to timings."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ilcsweep._control.forms import RECURSION_WORK
from ilcsweep._problem.blocks.coefficients import Matrices
from ilcsweep._problem.blocks.family import Family
from ilcsweep._problem.blocks.system_spec import SystemSpec
from ilcsweep._problem.loop import Loop
from ilcsweep._problem.sharing import Sharing

_FFT_TERMS = 120  # multiply-adds a sample of a convolution of any length


class Size(NamedTuple):
    """The states, the multiply-adds a sample, and the numbers that each point holds."""

    states: float
    terms: float
    numbers: float


class SetUp(NamedTuple):
    """Rough seconds and bytes for each combination of some axes."""

    names: frozenset[str]
    seconds: float
    bytes: float


def _of_family(family: Family, samples: int, is_shared: bool) -> Size:
    order, (outputs, inputs) = family.order, family.channels
    entries = order * (order + outputs + inputs)
    if family.is_rational and entries <= RECURSION_WORK:
        return Size(order, entries, entries)
    length = samples if family.is_rational else min(order // inputs + 1, samples)
    pairs = outputs * inputs
    return Size(order, min(length, _FFT_TERMS) * pairs, 0 if is_shared else length * pairs)


def _of_process(loop: Loop, spec: SystemSpec) -> Size:
    """Return the size of P or of M, with any feedback round it."""
    samples, is_shared = loop.longest, not (spec.names or loop.controller)
    size = np.array(_of_family(spec.family, samples, is_shared))
    if loop.controller:
        size += 2 * np.array(_of_family(loop.controller.spec.family, samples, False))
        size[:2] += spec.most_delay
    return Size(*size)


def size_of(loop: Loop) -> Size:
    law, rows = loop.law, loop.longest * loop.inputs
    size = np.array(_of_process(loop, Sharing(loop).plant), float)
    if law.is_dense:
        size += rows, rows * law.model_copies / 2, 0
    else:
        size += law.model_copies * np.array(_of_process(loop, loop.model or loop.plant))
    for part in loop.parts:
        size += np.array([part.states, part.terms, part.terms]) * loop.inputs
    return Size(*map(float, size))


def set_up_costs(loop: Loop) -> list[SetUp]:
    sharing, family, law = Sharing(loop), loop.plant.family, loop.law
    order = family.order * family.is_rational
    needs_pencil = family.dt is not None or isinstance(family, Matrices)
    seconds = 1e-4 if needs_pencil else 2e-7 * min(order, 200) ** 2
    seconds += family.seconds
    costs = [SetUp(sharing.plant_names, seconds, 128.0 * (family.order + min(order, 200) ** 2))]
    if loop.controller:
        costs.append(SetUp(sharing.plant_names, 1e-4, 256.0 * loop.plant.most_states**2))
    rows, states = loop.longest * loop.inputs, _of_process(loop, loop.model or loop.plant)[0]
    of_law = (2e-4 * (law.model_copies > 1), 0.0)
    if law.is_dense:
        of_law = 2e-10 * rows**3, 32.0 * rows**2 * law.model_copies
    elif law.varies_in_time:
        each = rows * law.model_copies
        of_law = 5e-10 * each * (states + 2) ** 3, 24.0 * each * (states + 1)
    return [*costs, SetUp(sharing.law_names, *of_law)]
