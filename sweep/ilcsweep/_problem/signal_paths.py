"""What a signal does in the loop: the first error that it causes, and the controller's answer."""

from __future__ import annotations

import numpy as np

from ilckernels.arrays import Array, for_batch, pick
from ilckernels.stages.products import product
from ilckernels.tracing.arguments import PointData
from ilcsweep._control.operator import Indexed, Operator
from ilcsweep._problem.operators import Operators, by_kind, combinations
from ilcsweep._problem.signals import Signal


def padded(signal: Signal, operators: Operators, unit_loops: Array) -> PointData:
    """Return u[0], or a signal's share of e0[i] = (S (r - G w))[i + d], over N + 2K samples.

    The unit-gain loops must belong to one batch.
    """
    padding, (at, rows) = int(operators.padding[unit_loops[0]]), operators.distinct(signal.names)
    signals, index = (
        signal.at(at, int(operators.samples[unit_loops[0]]), padding),
        rows[unit_loops].ravel(),
    )
    if signal.key in ("reference", "disturbance"):
        signals, index = _error(signal, signals, index, operators, unit_loops)
    own = PointData(np.pad(signals, ((0, 0), (padding, 0), (0, 0))), index)
    if signal.measured_with is None:
        return own
    u = padded(signal.measured_with, operators, unit_loops)
    return total([own, _image(operators.plant, u, operators, unit_loops, operators.loop.outputs)])


def command(signal: Signal, operators: Operators, unit_loops: Array) -> PointData:
    """Return the controller's answer to a reference or disturbance, over N + 2K samples.

    It is zero in the padding.
    """
    padding, (at, rows) = int(operators.padding[unit_loops[0]]), operators.distinct(signal.names)
    own = PointData(signal.at(at, int(operators.samples[unit_loops[0]])), rows[unit_loops].ravel())
    path = operators.paths["reference to drive" if signal.key == "reference" else "input to drive"]
    drive = _image(path, own, operators, unit_loops, operators.loop.plant.channels[1])
    if signal.key == "disturbance":  # which reaches the plant, but is no part of the command
        drive = total([drive, PointData(-own.values, own.index)])
    return PointData(np.pad(drive.values, ((0, 0), (padding, padding), (0, 0))), drive.index)


def _error(
    signal: Signal, signals: Array, rows: Array, operators: Operators, unit_loops: Array
) -> tuple[Array, Array]:
    """Return the distinct errors that the signals cause, and which of them each point has."""
    unit_loop, is_reference = (
        unit_loops.repeat(operators.gains.shape[1]),
        signal.key == "reference",
    )
    path, shift = (
        operators.paths.get("error") if is_reference else operators.disturbed,
        operators.shift[unit_loop],
    )
    first, index = combinations(rows, shift, *([path.rows[unit_loop]] if path else []))
    held = np.pad(signals if is_reference else -signals, ((0, 0), (0, shift.max()), (0, 0)), "edge")
    errors = pick(held, rows[first])
    if path:
        errors = _through(path, unit_loop[first], errors, operators.loop.outputs)
    kept = shift[first, None, None] + np.arange(signals.shape[1])[:, None]
    return np.take_along_axis(for_batch(errors, len(first)), kept, axis=1), index


def _through(path: Operator, unit_loops: Array, signals: Array, outputs: int) -> Array:
    """Pass each signal through its unit-gain loop's operator. Unshifted, those may differ in their
    kinds."""
    groups, images = by_kind([pick(kind, unit_loops) for kind in path.kinds()], len(unit_loops)), []
    for group in groups:
        stage = path.stage(unit_loops[group], range(signals.shape[1]))
        images.append(product(stage, pick(signals, group), len(group), outputs))
    return np.concatenate(images)[np.argsort(np.concatenate(groups))]


def _image(
    path: Indexed, signals: PointData, operators: Operators, unit_loops: Array, outputs: int
) -> PointData:
    """Pass each point's signal through its operator, once for each distinct pair of them."""
    unit_loop, rows = unit_loops.repeat(operators.gains.shape[1]), np.asarray(signals.index)
    first, index = combinations(rows, path.rows[unit_loop])
    return PointData(_through(path, unit_loop[first], signals.values[rows[first]], outputs), index)


def total(parts: list[PointData]) -> PointData:
    """Return the sum of some signals of the same points."""
    first, index = combinations(*(np.asarray(part.index) for part in parts))
    return PointData(sum(part.values[np.asarray(part.index)[first]] for part in parts), index)
