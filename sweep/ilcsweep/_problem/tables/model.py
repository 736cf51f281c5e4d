"""The tables that give a model by its coefficients, whole or as blocks in series."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field, StrictBool, model_validator

from ilcsweep._common import limits
from ilcsweep._common.errors import SweepError
from ilcsweep._problem.expressions.parser import constant
from ilcsweep._problem.tables.fields import Listed, Number, Table
from ilcsweep._problem.tables.matrices import (
    Matrix,
    NumberOrMatrix,
    NumberOrRow,
    is_matrix,
    shape_of,
)

_Polynomial = Annotated[list[Number], Field(min_length=1, max_length=limits.COEFFICIENTS), Listed]
_Vector = Annotated[list[Number], Field(max_length=limits.ORDER), Listed]
_Rows = Annotated[list[NumberOrRow], Field(max_length=limits.ORDER), Listed]

SAMPLING = {"continuous", "dt"}
#: For each form of model: the keys that it needs, and those that it may have.
Forms = dict[str, tuple[set[str], set[str]]]
COEFFICIENTS: Forms = {
    "num": ({"num", "den"}, SAMPLING),
    "poles": ({"poles"}, {"zeros", *SAMPLING}),
    "a": ({"a", "b", "c"}, {"d", *SAMPLING}),
}
SERIES: Forms = {"series": ({"series"}, SAMPLING)}
#: The keys of which any one makes a table a model, and not data.
MODEL_KEYS = {"num", "den", "poles", "a", "series"}


class SystemTable(Table):
    """A model by its coefficients."""

    KEY: ClassVar[str]
    FORMS: ClassVar[Forms]
    #: The keys that go with every form, and what to say if there is none.
    COMMON: ClassVar[set[str]]
    CHOICES: ClassVar[str]

    gain: Number = constant(1)
    num: _Polynomial = []
    den: _Polynomial = []
    zeros: _Vector = []
    poles: _Vector = []
    a: Annotated[list[_Vector], Field(max_length=limits.ORDER), Listed] = []
    b: _Rows = []
    c: _Rows = []
    d: NumberOrMatrix = constant(0)
    continuous: StrictBool = False
    dt: Number | None = None

    @property
    def form(self) -> str:
        given = self.model_fields_set
        return next(
            form for form, (needed, _) in self.FORMS.items() if (needed - {"input_column"}) & given
        )

    @property
    def needs_model(self) -> bool:
        return True

    @model_validator(mode="after")
    def _one_form(self) -> SystemTable:
        if not self.needs_model:
            return self
        given = self.model_fields_set - self.COMMON
        if not any((needed - {"input_column"}) & given for needed, _ in self.FORMS.values()):
            raise SweepError(f"has no model. Give {self.CHOICES}.")
        needed, optional = self.FORMS[self.form]
        mark = min(needed & given - {"input_column"})
        if extra := given - needed - optional - (set() if self.continuous else {"continuous"}):
            raise SweepError(f"has {min(extra)}, which does not go with {mark}. Remove one.")
        if missing := needed - given - optional:
            prefix = self.KEY and f"{self.KEY}."
            raise SweepError(f"has {mark} but no {min(missing)}. Add {prefix}{min(missing)}.")
        if self.form == "a":
            self.matrices()
        return self

    def matrices(self) -> tuple[Matrix, Matrix, Matrix]:
        """Return b, c and d, nested. A flat b is one input, and a flat c one output."""
        n = len(self.a)
        is_flat = not any(isinstance(entry, list) for entry in self.c)
        b = [entry if isinstance(entry, list) else [entry] for entry in self.b]
        c = [self.c] if is_flat else self.c
        for key, rows in (("b", b), ("c", c)):
            if not is_matrix(rows):
                raise SweepError(f"has rows of different lengths in {key}. Make them equal.")
        if {len(b), len(c[0]), *map(len, self.a)} != {n}:
            raise SweepError(
                f"has {n} rows in a, so b, c and each row of a must have {n} entries, but they "
                f"have {len(b)}, {len(c[0])} and {[len(row) for row in self.a][:8]}. For several "
                "channels, b has a row for each state and c a row for each output."
            )
        shape = len(c), len(b[0]) if b else 1
        if not isinstance(self.d, list) and self.d.is_zero:
            return b, c, [[self.d] * shape[1]] * shape[0]
        d = self.d if isinstance(self.d, list) else [[self.d]]
        if n and shape_of(d) != shape:
            raise SweepError(
                f"has {shape[0]} outputs in c and {shape[1]} inputs in b, but its d is "
                f"{len(d)} x {len(d[0])}. Give d as {shape[0]} rows of {shape[1]}, or leave it out."
            )
        return b, c, d


_PID = {"kp", "ki", "kd", "tf"}
_ROOTS = {"zeros", "poles"}


class PidTable(SystemTable):
    FORMS = {"kp": (_PID, _PID), **COEFFICIENTS, "poles": (_ROOTS, _ROOTS | SAMPLING)}
    COMMON = {"gain"}
    CHOICES = "kp, ki, kd and tf; num and den; zeros and poles; or a, b and c"

    kp: NumberOrRow = constant(0)
    ki: NumberOrRow = constant(0)
    kd: NumberOrRow = constant(0)
    tf: NumberOrRow = constant(0)


class BlockTable(PidTable):
    """An entry of `series`."""

    KEY = ""

    @model_validator(mode="before")
    @classmethod
    def _in_the_series_own_time(cls, table: Any) -> Any:
        if isinstance(table, Mapping) and (keys := SAMPLING & set(table)):
            raise SweepError(f"has {min(keys)}, which goes beside series. Move it there.")
        is_gain = isinstance(table, Mapping) and set(table) == {"gain"}
        return {**table, "poles": []} if is_gain else table


Series = Annotated[list[BlockTable], Field(min_length=1, max_length=limits.ORDER)]


class TransferTable(PidTable):
    """A model that a computer runs: in z, or in s by Tustin's rule."""

    FORMS = PidTable.FORMS | SERIES
    CHOICES = "kp, ki, kd and tf; num and den; zeros and poles; a, b and c; or series"

    series: Series = []


class ControllerTable(TransferTable):
    KEY = "controller"
    COMMON = {"gain", "inject"}

    inject: Literal["input", "reference"] = "input"
