"""PID, on one channel or on each of several."""

from __future__ import annotations

import numpy as np

from ilckernels.stages import StateSpace
from ilcsweep._common.errors import SweepError
from ilcsweep._control import realise
from ilcsweep._control.finite import finite
from ilcsweep._control.forms import Form, InStateSpace, Polynomials
from ilcsweep._control.systems import Systems
from ilcsweep._problem.blocks.family import Family
from ilcsweep._problem.blocks.part import Settings
from ilcsweep._problem.expressions.grid import GridPoints, Values, any_complex, everywhere, names_in
from ilcsweep._problem.expressions.parser import Expression, constant
from ilcsweep._problem.tables.model import PidTable


class Pid(Family):
    """kp + ki/s + kd s/(tf s + 1) by Tustin's rule, which is

        kp + ki dt/2 + g + ki dt/(z - 1) + g (q - 1)/(z - q)

    with g = 2 kd/(2 tf + dt) and q = (2 tf - dt)/(2 tf + dt). A term whose gain is 0 has no pole.
    With no tf, the last term is the backward difference: g = kd/dt and q = 0.
    """

    def __init__(self, table: PidTable, key: str, dt: Expression, axes: Values) -> None:
        self.numbers = {"kp": table.kp, "ki": table.ki, "kd": table.kd, "tf": table.tf, "dt": dt}
        self.names = names_in(*self.numbers.values())
        self.is_complex = any_complex(self.numbers.values())
        self.modes = [k for k, gain in enumerate((table.ki, table.kd)) if not gain.is_zero]
        if table.kd.is_zero or table.tf.is_zero:
            return
        at, (tf,) = everywhere(axes, f"{key}.tf", table.tf)
        if (tf <= 0).any():
            row = int((tf <= 0).argmax())
            raise SweepError(
                f"{key}.kd needs a filter, but {key}.tf is {tf[row]:g}{at.place(row)}. "
                "Give its time constant, above 0, in seconds; or none, for a backward difference."
            )

    @property
    def order(self) -> int:
        return len(self.modes)

    def settings(self, key: str) -> Settings:
        yield from ((f"{key}.{name}", value) for name, value in self.numbers.items())

    @np.errstate(all="ignore")
    def at(self, at: GridPoints) -> Systems:
        kp, ki, kd, tf, dt = map(at.column, self.numbers.values())
        g, q = 2 * kd / (2 * tf + dt), (2 * tf - dt) / (2 * tf + dt)
        if self.numbers["tf"].is_zero:
            g, q = kd / dt, 0 * dt
        residues = np.stack([ki * dt, g * (q - 1)], axis=1)[:, self.modes]
        poles = np.where(residues != 0, np.stack([np.ones_like(q), q], axis=1)[:, self.modes], 0)
        d = (kp + ki * dt / 2 + g)[:, None]
        valid, a = finite(residues, poles, d), poles[:, None] * np.eye(self.order)
        form: Form = Polynomials(d, np.ones((1, 1)))
        if self.modes:
            system = StateSpace(a, np.ones_like(poles)[..., None], residues[:, None], d[..., None])
            form = InStateSpace(system, poles)
        return Systems(form, np.zeros(at.count, np.int64), valid)


class PidOnEachChannel(Family):
    """Where kp, ki, kd or tf is a list, with an entry for each channel."""

    def __init__(self, table: PidTable, key: str, dt: Expression | None, axes: Values) -> None:
        lists = _lists(table)
        if len(lengths := set(map(len, lists.values()))) > 1:
            keys = " and ".join(f"{key}.{name}" for name in lists)
            raise SweepError(f"{keys} have different lengths. Give each an entry for each channel.")
        count = lengths.pop()
        tables = (
            table.model_copy(update={name: row[k] for name, row in lists.items()})
            for k in range(count)
        )
        self.pids = [read_pid(one, key, dt, axes) for one in tables]
        self.channels, self.is_complex = (count, count), any(pid.is_complex for pid in self.pids)
        self.names = frozenset().union(*(pid.names for pid in self.pids))

    @property
    def order(self) -> int:
        return sum(pid.order for pid in self.pids)

    def settings(self, key: str) -> Settings:
        for k, pid in enumerate(self.pids):
            yield from pid.settings(f"{key}[{k}]")

    def at(self, at: GridPoints) -> Systems:
        each = [pid.at(at) for pid in self.pids]
        system = realise.side_by_side([one.state_space() for one in each])
        valid = np.logical_and.reduce([one.valid for one in each])
        return Systems(InStateSpace(system), each[0].lag, valid)


def _lists(table: PidTable) -> dict[str, list[Expression]]:
    gains = {"kp": table.kp, "ki": table.ki, "kd": table.kd, "tf": table.tf}
    return {key: value for key, value in gains.items() if isinstance(value, list)}


def read_pid(table: PidTable, key: str, dt: Expression | None, axes: Values) -> Family:
    if _lists(table):
        return PidOnEachChannel(table, key, dt, axes)
    if dt is None and not (table.ki.is_zero and table.kd.is_zero):
        raise SweepError(
            f"{key} is in s, so it needs the sample time. Add plant.dt, in seconds (with "
            "plant.continuous = false if the plant is in z)."
        )
    return Pid(table, key, dt or constant(1), axes)
