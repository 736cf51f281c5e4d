"""The tables that describe the machine, [plant] and [model], and how to read a data file."""

from __future__ import annotations

import numbers
from typing import Annotated, Any, Literal

from pydantic import StrictStr, field_validator, model_validator

from ilcsweep._common import limits
from ilcsweep._common.errors import SweepError, shown
from ilcsweep._problem.expressions.parser import constant, is_number
from ilcsweep._problem.tables.fields import (
    Column,
    Columns,
    Constant,
    Listed,
    Number,
    Source,
    Table,
    whole,
)
from ilcsweep._problem.tables.model import COEFFICIENTS, MODEL_KEYS, SERIES, Series, SystemTable

_Line = Annotated[int, whole(1, 100 * limits.DATA_ROWS)]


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

    def columns_of(self, key: str) -> list[str | int]:
        """Return the columns that a key names, if the table has it."""
        given: Any = getattr(self, key, None)
        return given if isinstance(given, list) else [given] * (given is not None)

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


_DATA = {"dt", "fit", "plausible", "record_axis", *Reading.model_fields}
#: For each form of plant: the keys that it needs, and those that it may have.
FORMS = {
    **COEFFICIENTS,
    **SERIES,
    "impulse_response": ({"impulse_response"}, _DATA),
    "step_response": (
        {"step_response"},
        {"input_column", "reference_column", "step_size", "step_time", "baseline", *_DATA},
    ),
    "record": ({"record", "input_column"}, {"reference_column", *_DATA}),
    "frequency_response": (
        {"frequency_response"},
        {"frequency_unit", "continuous", *_DATA} - {"time_column"},
    ),
}
DATA_KEYS = {"impulse_response", "step_response", "record", "frequency_response"}
RECORD_AXIS = "record"
_MOST_FITTED = 30
PlausibleCount = Annotated[int, whole(2, 256)]


class PlantTable(SystemTable, Reading):
    KEY = "plant"
    FORMS = FORMS
    COMMON = {"gain", "shift", "delay"}
    CHOICES = (
        "num and den; zeros and poles; a, b and c; series; or one of impulse_response, "
        "step_response, record and frequency_response"
    )

    series: Series = []
    shift: Number | None = None  # None is "auto"
    delay: Number = constant(0)
    impulse_response: Source = None
    step_response: Source = None
    record: Source = None
    record_axis: StrictStr = RECORD_AXIS
    fit: Any = None
    plausible: PlausibleCount | None = None
    column: Columns = None
    input_column: Columns = None
    reference_column: Columns = None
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

    @field_validator("series")
    @classmethod
    def _no_pid(cls, series: Series) -> Series:
        if any(block.form == "kp" for block in series):
            raise SweepError("has a PID among its blocks. Give that in [controller].")
        return series

    @model_validator(mode="after")
    def _timed(self) -> PlantTable:
        if self.dt is None and (self.continuous or self.form == "frequency_response"):
            raise SweepError(f"needs the sample time. Add {self.KEY}.dt, in seconds.")
        if self.plausible and (not self.fit or self.KEY != "plant"):
            raise SweepError(
                'has plausible, which goes with a fit of the plant: plant.fit = "auto".'
            )
        if isinstance(self.column, list) and "input_column" not in self.model_fields_set:
            raise SweepError(
                f"has several columns, which need a record with {self.KEY}.input_column."
            )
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
