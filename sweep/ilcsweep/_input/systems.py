"""From a table that gives a model, whole or as blocks in series, to its system."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from operator import mul

import numpy as np

from ilcsweep._common import limits
from ilcsweep._common.errors import SweepError, counted
from ilcsweep._control.finite import finite
from ilcsweep._problem.blocks.coefficients import (
    Matrices,
    TransferFunction,
    ZerosAndPoles,
    is_conjugate_closed,
)
from ilcsweep._problem.blocks.pid import Diagonal, Pid
from ilcsweep._problem.blocks.sampled import Sampled
from ilcsweep._problem.blocks.scaled import Scaled
from ilcsweep._problem.blocks.system import System, in_series
from ilcsweep._problem.expressions.grid import Points, Values, everywhere, require, whole_range
from ilcsweep._problem.expressions.parser import Expression, constant
from ilcsweep._problem.tables.matrices import flat, shape_of
from ilcsweep._problem.tables.model import BlockTable, PidTable, SystemTable, TransferTable
from ilcsweep._problem.tables.plant import PlantTable


def require_same_sampling(table: SystemTable, dt: Expression | None, axes: Values) -> None:
    """Refuse a table whose sample time differs from `dt`, which is the plant's."""
    if dt is not None and table.dt is not None:
        _, (tables, plants) = everywhere(axes, f"{table.KEY}.dt", table.dt, dt)
        if not np.allclose(tables, plants, rtol=1e-9, atol=0):
            raise SweepError(
                f"{table.KEY}.dt is {table.dt}, but plant.dt is {dt}. Make them equal, by "
                f"sampling the {table.KEY} again if it is in z."
            )


def require_proper(system: System, key: str) -> None:
    if system.excess_zeros > 0:
        raise SweepError(
            f"{key} is improper: it has {counted(system.excess_zeros, 'more zero')} "
            "than poles, so it would answer before it is driven. Coefficients go in descending "
            "powers; for a model in powers of 1/z, add zeros to the end of den."
        )


def _needs_sample_time(key: str) -> SweepError:
    return SweepError(
        f"{key} is in s, so it needs the sample time. Add plant.dt, in seconds (with "
        "plant.continuous = false if the plant is in z)."
    )


def _without_leading_zeros(coefficients: Sequence[Expression]) -> list[Expression]:
    """Drop the leading zeros of some coefficients. Only an exact, constant 0 counts as one."""
    nonzero = (k for k, coefficient in enumerate(coefficients) if not coefficient.is_zero)
    return list(coefficients[next(nonzero, len(coefficients) - 1) :])


def _transfer_function(table: SystemTable, key: str, is_in_s: bool) -> System:
    num, den = _without_leading_zeros(table.num), _without_leading_zeros(table.den)
    if den[0].is_zero:
        raise SweepError(f"{key}.den is all zeros. Give the denominator's coefficients.")
    relative_degree = len(den) - len(num)
    if not is_in_s:  # in powers of 1/z, trailing zeros are no terms at all
        num, den = (_without_leading_zeros(part[::-1])[::-1] for part in (num, den))
    limits.require(len(den) - 1, limits.ORDER, f"the order of {key}.den", "Reduce it.")
    return TransferFunction(num, den, relative_degree)


def _one_model(table: SystemTable, key: str, is_in_s: bool, axes: Values) -> System:
    """Read a table of coefficients, of roots or of matrices."""
    if table.form == "num":
        return _transfer_function(table, key, is_in_s)
    if table.form == "poles":
        zeros, poles, points = table.zeros, table.poles, Points.sample(axes)
        roots = [points.table(zeros), points.table(poles)]
        finite(*roots)  # which zeroes the rows that are not
        is_paired = all(map(is_conjugate_closed, roots))
        return ZerosAndPoles(zeros, poles, len(poles) - len(zeros), is_paired=is_paired, table=key)
    b, c, d = table.matrices()
    return Matrices(flat(table.a), flat(b), flat(c), flat(d), size=shape_of(d))


def _pid(table: PidTable, key: str, dt: Expression | None, axes: Values) -> System:
    """Read a PID controller. Any of its keys may be a list, with an entry for each channel."""
    gains = {"kp": table.kp, "ki": table.ki, "kd": table.kd, "tf": table.tf}
    if lists := {name: value for name, value in gains.items() if isinstance(value, list)}:
        if len(lengths := set(map(len, lists.values()))) > 1:
            keys = " and ".join(f"{key}.{name}" for name in lists)
            raise SweepError(f"{keys} have different lengths. Give each an entry for each channel.")
        rows = ({name: row[k] for name, row in lists.items()} for k in range(lengths.pop()))
        return Diagonal([_pid(table.model_copy(update=row), key, dt, axes) for row in rows])
    if dt is None and not (table.ki.is_zero and table.kd.is_zero):
        raise _needs_sample_time(key)
    if not (table.kd.is_zero or table.tf.is_zero):
        points, (tf,) = everywhere(axes, f"{key}.tf", table.tf)
        if (tf <= 0).any():
            row = int((tf <= 0).argmax())
            raise SweepError(
                f"{key}.kd needs a filter, but {key}.tf is {tf[row]:g}{points.place(row)}. "
                "Give its time constant, above 0, in seconds; or none, for a backward difference."
            )
    return Pid(**gains, dt=dt or constant(1))


def _roots(zeros: list[Expression], poles: list[Expression]) -> BlockTable:
    return BlockTable.model_construct(zeros=zeros, poles=poles)


def _pooled(tables: list[SystemTable]) -> list[SystemTable]:
    """Merge the blocks that are given by their roots, so that each zero can pair with a pole."""
    rooted = [table for table in tables if table.form == "poles"]
    if len(rooted) < 2:
        return tables
    zeros = [zero for table in rooted for zero in table.zeros]
    poles = [pole for table in rooted for pole in table.poles]
    return [_roots(zeros, poles), *(table for table in tables if table.form != "poles")]


def _require_matching_channels(blocks: list[System], key: str) -> None:
    wide = [block.channels for block in blocks if block.channels != (1, 1)]
    for (outputs, _), (_, inputs) in itertools.pairwise(wide):
        if outputs != inputs:
            raise SweepError(
                f"{key}.series has a block with {counted(outputs, 'output')} before one with "
                f"{counted(inputs, 'input')}. List them in the order in which the signal passes."
            )


def _read_model(
    table: SystemTable, dt: Expression | None, axes: Values, by_tustin: bool
) -> tuple[System, Expression]:
    """Return a table's model, which may be improper, and its gain."""
    key, given = table.KEY, list(getattr(table, "series", ())) or [table]
    gains = [table.gain, *(block.gain for block in given if block is not table)]
    pids = [block for block in given if isinstance(block, PidTable) and block.form == "kp"]
    others = [block for block in given if block.form != "kp"]

    def read(tables: list[SystemTable]) -> list[System]:
        return [_one_model(block, key, table.continuous, axes) for block in _pooled(tables)]

    blocks = read(others)
    _require_matching_channels(blocks, key)
    if table.continuous and others:
        if dt is None:
            raise _needs_sample_time(key)
        require(dt, axes, f"{key}.dt", "positive", lambda dt: dt <= 0)
        excess = max(in_series(blocks).excess_zeros, 0) if by_tustin else 0
        # Tustin's rule takes s + 2/dt to (4/dt) z / (z + 1), which undoes the poles that are added.
        added = [_roots([], [constant(-2) / dt] * excess)] if excess else []
        blocks = [Sampled(in_series(read([*others, *added])), dt, by_tustin, added_poles=excess)]
        if excess:
            undoing = _roots([constant(0)] * excess, [constant(-1)] * excess)
            blocks.append(_one_model(undoing, key, False, axes))
            gains += [constant(4) / dt] * excess
    blocks += [_pid(block, key, dt, axes) for block in pids]
    _require_matching_channels(blocks, key)
    system = in_series(blocks)
    if len(given) > 1:
        limits.require(system.order, limits.ORDER, f"the order of {key}.series", "Reduce it.")
    return system, functools.reduce(mul, gains)


def read_plant(table: PlantTable, axes: Values, measured: System | None) -> Scaled:
    """Make a plant or a model from its table, and from its `measured` data if it names any."""
    key, system, gain = f"{table.KEY}.delay", measured, table.gain
    if system is None:
        system, gain = _read_model(table, table.dt, axes, by_tustin=False)
        require_proper(system, table.KEY)
    if table.delay.is_zero:
        return Scaled(system, gain, table=table.KEY)
    if system.sample_time is None:
        longest = whole_range(table.delay, axes, key, 0, limits.TAP_POWER)[-1]
    else:
        require(table.delay, axes, key, "0 or more seconds", lambda delay: ~(delay >= 0))
        delay, dt = everywhere(axes, key, table.delay, system.sample_time)[1]
        samples = float(np.nanmax(delay / dt))
        limits.require(samples, limits.TAP_POWER, f"{key}, in samples,", "Shorten it.")
        longest = math.ceil(samples)
    return Scaled(system, gain, table.delay, table=table.KEY, most_delay=longest)


def read_by_tustin(table: TransferTable, dt: Expression | None, axes: Values) -> Scaled:
    """Make a controller, a law or a filter from its table, at the plant's sample time."""
    require_same_sampling(table, dt, axes)
    return Scaled(*_read_model(table, dt, axes, by_tustin=True), table=table.KEY)
