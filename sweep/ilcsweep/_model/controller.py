"""The feedback controller of a sweep."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ilckernels.stages import StateSpace
from ilcsweep._errors import SweepError
from ilcsweep._model import feedback, realise
from ilcsweep._model.coupled_feedback import ClosedByFrequency
from ilcsweep._model.family import MODELS, Family, require_same_sampling
from ilcsweep._model.forms import Form, InStateSpace, Polynomials
from ilcsweep._model.part import Settings
from ilcsweep._model.system_spec import SystemSpec
from ilcsweep._model.systems import Systems
from ilcsweep._spec.expressions import Expression, constant
from ilcsweep._spec.grid import GridPoints, Values, any_complex, everywhere, finite, names_in
from ilcsweep._spec.tables import ControllerTable

#: A loop is closed in state space up to this order of a model, or this length of a record.
_MOST_STATES, _MOST_MEASURED = 200, 40
_PROBES = 32


class Pid(Family):
    """kp + ki/s + kd s/(tf s + 1) by Tustin's rule, which is

        kp + ki dt/2 + g + ki dt/(z - 1) + g (q - 1)/(z - q)

    with g = 2 kd/(2 tf + dt) and q = (2 tf - dt)/(2 tf + dt). A term whose gain is 0 has no pole.
    """

    def __init__(self, table: ControllerTable, dt: Expression, axes: Values) -> None:
        self.numbers = {"kp": table.kp, "ki": table.ki, "kd": table.kd, "tf": table.tf, "dt": dt}
        self.names = names_in(*self.numbers.values())
        self.is_complex = any_complex(self.numbers.values())
        self.modes = [k for k, gain in enumerate((table.ki, table.kd)) if not gain.is_zero]
        if table.kd.is_zero:
            return
        at, (tf,) = everywhere(axes, "controller.tf", table.tf)
        if (tf <= 0).any():
            row = int((tf <= 0).argmax())
            raise SweepError(
                f"controller.kd needs a filter, but controller.tf is {tf[row]:g}{at.place(row)}. "
                "Give its time constant, above 0, in seconds."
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

    def __init__(self, table: ControllerTable, dt: Expression | None, axes: Values) -> None:
        lists = _lists(table)
        if len(lengths := set(map(len, lists.values()))) > 1:
            keys = " and ".join(f"controller.{key}" for key in lists)
            raise SweepError(f"{keys} have different lengths. Give each an entry for each channel.")
        count = lengths.pop()
        tables = (
            table.model_copy(update={key: row[k] for key, row in lists.items()})
            for k in range(count)
        )
        self.pids = [_family(one, dt, axes) for one in tables]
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


def _lists(table: ControllerTable) -> dict[str, list[Expression]]:
    gains = {"kp": table.kp, "ki": table.ki, "kd": table.kd, "tf": table.tf}
    return {key: value for key, value in gains.items() if isinstance(value, list)}


def _family(table: ControllerTable, dt: Expression | None, axes: Values) -> Family:
    if _lists(table):
        return PidOnEachChannel(table, dt, axes)
    is_static = table.form == "kp" and table.ki.is_zero and table.kd.is_zero
    if is_static and dt is None:
        return Pid(table, constant(1), axes)
    if dt is None and (table.continuous or table.form == "kp"):
        raise SweepError(
            "controller is in s, so it needs the sample time. Add plant.dt, in seconds (with "
            "plant.continuous = false if the plant is in z)."
        )
    require_same_sampling(table, dt, axes)
    if table.form == "kp":
        assert dt is not None
        return Pid(table, dt, axes)
    return MODELS[table.form].of(table.model_copy(update={"dt": dt}), axes, by_tustin=True)


@dataclass(frozen=True)
class Controller:
    spec: SystemSpec
    inject: feedback.Path

    @classmethod
    def of(cls, table: ControllerTable, dt: Expression | None, axes: Values) -> Controller:
        return cls(SystemSpec("controller", _family(table, dt, axes), table.gain), table.inject)

    def settings(self) -> Settings:
        yield from self.spec.settings()
        yield "controller.inject", self.inject

    def in_state_space(self, plant: SystemSpec) -> bool:
        most = _MOST_STATES if plant.family.is_rational else _MOST_MEASURED
        return plant.family.theta is None and plant.most_states <= most

    def require_delay(self, plant: SystemSpec, axes: Values) -> None:
        at = GridPoints.probes(axes, _PROBES)
        pair = [spec.at(at) for spec in (plant, self.spec)]
        at_once = np.logical_and.reduce([one.answers_at_once() for one in pair])
        if plant.family.theta is None and at_once.any():
            raise SweepError(
                f"{plant.key} and controller both pass their input straight through, which makes "
                f"an algebraic loop that no machine can run. Add {plant.key}.delay, of one sample "
                "at least."
            )

    def close_loop(self, plant: SystemSpec, at: GridPoints) -> feedback.Process:
        has_one_channel = plant.family.channels == (1, 1)
        kind: type[feedback.Feedback] = feedback.ClosedInStateSpace
        if not self.in_state_space(plant):
            kind = feedback.ClosedByPolynomials if has_one_channel else ClosedByFrequency
        g, c = plant.at(at), self.spec.at(at)
        form = kind(g, c, self.inject, plant.is_complex or self.spec.is_complex, has_one_channel)
        lag, valid = np.zeros(len(g), np.int64), g.valid & c.valid
        # A frequency response cannot show whether the loop is stable.
        unstable = valid & (plant.family.theta is None and form.unstable())
        paths: list[feedback.Path] = [self.inject, "input", "error"]
        p, disturbed, s = (Systems(replace(form, path=path), lag, valid) for path in paths)
        return feedback.Process(p, disturbed, s, unstable)
