"""The update u' = Q (R u + L E e) as a list of steps that any language can spell."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ilckernels.arrays import Array
from ilckernels.stages import Chain, Dense, LowRank, Mask, Recursion, Stage, Sum, Taps
from ilckernels.stages.regularised import Regularised
from ilcsweep._presentation.code.schedule import assignments
from ilcsweep._problem.expressions.parser import Expression


class Operand(NamedTuple):
    name: str
    channels: int


class Step(NamedTuple):
    """result = helper(*arguments). An argument is an Operand, a table's name, a number or None."""

    result: Operand
    helper: str
    arguments: tuple[object, ...]
    comment: str


@dataclass
class Recipe:
    """The helpers are those that each language's module defines, with these arguments:

    taps        x, table (count, outputs * inputs), first power, count, outputs
    forwards    x, table [[a, b], [c, d]], the rows from one sample's matrix to the next (0 if they
                share one), states, outputs, any table of gains (samples, ...)
    backwards   the same, for the adjoint of that recursion
    window      x, the first sample kept, the first one after those
    matrix      x, table, outputs
    low_rank    x, table (samples * outputs, rank), table (rank, samples * inputs), rank, outputs
    pad         x, how many samples it has
    crop        x
    add         x, y, the factor on y
    clip        x, the largest size

    Their signals have `samples`, with the padding. Only that of `pad`'s x and `crop`'s result has
    fewer.
    """

    samples: int
    steps: list[Step] = field(default_factory=list)
    tables: dict[str, Array] = field(default_factory=dict)
    #: The most rows or columns in the matrix of a recursion.
    widest: int = 0
    _comment: str = ""

    def say(self, comment: str) -> None:
        """Put a comment on the steps that follow."""
        self._comment = comment

    def step(self, channels: int, helper: str, *arguments: object) -> Operand:
        result = Operand(f"x{len(self.steps) + 1}", channels)
        self.steps.append(Step(result, helper, arguments, self._comment))
        self._comment = ""
        return result

    def _table(self, kind: str, values: Array) -> str:
        """Return the name of a matrix, which steps that have the same one share."""
        values = values.reshape(len(values), -1)
        for name, known in self.tables.items():
            if np.array_equal(known, values):
                return name
        name = f"{kind}_{len(self.tables) + 1}"
        self.tables[name] = values
        return name

    def _recursion(self, stage: Recursion, x: Operand) -> Operand:
        system = stage.state_space()
        if stage.is_scalar and x.channels > 1:
            system = system.on_each_of(x.channels)
        gains = None if stage.gains is None else self._table("GAINS", stage.gains.by_point()[0])
        outputs = system.inputs if stage.backwards else system.outputs
        matrices = system.matrix()
        height, width = matrices.shape[-2:]
        self.widest = max(self.widest, height, width)
        table = self._table("SYSTEM", matrices[0].reshape(-1, width))
        helper = "backwards" if stage.backwards else "forwards"
        return self.step(
            outputs, helper, x, table, height * system.varies, system.order, outputs, gains
        )

    def apply(self, stage: Stage, x: Operand) -> Operand:
        """Add the steps of a stage for one grid point."""
        match stage:
            case Chain():
                for link in reversed(stage.stages):
                    x = self.apply(link, x)
                return x
            case Regularised():
                return self.apply(stage.factored, x)
            case Sum():
                left, right = self.apply(stage.left, x), self.apply(stage.right, x)
                return self.step(left.channels, "add", left, right, stage.sign)
            case Taps():
                taps = stage.taps.by_point()[0]
                if taps.shape[1:] == (1, 1):
                    taps = taps * np.eye(x.channels)
                count, outputs, _ = taps.shape
                table = self._table("TAPS", taps)
                return self.step(outputs, "taps", x, table, int(stage.first), count, outputs)
            case Recursion():
                return self._recursion(stage, x)
            case Mask():
                return self.step(x.channels, "window", x, int(stage.start), int(stage.stop))
            case Dense():
                table = self._table("MATRIX", stage.matrix(self.samples, x.channels)[0])
                return self.step(stage.outputs, "matrix", x, table, stage.outputs)
            case LowRank():
                tables = (self._table("FACTOR", factor[0]) for factor in stage.factors())
                return self.step(stage.outputs, "low_rank", x, *tables, stage.rank, stage.outputs)
        raise TypeError(f"{type(stage).__name__} has no steps")

    def helpers(self) -> list[str]:
        return list(dict.fromkeys(step.helper for step in self.steps))


@dataclass(frozen=True)
class Update:
    """Everything that a language's writer needs. `about` has the lines of the opening comment."""

    recipe: Recipe
    inputs: int
    outputs: int
    dt: float | None
    shift: int
    padding: int
    is_complex: bool
    about: list[str]
    #: The share of the gain, as an expression of the trial's number alone.
    schedule: Expression | None = None

    @property
    def parameters(self) -> str:
        return "u, e, trial" if self.schedule else "u, e"

    def schedule_in(self, spelling: Mapping[str, str]) -> list[str]:
        """Return the assignments that find the share of the gain, if there is a schedule."""
        return assignments(self.schedule, spelling) if self.schedule else []

    def constants(self) -> dict[str, float]:
        length = self.recipe.samples
        sizes = {"SAMPLES": length - 2 * self.padding, "PADDING": self.padding, "LENGTH": length}
        sizes |= {"INPUTS": self.inputs, "OUTPUTS": self.outputs}
        timing = {} if self.dt is None else {"DT": self.dt}
        return {**sizes, "SHIFT": self.shift, **timing}


def number(value: complex, imaginary_unit: str) -> str:
    """Spell a number with all its digits."""
    if not value.imag:
        return repr(float(value.real))
    return f"{float(value.real)!r}{float(value.imag):+}{imaginary_unit}"


def rows(table: Array, imaginary_unit: str) -> list[str]:
    return [", ".join(number(value, imaginary_unit) for value in row) for row in table]


def spelt(argument: object, nothing: str) -> str:
    if argument is None:
        return nothing
    return argument.name if isinstance(argument, Operand) else str(argument)
