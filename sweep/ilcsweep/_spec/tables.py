"""The tables that describe the loop: [plant], [learning], [filter] and [trial]."""

from __future__ import annotations

from typing import Annotated, Any, Literal

from pydantic import Field, StrictBool, StrictStr, field_validator, model_validator

from ilcsweep import _limits
from ilcsweep._errors import SweepError
from ilcsweep._spec.expressions import constant
from ilcsweep._spec.fields import Column, Constant, Listed, Number, Source, Table, Taps, whole

_Polynomial = Annotated[list[Number], Field(min_length=1, max_length=_limits.COEFFICIENTS), Listed]
_Vector = Annotated[list[Number], Field(max_length=_limits.ORDER), Listed]
_Line = Annotated[int, whole(1, 100 * _limits.DATA_ROWS)]


class Reading(Table):
    """How to read a data file, where it does not speak for itself."""

    column: Column = None
    time_column: Column = None
    rows: Annotated[list[_Line], Listed] | None = None
    decimal: Literal[".", ","] | None = None
    variable: StrictStr | None = None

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


_READING = set(Reading.model_fields)
_MODEL = {"continuous", "dt"}
#: For each form of plant: the keys that it needs, and those that it may have.
FORMS = {
    "num": ({"num", "den"}, _MODEL),
    "poles": ({"poles"}, {"zeros", *_MODEL}),
    "a": ({"a", "b", "c"}, {"d", *_MODEL}),
    "impulse_response": ({"impulse_response"}, {"dt", *_READING}),
    "step_response": (
        {"step_response"},
        {"dt", "input_column", "step_size", "step_time", "baseline", *_READING},
    ),
    "frequency_response": (
        {"frequency_response"},
        {"dt", "columns", "format", "frequency_unit", "rows", "decimal", "variable"},
    ),
}


class PlantTable(Reading):
    gain: Number = constant(1)
    shift: Number | None = None  # None is "auto"
    num: _Polynomial = []
    den: _Polynomial = []
    zeros: _Vector = []
    poles: _Vector = []
    a: Annotated[list[_Vector], Field(max_length=_limits.ORDER), Listed] = []
    b: _Vector = []
    c: _Vector = []
    d: Number = constant(0)
    continuous: StrictBool = False
    dt: Number | None = None
    impulse_response: Source = None
    step_response: Source = None
    input_column: Column = None
    step_size: Constant | None = None
    step_time: Constant | None = None
    baseline: Constant | None = None
    frequency_response: Source = None
    columns: Annotated[list[Column], Listed] | None = None
    format: (
        Literal["real-imag", "db-deg", "db-rad", "magnitude-deg", "magnitude-rad", "complex"] | None
    ) = None
    frequency_unit: Literal["Hz", "kHz", "MHz", "rad/s"] | None = None

    @field_validator("shift", mode="before")
    @classmethod
    def _auto(cls, shift: Any) -> Any:
        return None if isinstance(shift, str) and shift == "auto" else shift

    @property
    def form(self) -> str:
        return next(form for form in FORMS if FORMS[form][0] & self.model_fields_set)

    @model_validator(mode="after")
    def _one_form(self) -> PlantTable:
        given = self.model_fields_set - {"gain", "shift"}
        if not any(needed & given for needed, _ in FORMS.values()):
            raise SweepError(
                "has no model. Give num and den; zeros and poles; a, b and c; or one of "
                "impulse_response, step_response and frequency_response."
            )
        needed, optional = FORMS[self.form]
        mark = min(needed & given)
        if extra := given - needed - optional - (set() if self.continuous else {"continuous"}):
            raise SweepError(f"has {min(extra)}, which does not go with {mark}. Remove one.")
        if missing := needed - given:
            raise SweepError(f"has {mark} but no {min(missing)}. Add plant.{min(missing)}.")
        if self.dt is None and (self.continuous or self.form == "frequency_response"):
            raise SweepError("needs the sample time. Add plant.dt, in seconds.")
        if self.form in ("num", "poles", "a") and self.dt is not None and "continuous" not in given:
            raise SweepError(
                "has dt but does not say whether the model is in s or in z. "
                "Add continuous = true, or continuous = false."
            )
        n = len(self.a)
        if {len(self.b), len(self.c), *map(len, self.a)} != {n}:
            raise SweepError(
                f"has {n} rows in a, so b, c and each row of a must have {n} entries, but they "
                f"have {len(self.b)}, {len(self.c)} and {[len(row) for row in self.a][:8]}."
            )
        return self


class LearningTable(Table):
    taps: Annotated[Taps, Field(min_length=1)] = {0: constant(1)}
    gain: Number = constant(1)
    lead: Number = constant(0)


class FilterTable(Table):
    taps: Annotated[Taps, Field(min_length=1)] | None = None
    cutoff: Number | None = None
    order: Number = constant(2)
    ends: Literal["zero", "filtfilt"] = "zero"

    @model_validator(mode="after")
    def _one_form(self) -> FilterTable:
        if (self.taps is None) == (self.cutoff is None):
            raise SweepError("must have either taps or cutoff. Give one of them.")
        for key in sorted({"order", "ends"} & self.model_fields_set) if self.taps else ():
            raise SweepError(f"has {key}, which goes with cutoff and not with taps. Remove it.")
        return self


class TrialTable(Table):
    samples: Annotated[int, whole(1, _limits.SAMPLES)]
