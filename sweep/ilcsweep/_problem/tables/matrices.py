"""Entries that may be one number, or for several channels a list or a matrix of them."""

from __future__ import annotations

from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator, ValidationInfo

from ilcsweep._common import limits
from ilcsweep._common.errors import SweepError
from ilcsweep._problem.expressions.parser import Expression, Scope, parse

Matrix = list[list[Expression]]


def _nested(value: Any, scope: Scope | None, depth: int, place: str = "") -> Any:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if depth and isinstance(value, list | tuple):
        if not 0 < len(value) <= limits.ORDER:
            raise SweepError(
                f"has {len(value):,} entries{place}, but must have 1 to {limits.ORDER}."
            )
        place = place or " at "
        return [_nested(entry, scope, depth - 1, f"{place}[{k}]") for k, entry in enumerate(value)]
    try:
        return parse(value, scope)
    except SweepError as error:
        raise SweepError(f"{place.strip()} {error}".strip()) from None


def _number_or_row(value: Any, info: ValidationInfo) -> Any:
    return _nested(value, info.context, 1)


def _number_or_matrix(value: Any, info: ValidationInfo) -> Any:
    entry = _nested(value, info.context, 2)
    if isinstance(entry, list) and not is_matrix(entry):
        raise SweepError("must be a number, or a list of rows of one length, as [[1, 0], [0, 1]].")
    return entry[0][0] if isinstance(entry, list) and shape_of(entry) == (1, 1) else entry


def is_matrix(rows: list[Any]) -> bool:
    return all(isinstance(row, list) and len(row) == len(rows[0]) for row in rows)


def shape_of(matrix: Matrix) -> tuple[int, int]:
    return len(matrix), len(matrix[0])


def flat(matrix: Matrix) -> list[Expression]:
    return [entry for row in matrix for entry in row]


NumberOrRow = Annotated[Any, PlainValidator(_number_or_row)]
NumberOrMatrix = Annotated[Any, PlainValidator(_number_or_matrix)]
