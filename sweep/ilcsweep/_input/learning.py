"""From [learning] and [filter] to their blocks."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._common import limits
from ilcsweep._common.errors import SweepError, counted
from ilcsweep._control.filtfilt import padding
from ilcsweep._input.systems import read_by_tustin
from ilcsweep._problem.blocks.block import Block
from ilcsweep._problem.blocks.butterworth import Butterworth
from ilcsweep._problem.blocks.model_laws import GradientLaw, InverseLaw, OptimalLaw
from ilcsweep._problem.blocks.scaled import Scaled
from ilcsweep._problem.blocks.system import System
from ilcsweep._problem.blocks.taps import TapBlock
from ilcsweep._problem.blocks.transfer import Transfer, ZeroPhase
from ilcsweep._problem.expressions.factors import ONE
from ilcsweep._problem.expressions.grid import Points, Values, everywhere, require, whole_range
from ilcsweep._problem.expressions.parser import Expression, constant
from ilcsweep._problem.notes import Notes
from ilcsweep._problem.tables.learning import FilterTable, LearningTable
from ilcsweep._problem.tables.matrices import Matrix, flat, shape_of

#: The values of `learning.law` that need a model.
FROM_A_MODEL = ("gradient", "optimal", "inverse", "basis")
_LOWEST_CUTOFF = 1e-6
_HIGHEST_CUTOFF = 1 + 1e-12
_POINTS_TRIED = 16
_ZERO = constant(0)


def _without_gaps(taps: Mapping[int, Any]) -> dict[int, Any]:
    return {power: taps.get(power, _ZERO) for power in range(min(taps), max(taps) + 1)}


def _as_matrix(tap: Expression | Matrix, power: int, size: tuple[int, int]) -> Matrix:
    """Return a tap as a matrix of a given size. One number stands for a multiple of I."""
    if not isinstance(tap, list) and (size[0] == size[1] or tap.is_zero):
        return [[tap if k == j else _ZERO for j in range(size[1])] for k in range(size[0])]
    if not isinstance(tap, list) or shape_of(tap) != size:
        given = "{} x {}".format(*shape_of(tap)) if isinstance(tap, list) else "one number"
        raise SweepError(
            f"learning.taps[{power}] is {given}, but the plant has {counted(size[0], 'input')} "
            f"and {counted(size[1], 'output')}. Give it a row for each input and a column for "
            'each output, or set learning.law to "gradient" or "optimal".'
        )
    return tap


def _leads(table: LearningTable, axes: Values) -> range:
    return whole_range(table.lead, axes, "learning.lead", -limits.TAP_POWER, limits.TAP_POWER)


def _tap_law(table: LearningTable, model: System, axes: Values) -> Block:
    (outputs, inputs), taps, leads = model.channels, _without_gaps(table.taps), _leads(table, axes)
    if inputs == outputs and not any(isinstance(tap, list) for tap in taps.values()):
        return TapBlock(taps, table.lead, entries=list(taps.values()), leads=leads)
    matrices = (_as_matrix(tap, power, (inputs, outputs)) for power, tap in taps.items())
    entries = [entry for matrix in matrices for entry in flat(matrix)]
    return TapBlock(taps, table.lead, entries=entries, size=(inputs, outputs), leads=leads)


def _transfer(
    system: Scaled, lead: Expression, is_in_s: bool, axes: Values, notes: Notes
) -> Transfer:
    """Return z^lead times a system, having tried it at some of the sweep's points."""
    block, points = Transfer(system, lead), Points.sample(axes, _POINTS_TRIED)
    tried = block.at(points)
    if (refused := tried.causal.valid & ~tried.valid).any():
        raise SweepError(
            f"{system.table} has a pole outside the unit circle"
            f"{points.place(int(refused.argmax()))}, which can run backwards only in a model of "
            "one channel. Make it stable."
        )
    if system.system.excess_zeros > 0 and is_in_s:
        notes.warnings.append(
            f"{system.table} is improper in s, so Tustin's rule gives it a pole at z = -1, which "
            "rings for ever. Add a fast pole, or give it in z."
        )
    reach = int(abs(tried.causal.lag).max())
    return replace(block, reach=reach, is_causal=not tried.looks_ahead().any())


def _transfer_law(
    table: LearningTable, model: System, dt: Expression | None, axes: Values, notes: Notes
) -> Block:
    _leads(table, axes)
    system = read_by_tustin(table.model_copy(update={"gain": ONE}), dt, axes)
    (rows, columns), (outputs, inputs) = system.channels, model.channels
    acts_on_each = rows == columns == 1 and inputs == outputs
    if not acts_on_each and (rows, columns) != (inputs, outputs):
        raise SweepError(
            f"learning has {counted(columns, 'input')} and {counted(rows, 'output')}, but "
            f"needs an input for each of the plant's {counted(outputs, 'output')} and an "
            f"output for each of its {counted(inputs, 'input')}. Give a, b, c and d."
        )
    return _transfer(system, table.lead, table.continuous, axes, notes)


def _inverse_law(table: LearningTable, model: System, axes: Values) -> Block:
    if model.channels != (1, 1):
        raise SweepError(
            'learning.law is "inverse", which is not built for several channels. Use '
            'law = "optimal", with a small learning.change_weight.'
        )
    if model.varies:
        raise SweepError(
            'learning.law is "inverse", which needs a model that does not vary along the trial. '
            'Freeze it, as with model.at = { t = 0.5 }, or use law = "optimal".'
        )
    if not model.is_rational:
        raise SweepError(
            'learning.law is "inverse", but a measured model, or one with feedback round a '
            'very long dead time, cannot be inverted. Add fit = "auto", or give a [model].'
        )
    limit = table.ringing_limit
    require(limit, axes, "learning.ringing_limit", "from 0 to 1", lambda x: (x < 0) | (x > 1))
    return InverseLaw(limit, table.method, model=model)


def _optimal_law(table: LearningTable, model: System, axes: Values) -> Block:
    r, s = table.change_weight, table.input_weight
    assert r is not None
    if not (everywhere(axes, "learning.change_weight", r)[1] > 0).any():
        raise SweepError(f"learning.change_weight is {r}, but must be above 0.")
    if not (everywhere(axes, "learning.input_weight", s)[1] >= 0).any():
        raise SweepError(f"learning.input_weight is {s}, but must be 0 or more.")
    return OptimalLaw(r, s, model=model)


def read_law(
    table: LearningTable, model: System, dt: Expression | None, axes: Values, notes: Notes
) -> Block:
    """Make the learning law at unit gain. `model` is what it takes the plant to be."""
    match table.law:
        case "gradient" | "basis":  # whose functions are read once there is a loop to read them in
            return GradientLaw(model=model)
        case "optimal":
            return _optimal_law(table, model, axes)
        case "inverse":
            return _inverse_law(table, model, axes)
        case "transfer":
            return _transfer_law(table, model, dt, axes, notes)
    return _tap_law(table, model, axes)


def _butterworth(
    table: FilterTable, samples: int | None, dt: Expression | None, axes: Values
) -> Block:
    def is_bad(cutoff: Array) -> Array:
        return np.isfinite(cutoff) & ((cutoff < _LOWEST_CUTOFF) | (cutoff > _HIGHEST_CUTOFF))

    order = whole_range(table.order, axes, "filter.order", 1, limits.FILTER_ORDER)[-1]
    key, cutoff = "filter.cutoff", table.cutoff
    if table.cutoff_hz is not None:
        if dt is None:
            raise SweepError("filter.cutoff_hz needs the sample time. Add plant.dt, in seconds.")
        key, cutoff = "filter.cutoff_hz times 2 plant.dt", table.cutoff_hz * dt * constant(2)
    assert cutoff is not None
    require(cutoff, axes, key, "a fraction of the Nyquist frequency, from 1e-6 to 1", is_bad)
    if table.ends == "filtfilt" and samples is not None and samples <= padding(order):
        raise SweepError(
            f'trial.samples is {samples}, but filter.ends = "filtfilt" needs more than '
            f"{padding(order)} at order {order}. Lower filter.order."
        )
    return Butterworth(cutoff, table.order, table.has_two_passes, table.ends, highest_order=order)


def read_filter(
    table: FilterTable, samples: int | None, dt: Expression | None, axes: Values, notes: Notes
) -> Block:
    """Make the filter, for trials of at least so many `samples`."""
    if table.has_cutoff:
        return _butterworth(table, samples, dt, axes)
    block: Block
    if table.taps:
        taps = _without_gaps(table.taps)
        block = TapBlock(taps, _ZERO, entries=list(taps.values()))
    else:
        system = read_by_tustin(table, dt, axes)
        if system.channels != (1, 1):
            raise SweepError(
                "filter has several channels, but acts on each channel alone. Give it one input "
                "and one output."
            )
        block = _transfer(system, _ZERO, table.continuous, axes, notes)
    return ZeroPhase(block) if table.has_two_passes else block
