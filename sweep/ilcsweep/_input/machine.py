"""From [plant], [model] and [controller] to checked systems."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ilcsweep._common.errors import SweepError, suggestion
from ilcsweep._input.files import DataFiles
from ilcsweep._input.measured import Measured
from ilcsweep._input.python_functions import Generated
from ilcsweep._input.records import Use
from ilcsweep._input.systems import (
    read_by_tustin,
    read_plant,
    require_proper,
    require_same_sampling,
)
from ilcsweep._input.varying import Clock
from ilcsweep._problem.blocks.scaled import Scaled
from ilcsweep._problem.blocks.tabulated import Tabulated
from ilcsweep._problem.expressions.grid import Points, Values, everywhere
from ilcsweep._problem.expressions.parser import Expression, Scope
from ilcsweep._problem.notes import Notes
from ilcsweep._problem.tables.fields import validate
from ilcsweep._problem.tables.model import MODEL_KEYS, ControllerTable
from ilcsweep._problem.tables.plant import FixedAxes, ModelTable, PlantTable


class Given(NamedTuple):
    """A plant, model or controller, with its table as it was given and as it was checked."""

    given: Mapping[str, Any]
    table: Any
    block: Scaled


def _timing(system: Given) -> str:
    dt, says_which = system.table.dt, "continuous" in system.given
    if says_which and system.table.continuous:
        return "a model in s"
    return "no sample time" if dt is None else f"a sample time of {dt}"


def _require_alike(at: Points, members: list[Given]) -> None:
    first = members[0]
    for row, other in enumerate(members):
        times = [member.given.get("dt") for member in (first, other)]
        is_near = all(isinstance(dt, float) for dt in times) and math.isclose(*times)  # type: ignore[arg-type]
        says = [(_timing(member), member.block.channels) for member in (first, other)]
        if says[0][0] != says[1][0] and not is_near:
            raise SweepError(
                f"{first.block.table} has {says[0][0]}{at.place(0)}, but "
                f"{says[1][0]}{at.place(row)}. Keep its sample time the same."
            )
        if says[0][1] != says[1][1]:
            raise SweepError(
                f"{first.block.table} has (outputs, inputs) = {says[0][1]}{at.place(0)}, but "
                f"{says[1][1]}{at.place(row)}. Keep its channels the same."
            )


def _inherited(table: Mapping[str, Any], plant: Mapping[str, Any], notes: Notes) -> dict[str, Any]:
    """Return a [model] of its own, with the plant's `dt` and `continuous`."""
    inherited = {"dt": plant["dt"]} if "dt" in plant else {}
    if inherited and MODEL_KEYS & set(table) and "continuous" not in table:
        inherited["continuous"] = plant.get("continuous", False)
        if "continuous" not in plant:
            notes.warnings.append(
                "model is read as being in z, like the measured plant. Say which it is with "
                "model.continuous."
            )
    if "frequency_response" in table and "frequency_response" in plant and "continuous" in plant:
        inherited["continuous"] = plant["continuous"]
    return {**inherited, **table}


@dataclass(frozen=True)
class MachineReader:
    tables: Mapping[str, Any]
    axes: Values
    scope: Scope
    files: DataFiles
    use: Use
    clock: Clock

    def _table(self, kind: type[PlantTable], given: Any) -> PlantTable:
        table = validate(kind, given, kind.KEY, self.clock.scope_for(given, self.scope))
        self.clock.require_unambiguous(table)
        return table

    def _block(self, table: PlantTable) -> Scaled:
        is_model = table.form in MODEL_KEYS
        measured = None if is_model else self.files.measured(table, self.axes, self.use)
        return read_plant(table, self.axes, measured)

    def _system(self, key: str, read: Callable[[Any], Given]) -> Given:
        """Read a table's system. If a function gives several, the tables are those of the first."""
        if not isinstance(given := self.tables[key], Generated):
            return read(given)
        at, members = given.over(self.scope, self.axes, read)
        _require_alike(at, members)
        tabulated = Tabulated([member.block for member in members], places=at)
        return members[0]._replace(block=Scaled(tabulated, table=key))

    def plant(self) -> Given:
        def read(given: Any) -> Given:
            table = self._table(PlantTable, given)
            return Given(given, table, self._block(table))

        plant = self._system("plant", read)
        return plant._replace(block=self.clock.bound(plant.block))

    def controller(self, dt: Expression | None) -> Given:
        def read(given: Any) -> Given:
            table = validate(ControllerTable, given, "controller", self.scope)
            block = read_by_tustin(table, dt, self.axes)
            require_proper(block.system, block.table)
            return Given(given, table, block)

        return self._system("controller", read)

    def model(self, plant: Given) -> Scaled:
        def read(given: Any) -> Given:
            if isinstance(given, Mapping):
                given = _inherited(given, plant.given, self.files.notes)
            table = self._table(ModelTable, given)
            require_same_sampling(table, plant.table.dt, self.axes)
            return Given(given, table, self._block(table))

        if isinstance(table := self.tables["model"], Mapping) and "at" in table:
            at = validate(FixedAxes, table, "model", self.scope).at
            return self._held(plant.block, at, self.clock.stopped(at, plant.table.dt))
        model = self.clock.bound(self._system("model", read).block)
        of_model, measured = model.theta, plant.block.theta
        if of_model is not None and (measured is None or not np.array_equal(of_model, measured)):
            raise SweepError(
                "model.frequency_response needs a plant.frequency_response at the same "
                "frequencies. Give the model in time, or by its coefficients."
            )
        return model

    def _held(
        self, plant: Scaled, at: dict[str, Expression], times: dict[str, Expression]
    ) -> Scaled:
        """Return the plant with some names held.

        It is read again with any that are not its axes, as those of the cases and the `times`, and
        for a function, which must be called there.
        """
        is_generated = isinstance(self.tables["plant"], Generated)
        bound = {k: v for k, v in at.items() if is_generated or k not in self.axes} | times
        used = set(plant.names) | (self.clock.names if plant.varies else set())
        if bound:
            scope = Scope(self.scope.names | bound)
            plant, used = (
                replace(self, scope=scope, files=self.files.with_fresh_notes()).plant().block,
                used | scope.used,
            )
        for name, value in at.items():
            if name not in used:
                is_known = name in self.scope.names or name in self.clock.names
                fault = "which the plant does not use" if is_known else "which is not an axis"
                raise SweepError(
                    f'model.at has "{name}", {fault}. The plant\'s axes are: '
                    f"{', '.join(sorted(used)) or 'none'}.{suggestion(name, used)}"
                )
            everywhere(self.axes, f"model.at.{name}", value)
        if isinstance(plant.system, Measured) and plant.system.axis not in ("", *at):
            plant = replace(plant, system=plant.system.along(""))  # the best estimate
            self.files.notes.corrected.append("made the law afresh for each plausible plant")
        return replace(plant, table="model", held={k: v for k, v in at.items() if k not in bound})
