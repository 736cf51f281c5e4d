"""The kinds of value that a sweep's tables hold, and the wording of what is wrong with them."""

from __future__ import annotations

import numbers
import os
import re
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PlainValidator,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from ilcsweep._common import limits
from ilcsweep._common.errors import SweepError, shown, suggestion
from ilcsweep._problem.expressions.parser import Expression, Scope, constant, is_number, parse


class _UnknownKey(SweepError):
    def __init__(self, key: str, known: Sequence[str]) -> None:
        self.key = key
        hint = suggestion(key, known) or f" The keys here are {', '.join(known)}."
        super().__init__(f"is not a known key.{hint}")


class Table(BaseModel):
    """A table of the sweep file. The message of a validator reads on from the key's name."""

    model_config = ConfigDict(frozen=True, arbitrary_types_allowed=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _only_known_keys(cls, table: Any) -> Any:
        for key in table if isinstance(table, Mapping) else ():
            if key not in cls.model_fields:
                raise _UnknownKey(str(key), list(cls.model_fields))
        return table


T = TypeVar("T", bound=Table)
_KINDS = {
    "model_type": "a table", "dict_type": "a table", "list_type": "a list",
    "bool_type": "true or false", "string_type": "a string",
}  # fmt: skip


def validate(kind: type[T], table: object, place: str, scope: Scope | None = None) -> T:
    """Check one table, found at `place`, and turn its first fault into a SweepError."""
    try:
        return kind.model_validate(table, context=scope)
    except ValidationError as errors:
        error = errors.errors()[0]
    cause, path = error.get("ctx", {}).get("error"), list(error["loc"])
    path += [cause.key] if isinstance(cause, _UnknownKey) else []
    key = place + "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path)
    key = key.replace(".[key]", "").lstrip(".")[:120]
    if cause is not None:
        raise SweepError(f"{key} {cause}")
    if error["type"] == "missing":
        raise SweepError(f"{key} is missing. Add it.")
    if error["type"] in ("too_long", "too_short"):
        bound = error["ctx"].get("max_length")
        need = f"over the limit of {bound:,}. Give fewer" if bound else "but needs at least one"
        raise SweepError(f"{key} has {len(error['input']):,} entries, {need}.")
    need = _KINDS.get(error["type"]) or error["msg"].removeprefix("Input should be ")
    raise SweepError(f"{key} is {shown(error['input'])}, but must be {need}.".replace("'", '"'))


def _number(value: object, info: ValidationInfo) -> Expression:
    return parse(value, info.context)


def real_constant(value: object) -> float:
    number = parse(value)({})
    if np.iscomplexobj(number):
        raise SweepError(f"is {shown(value)}, but must be real.")
    return float(number)


def _checked_whole(value: Any, least: int, greatest: int) -> int:
    if not is_number(value, numbers.Real) or value % 1 != 0:
        raise SweepError(f"is {shown(value)}, but must be a whole number.")
    if value > greatest:
        raise SweepError(f"is {shown(value)}, over the limit of {greatest:,}. Lower it.")
    if value < least:
        raise SweepError(f"is {shown(value)}, but must be at least {least:,}.")
    return int(value)


def whole(least: int, greatest: int) -> Any:
    """Return a validator of whole numbers in a range. It takes 1e5 as well as 100000."""
    return PlainValidator(lambda value: _checked_whole(value, least, greatest))


def whole_expression(least: int, greatest: int) -> Any:
    """Return a validator of a whole number in a range, or an expression that is to give one.

    An expression of the axes must still be checked over the grid.
    """

    def check(value: Any, info: ValidationInfo) -> Expression:
        if isinstance(value, str):
            return parse(value, info.context)
        return constant(_checked_whole(value, least, greatest))

    return PlainValidator(check)


def _power(key: object) -> int:
    if not re.fullmatch(r"\s*[-+]?[0-9]{1,9}\s*", str(key)):
        raise SweepError("is not a power of z. Write taps as in { 0 = 1, 1 = 0.5, -1 = 0.25 }.")
    if abs(int(str(key))) > limits.TAP_POWER:
        raise SweepError(f"is a power of z over the limit of {limits.TAP_POWER:,}. Drop it.")
    return int(str(key))


def _distinct_powers(taps: Any) -> Any:
    if isinstance(taps, Mapping) and len({str(key).lstrip("+0") for key in taps}) < len(taps):
        raise SweepError("gives one power of z twice. Keep one.")
    return taps


def _listed(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        limits.require(value.size, limits.DATA_CELLS, "has a size that", "Give fewer entries.")
        return value.tolist()
    return value


def _source(value: object) -> Any:
    if isinstance(value, dict) and all(isinstance(key, float) for key in value) and value:
        return {key: _source(entry) for key, entry in value.items()}  # records along an axis
    if isinstance(value, str | os.PathLike):
        return os.fspath(value)
    try:
        array = np.array(value)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "iufc" or not array.ndim:
        raise SweepError(f"is {shown(value)}, but must be a file's name or a list of numbers.")
    return array


def _column(value: object) -> Any:
    if isinstance(value, bool) or not isinstance(value, str | numbers.Integral):
        raise SweepError(f"is {shown(value)}, but must be a column's name, or its index from 0.")
    return value if isinstance(value, str) else int(value)


def _columns(value: object) -> Any:
    if isinstance(value, list | tuple) and value:
        return [*map(_column, value)] if len(value) > 1 else _column(value[0])
    return _column(value)


Listed = BeforeValidator(_listed)
Number = Annotated[Expression, PlainValidator(_number)]
Constant = Annotated[float, PlainValidator(real_constant)]
Power = Annotated[int, PlainValidator(_power)]
DistinctPowers = BeforeValidator(_distinct_powers)
Source = Annotated[Any, PlainValidator(_source)]
Column = Annotated[Any, PlainValidator(_column)]
Columns = Annotated[Any, PlainValidator(_columns)]
