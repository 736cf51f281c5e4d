"""How large a loop is, and roughly what it costs to set up. The figures are fitted to timings."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ilcsweep._control.forms import RECURSION_WORK
from ilcsweep._problem.blocks.coefficients import Matrices
from ilcsweep._problem.blocks.model_laws import ModelLaw, OptimalLaw
from ilcsweep._problem.blocks.scaled import Scaled
from ilcsweep._problem.blocks.system import System
from ilcsweep._problem.loop import Loop
from ilcsweep._problem.sharing import Sharing

_FFT_TERMS = 120  # multiply-adds a sample of a convolution of any length
#: Setting up a plant that varies takes this much memory for each entry of its matrices.
BYTES_AN_ENTRY = 80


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


def _of_system(system: System, samples: int, is_shared: bool) -> Size:
    order, (outputs, inputs) = system.order, system.channels
    entries = order * (order + outputs + inputs)
    if system.varies or (system.is_rational and entries <= RECURSION_WORK):
        return Size(order, entries, entries)
    length = samples if system.is_rational else min(order // inputs + 1, samples)
    pairs = outputs * inputs
    return Size(order, min(length, _FFT_TERMS) * pairs, 0 if is_shared else length * pairs)


def _of_process(loop: Loop, plant: Scaled) -> Size:
    """Return the size of P or of M, with any feedback round it."""
    samples, is_shared = loop.longest, not (plant.names or loop.controller)
    size = np.array(_of_system(plant, samples, is_shared))
    if loop.controller:
        size += 2 * np.array(_of_system(loop.controller, samples, False))
        size[:2] += plant.most_delay
    return Size(*size)


def size_of(loop: Loop) -> Size:
    """Estimate the size of the whole loop."""
    law, rows = loop.law, loop.longest * loop.inputs
    size = np.array(_of_process(loop, Sharing(loop).plant), float)
    if isinstance(law, OptimalLaw) and law.is_dense:
        size += rows, rows * law.model_copies / 2, 0
    elif isinstance(law, ModelLaw):
        size += law.model_copies * np.array(_of_process(loop, loop.model or loop.plant))
    for block in loop.update_blocks:
        size += np.array([block.states, block.terms, block.terms]) * loop.inputs
    return Size(*map(float, size))


def varying_entries(loop: Loop, plant: Scaled) -> int:
    """Return the real numbers in one sample's matrices of P or M, or 0 if that does not vary."""
    if not plant.varies:
        return 0
    states = plant.states + loop.controller.states if loop.controller else plant.order + 1
    return (states + max(plant.channels)) ** 2 * (2 if loop.is_complex else 1)


def _set_up_of_varying(loop: Loop, plant: Scaled) -> tuple[float, float]:
    """Estimate the seconds and the bytes that it takes to find P or M at every sample."""
    entries = varying_entries(loop, plant)
    seconds = 1e-5 * plant.varies + 1e-7 * entries + 1e-9 * entries**1.5
    return loop.longest * seconds, loop.longest * BYTES_AN_ENTRY * entries


def _set_up_of_law(loop: Loop) -> tuple[float, float]:
    """Estimate the seconds and the bytes that it takes to make the law at one point."""
    law, rows = loop.law, loop.longest * loop.inputs
    if not isinstance(law, OptimalLaw):
        return 2e-4 * (isinstance(law, ModelLaw) and law.model_copies > 1), 0.0
    if law.is_dense:
        return 2e-10 * rows**3, 32.0 * rows**2 * law.model_copies
    steps, states = rows * law.model_copies, _of_process(loop, loop.model or loop.plant).states
    return 5e-10 * steps * (states + 2) ** 3, 24.0 * steps * (states + 1)


def set_up_costs(loop: Loop) -> list[SetUp]:
    """Estimate the cost of making the plant, of closing the loop, and of making the law."""
    sharing, system = Sharing(loop), loop.plant.system
    order = min(system.order * system.is_rational, 200)
    needs_pencil = system.sample_time is not None or isinstance(system, Matrices)
    seconds = (1e-4 if needs_pencil else 2e-7 * order**2) + system.set_up_seconds
    costs = [SetUp(sharing.plant_names, seconds, 128.0 * (system.order + order**2))]
    if loop.controller:
        costs.append(SetUp(sharing.plant_names, 1e-4, 256.0 * loop.plant.states**2))
    if loop.span:  # whose functions each go through the plant, and through the model
        numbers = len(loop.span.functions) * loop.longest * max(loop.inputs, loop.outputs)
        costs.append(SetUp(sharing.unit_loop_names, 2e-7 * numbers, 80.0 * numbers))
        costs.append(SetUp(loop.span.names, 1e-2 + 1e-7 * numbers, 32.0 * numbers))
    if loop.varies:
        costs.append(SetUp(sharing.plant_names, *_set_up_of_varying(loop, loop.plant)))
    if loop.varies and loop.uses_model:
        costs.append(SetUp(sharing.law.names, *_set_up_of_varying(loop, loop.model or loop.plant)))
    return [*costs, SetUp(sharing.law.names, *_set_up_of_law(loop))]
