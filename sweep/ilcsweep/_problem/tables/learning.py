"""The tables that say how the loop learns: [learning], [filter] and [trial]."""

from __future__ import annotations

from typing import Annotated, Any, Literal

from pydantic import Field, StrictBool, ValidationInfo, field_validator, model_validator

from ilcsweep._common import limits
from ilcsweep._common.errors import SweepError
from ilcsweep._problem.expressions.parser import Expression, constant
from ilcsweep._problem.tables.fields import (
    DistinctPowers,
    Number,
    Power,
    Table,
    whole,
    whole_expression,
)
from ilcsweep._problem.tables.matrices import NumberOrMatrix
from ilcsweep._problem.tables.model import TransferTable

_OF_A_MODEL = set(TransferTable.model_fields) - {"gain"}
_OF_EVERY_LAW = {"law", "gain", "schedule"}
#: The further keys of each law.
_LAW_KEYS = {
    "taps": {"taps", "lead"},
    "gradient": set(),
    "optimal": {"change_weight", "input_weight"},
    "inverse": {"ringing_limit", "method"},
    "basis": {"basis", "change_weight"},
    "transfer": {"lead", *_OF_A_MODEL},
}


class LearningTable(TransferTable):
    KEY = "learning"
    COMMON = {*_OF_EVERY_LAW, *(key for keys in _LAW_KEYS.values() for key in keys - _OF_A_MODEL)}

    law: Literal["taps", "gradient", "optimal", "inverse", "transfer", "basis"] = "taps"
    taps: Annotated[dict[Power, NumberOrMatrix], DistinctPowers, Field(min_length=1)] = {
        0: constant(1)
    }
    lead: Number = constant(0)
    basis: Any = None
    schedule: Any = None
    change_weight: Number | None = None
    input_weight: Number = constant(0)
    ringing_limit: Number = constant(0.9)
    method: Literal["zero-phase", "stable"] = "zero-phase"

    @property
    def needs_model(self) -> bool:
        return self.law == "transfer"

    @model_validator(mode="after")
    def _one_law(self) -> LearningTable:
        if extra := self.model_fields_set - _OF_EVERY_LAW - _LAW_KEYS[self.law]:
            owner = next(law for law, keys in _LAW_KEYS.items() if min(extra) in keys)
            raise SweepError(
                f'has {min(extra)}, which goes with law = "{owner}" and not "{self.law}". Remove '
                f"learning.{min(extra)}, or change learning.law."
            )
        if self.law == "optimal" and self.change_weight is None:
            raise SweepError('has law = "optimal". Add learning.change_weight, above 0.')
        if self.law == "basis" and self.basis is None:
            raise SweepError('has law = "basis". Add learning.basis, such as ["acceleration"].')
        return self


class FilterTable(TransferTable):
    KEY = "filter"
    COMMON = {"gain", "on", "zero_phase"}

    taps: Annotated[dict[Power, Number], DistinctPowers, Field(min_length=1)] | None = None
    cutoff: Number | None = None
    cutoff_hz: Number | None = None
    order: Number = constant(2)
    ends: Literal["zero", "filtfilt"] = "zero"
    on: Literal["all", "memory"] = "all"
    zero_phase: StrictBool | None = None

    @property
    def _choices(self) -> list[str]:
        """The keys that each give a whole filter."""
        keys = [key for key in ("taps", "cutoff", "cutoff_hz") if getattr(self, key) is not None]
        return keys + sorted(_OF_A_MODEL & self.model_fields_set)[:1]

    @property
    def needs_model(self) -> bool:
        return len(self._choices) == 1 and self._choices[0] in _OF_A_MODEL

    @property
    def has_cutoff(self) -> bool:
        return self.cutoff is not None or self.cutoff_hz is not None

    @property
    def has_two_passes(self) -> bool:
        return self.has_cutoff if self.zero_phase is None else self.zero_phase

    @model_validator(mode="after")
    def _one_kind(self) -> FilterTable:
        if len(self._choices) != 1:
            raise SweepError(
                "must have either taps or cutoff or cutoff_hz, or a model such as num and den. "
                "Give one of them."
            )
        given = self.model_fields_set
        if not self.has_cutoff and (extra := {"order", "ends"} & given):
            raise SweepError(
                f"has {min(extra)}, which goes with cutoff and not with {self._choices[0]}. "
                "Remove it."
            )
        if "gain" in given and not self.needs_model:
            raise SweepError(f"has gain, which goes with a model and not {self._choices[0]}.")
        if self.ends == "filtfilt" and not self.has_two_passes:
            raise SweepError('has ends = "filtfilt", which is always zero-phase. Remove one.')
        return self


class TrialTable(Table):
    samples: Annotated[Expression, whole_expression(1, limits.SAMPLES)]
    map: Literal["error", "input"] = "error"
    skip: Annotated[int, whole(0, limits.SAMPLES)] = 0
    padding: Number = constant(0)

    @field_validator("padding")
    @classmethod
    def _of_the_input(cls, padding: Expression, info: ValidationInfo) -> Expression:
        if not padding.is_zero and info.data.get("map") == "error":
            raise SweepError(
                'is given, but a padded law has no error map. Set trial.map = "input".'
            )
        return padding
