"""The tables that describe the loop: [plant], [controller], [model], [learning] and the rest."""

from __future__ import annotations

import numbers
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field, StrictBool, StrictStr, ValidationInfo, field_validator, model_validator

from ilcsweep import _limits
from ilcsweep._errors import SweepError, shown
from ilcsweep._spec.expressions import Expression, constant, is_number
from ilcsweep._spec.fields import (
    Column,
    Constant,
    DistinctPowers,
    Listed,
    Number,
    Power,
    Source,
    Table,
    whole,
)
from ilcsweep._spec.matrices import Matrix, NumberOrMatrix, NumberOrRow, is_matrix, shape_of

_Polynomial = Annotated[list[Number], Field(min_length=1, max_length=_limits.COEFFICIENTS), Listed]
_Vector = Annotated[list[Number], Field(max_length=_limits.ORDER), Listed]
_Rows = Annotated[list[NumberOrRow], Field(max_length=_limits.ORDER), Listed]
_Line = Annotated[int, whole(1, 100 * _limits.DATA_ROWS)]


class Reading(Table):
    """How to read a data file, where it does not speak for itself."""

    column: Column = None
    time_column: Column = None
    rows: Annotated[list[_Line], Listed] | None = None
    decimal: Literal[".", ","] | None = None
    variable: StrictStr | None = None
    sheet: Column = None
    columns: Annotated[list[Column], Listed] | None = None
    format: (
        Literal["real-imag", "db-deg", "db-rad", "magnitude-deg", "magnitude-rad", "complex"] | None
    ) = None

    @field_validator("time_column", mode="wrap")
    @classmethod
    def _may_be_false(cls, value: Any, check: Any) -> Any:
        return value if value is False else check(value)

    @field_validator("rows")
    @classmethod
    def _first_and_last(cls, rows: list[int] | None) -> list[int] | None:
        if rows is not None and (len(rows) != 2 or rows[0] > rows[1]):
            raise SweepError(f"is {rows}, but must be [first, last]: line numbers, from 1.")
        return rows


class DataFile(Reading):
    file: Source


_DATA = {"dt", "fit", "record_axis", *Reading.model_fields}
_MODEL = {"continuous", "dt"}
#: For each form of plant: the keys that it needs, and those that it may have.
FORMS = {
    "num": ({"num", "den"}, _MODEL),
    "poles": ({"poles"}, {"zeros", *_MODEL}),
    "a": ({"a", "b", "c"}, {"d", *_MODEL}),
    "impulse_response": ({"impulse_response"}, _DATA),
    "step_response": (
        {"step_response"},
        {"input_column", "step_size", "step_time", "baseline", *_DATA},
    ),
    "record": ({"record", "input_column"}, _DATA),
    "frequency_response": (
        {"frequency_response"},
        {"frequency_unit", "continuous", *_DATA} - {"time_column"},
    ),
}
DATA_KEYS = {"impulse_response", "step_response", "record", "frequency_response"}
RECORD_AXIS = "record"
_MOST_FITTED = 30
#: The keys of which any one makes a table a model, and not data.
MODEL_KEYS = {"num", "den", "poles", "a"}


class SystemTable(Table):
    """A model by its coefficients."""

    KEY: ClassVar[str]
    FORMS: ClassVar[dict[str, tuple[set[str], set[str]]]]
    #: The keys that go with every form, and what to say if there is none.
    COMMON: ClassVar[set[str]]
    CHOICES: ClassVar[str]

    gain: Number = constant(1)
    num: _Polynomial = []
    den: _Polynomial = []
    zeros: _Vector = []
    poles: _Vector = []
    a: Annotated[list[_Vector], Field(max_length=_limits.ORDER), Listed] = []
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

    @model_validator(mode="after")
    def _one_form(self) -> SystemTable:
        given = self.model_fields_set - self.COMMON
        if not any((needed - {"input_column"}) & given for needed, _ in self.FORMS.values()):
            raise SweepError(f"has no model. Give {self.CHOICES}.")
        needed, optional = self.FORMS[self.form]
        mark = min(needed & given - {"input_column"})
        if extra := given - needed - optional - (set() if self.continuous else {"continuous"}):
            raise SweepError(f"has {min(extra)}, which does not go with {mark}. Remove one.")
        if missing := needed - given - optional:
            raise SweepError(f"has {mark} but no {min(missing)}. Add {self.KEY}.{min(missing)}.")
        if self.form == "a":
            self.matrices()
        return self

    def matrices(self) -> tuple[Matrix, Matrix, Matrix]:
        """b, c and d, nested. A flat b is one input, and a flat c one output."""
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


class ControllerTable(SystemTable):
    KEY = "controller"
    FORMS = {"kp": (_PID, _PID)} | {key: FORMS[key] for key in ("num", "poles", "a")}
    COMMON = {"gain", "inject"}
    CHOICES = "kp, ki, kd and tf; num and den; zeros and poles; or a, b and c"

    kp: NumberOrRow = constant(0)
    ki: NumberOrRow = constant(0)
    kd: NumberOrRow = constant(0)
    tf: NumberOrRow = constant(0)
    inject: Literal["input", "reference"] = "input"


class PlantTable(SystemTable, Reading):
    KEY = "plant"
    FORMS = FORMS
    COMMON = {"gain", "shift", "delay"}
    CHOICES = (
        "num and den; zeros and poles; a, b and c; or one of impulse_response, step_response, "
        "record and frequency_response"
    )

    shift: Number | None = None  # None is "auto"
    delay: Number = constant(0)
    impulse_response: Source = None
    step_response: Source = None
    record: Source = None
    record_axis: StrictStr = RECORD_AXIS
    fit: Any = None
    input_column: Column = None
    step_size: Constant | None = None
    step_time: Constant | None = None
    baseline: Constant | None = None
    frequency_response: Source = None
    frequency_unit: Literal["Hz", "kHz", "MHz", "rad/s"] | None = None

    @field_validator("fit")
    @classmethod
    def _order(cls, fit: Any) -> Any:
        if isinstance(fit, str) and fit == "auto":
            return fit
        if not (is_number(fit, numbers.Integral) and 1 <= fit <= _MOST_FITTED):
            raise SweepError(
                f'is {shown(fit)}, but must be "auto" or an order from 1 to {_MOST_FITTED}.'
            )
        return int(fit)

    @field_validator("shift", mode="before")
    @classmethod
    def _auto(cls, shift: Any) -> Any:
        return None if isinstance(shift, str) and shift == "auto" else shift

    @model_validator(mode="after")
    def _timed(self) -> PlantTable:
        if self.dt is None and (self.continuous or self.form == "frequency_response"):
            raise SweepError(f"needs the sample time. Add {self.KEY}.dt, in seconds.")
        is_model = self.form in MODEL_KEYS and (self.form != "a" or bool(self.a))
        if is_model and self.dt is not None and "continuous" not in self.model_fields_set:
            raise SweepError(
                "has dt but does not say whether the model is in s or in z. "
                "Add continuous = true, or continuous = false."
            )
        return self


class ModelTable(PlantTable):
    KEY = "model"
    COMMON = {"gain", "delay"}
    CHOICES = f"at, to fix some of the plant's axes; or {PlantTable.CHOICES}"


class FixedAxes(Table):
    at: dict[StrictStr, Number]

    @model_validator(mode="before")
    @classmethod
    def _alone(cls, table: Any) -> Any:
        if others := set(table) - {"at"}:
            raise SweepError(f"has {min(others)}, which does not go with at. Remove one.")
        return table


#: The keys of each law, besides the gain.
_LAW_KEYS = {
    "taps": {"taps", "lead"},
    "gradient": set(),
    "optimal": {"change_weight", "input_weight"},
    "inverse": {"ringing_limit"},
}


class LearningTable(Table):
    law: Literal["taps", "gradient", "optimal", "inverse"] = "taps"
    gain: Number = constant(1)
    taps: Annotated[dict[Power, NumberOrMatrix], DistinctPowers, Field(min_length=1)] = {
        0: constant(1)
    }
    lead: Number = constant(0)
    change_weight: Number | None = None
    input_weight: Number = constant(0)
    ringing_limit: Number = constant(0.9)

    @model_validator(mode="after")
    def _one_law(self) -> LearningTable:
        if extra := self.model_fields_set - {"law", "gain"} - _LAW_KEYS[self.law]:
            owner = next(law for law, keys in _LAW_KEYS.items() if min(extra) in keys)
            raise SweepError(
                f'has {min(extra)}, which goes with law = "{owner}" and not "{self.law}". Remove '
                f"learning.{min(extra)}, or change learning.law."
            )
        if self.law == "optimal" and self.change_weight is None:
            raise SweepError('has law = "optimal". Add learning.change_weight, above 0.')
        return self


class FilterTable(Table):
    taps: Annotated[dict[Power, Number], DistinctPowers, Field(min_length=1)] | None = None
    cutoff: Number | None = None
    cutoff_hz: Number | None = None
    order: Number = constant(2)
    ends: Literal["zero", "filtfilt"] = "zero"
    on: Literal["all", "memory"] = "all"

    @model_validator(mode="after")
    def _one_form(self) -> FilterTable:
        if sum(one is not None for one in (self.taps, self.cutoff, self.cutoff_hz)) != 1:
            raise SweepError("must have either taps or cutoff or cutoff_hz. Give one of them.")
        if self.taps and (extra := {"order", "ends"} & self.model_fields_set):
            raise SweepError(
                f"has {min(extra)}, which goes with cutoff and not with taps. Remove it."
            )
        return self


class TrialTable(Table):
    samples: Annotated[int, whole(1, _limits.SAMPLES)]
    map: Literal["error", "input"] = "error"
    skip: Annotated[int, whole(0, _limits.SAMPLES)] = 0
    padding: Number = constant(0)

    @field_validator("skip")
    @classmethod
    def _leaves_some(cls, skip: int, info: ValidationInfo) -> int:
        if skip >= (samples := info.data.get("samples", skip + 1)):
            raise SweepError(f"is {skip:,}, but must be below trial.samples, {samples:,}.")
        return skip

    @field_validator("padding")
    @classmethod
    def _of_the_input(cls, padding: Expression, info: ValidationInfo) -> Expression:
        if not padding.is_zero and info.data.get("map") == "error":
            raise SweepError(
                'is given, but a padded law has no error map. Set trial.map = "input".'
            )
        return padding
