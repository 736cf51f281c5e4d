"""The law (L e)[i] = sum_k taps[k] e[i + k + lead]."""

from __future__ import annotations

from ilcsweep._common import limits
from ilcsweep._common.errors import SweepError, counted
from ilcsweep._control.finite import finite
from ilcsweep._control.operator import TapOperator
from ilcsweep._control.systems import Systems
from ilcsweep._problem.blocks.laws.base import Law, Learning, ModelInfo
from ilcsweep._problem.blocks.part import Settings, from_first_power
from ilcsweep._problem.expressions import factors
from ilcsweep._problem.expressions.grid import (
    GridPoints,
    Values,
    any_complex,
    names_in,
    whole_range,
)
from ilcsweep._problem.expressions.parser import Expression, constant
from ilcsweep._problem.tables.learning import LearningTable
from ilcsweep._problem.tables.matrices import Matrix, flat, shape_of


def _as_matrix(tap: Expression | Matrix, power: int, model: ModelInfo) -> Matrix:
    shape = model.inputs, model.outputs
    if not isinstance(tap, list) and (model.inputs == model.outputs or tap.is_zero):
        return [[tap if k == j else constant(0) for j in range(shape[1])] for k in range(shape[0])]
    if not isinstance(tap, list) or shape_of(tap) != shape:
        given = "{} x {}".format(*shape_of(tap)) if isinstance(tap, list) else "one number"
        raise SweepError(
            f"learning.taps[{power}] is {given}, but the plant has {counted(shape[0], 'input')} "
            f"and {counted(shape[1], 'output')}. Give it a row for each input and a column for "
            'each output, or set learning.law to "gradient" or "optimal".'
        )
    return tap


class TapLaw(Law):
    def __init__(self, table: LearningTable, model: ModelInfo, axes: Values) -> None:
        leads = whole_range(table.lead, axes, "learning.lead", -limits.TAP_POWER, limits.TAP_POWER)
        (self.taps, self.first), self.lead = from_first_power(table.taps), table.lead
        self.entries: list[Expression] = self.taps
        self.shape: tuple[int, ...] = ()
        if model.inputs != model.outputs or any(isinstance(tap, list) for tap in self.taps):
            matrices = (_as_matrix(tap, k, model) for k, tap in enumerate(self.taps, self.first))
            self.entries = [entry for matrix in matrices for entry in flat(matrix)]
            self.shape = model.inputs, model.outputs
        names = names_in(*self.entries)
        if powers := factors.whole_powers(
            {k: factors.common_power(k, self.entries) for k in names}
        ):
            self.gains = (factors.product_of(powers),)
            self.entries = [factors.without(powers, entry) for entry in self.entries]
        self.names = names_in(*self.entries, self.lead)
        self.is_complex = any_complex(self.entries)
        self.top = max(self.first + len(self.taps) - 1 + leads[-1], 0)
        self.states = self.top - min(self.first + leads[0], 0)
        self.terms = len(self.entries) // model.inputs if self.shape else len(self.entries)
        self.looks_ahead, self.structure_names = self.top > 0, self.lead.names

    def settings(self) -> Settings:
        yield "learning.taps", dict(enumerate(self.taps, self.first))
        yield "learning.lead", self.lead

    def at(self, at: GridPoints, model: Systems) -> Learning:
        taps = at.table(self.entries).reshape(at.count, -1, *self.shape)
        return Learning(TapOperator(taps, self.first + at.whole(self.lead), finite(taps)))
