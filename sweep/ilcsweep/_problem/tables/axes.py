"""The [axes] table."""

from __future__ import annotations

import math
import sys
from collections.abc import Collection, Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, StrictBool, StrictStr

from ilckernels.arrays import Array
from ilcsweep._common import limits
from ilcsweep._common.errors import SweepError, shown
from ilcsweep._problem.expressions.parser import CONSTANTS, NAME, RESERVED
from ilcsweep._problem.tables.fields import Constant, Table, real_constant, validate, whole

_RANGE = "{ start = 0, stop = 1, num = 100 }"


class Caption(Table):
    """What a picture calls an axis."""

    label: Annotated[StrictStr, Field(max_length=200)] = ""
    unit: Annotated[StrictStr, Field(max_length=60)] = ""


class Axis(Caption):
    uncertain: StrictBool = False


class _Listed(Axis):
    values: Any


class _Range(Axis):
    start: Constant
    stop: Constant
    num: Annotated[int, whole(1, limits.AXIS_LENGTH)]
    scale: Literal["linear", "log"] = "linear"

    def __len__(self) -> int:
        return self.num

    def values(self, place: str) -> Array:
        if self.scale == "log" and np.sign(self.start) * np.sign(self.stop) <= 0:
            raise SweepError(
                f'{place} runs from {self.start:g} to {self.stop:g}, but scale = "log" cannot '
                "reach or cross 0. Give ends of one sign."
            )
        with np.errstate(all="ignore"):
            space = np.geomspace if self.scale == "log" else np.linspace
            return np.asarray(space(self.start, self.stop, self.num))


def listed_values(values: Any, place: str, other_form: str) -> Array:
    """Check a list of values, which must be finite and at least one."""
    return _usable(_numbers(values, place, other_form), place)


def _usable(values: Array, place: str) -> Array:
    if not len(values):
        raise SweepError(f"{place} is empty. Give it at least one value.")
    if len(bad := np.flatnonzero(~np.isfinite(values))):
        raise SweepError(f"{place}[{bad[0]}] is {values[bad[0]]}. Give finite values only.")
    return values


def _numbers(values: Any, place: str, other_form: str) -> Array:
    if isinstance(values, range | list | tuple):
        limits.require(len(values), limits.AXIS_LENGTH, f"the length of {place}", "Shorten it.")
    elif hasattr(values, "__array__") and np.ndim(values) == 1:
        array = np.asarray(values)
        limits.require(array.size, limits.AXIS_LENGTH, f"the length of {place}", "Shorten it.")
        if array.dtype.kind in "iuf":
            return array.astype(float)
        values = array.tolist()
    else:
        raise SweepError(
            f"{place} is {shown(values)}, but must be a list such as [0.5], or {other_form}."
        )
    numbers: list[float] = []
    try:
        for value in values:
            numbers.append(real_constant(value))
    except SweepError as error:
        raise SweepError(f"{place}[{len(numbers)}] {error}") from None
    return np.array(numbers)


def check_name(
    table: str, name: object, earlier: Collection[str], reserved: Collection[str]
) -> None:
    if not isinstance(name, str) or not NAME.fullmatch(name) or name[0] == "_" or len(name) > 60:
        raise SweepError(
            f"{table} has {shown(name)}, but a name is a letter and then up to 59 letters, "
            "digits or underscores. Rename it."
        )
    if name in {*RESERVED, *CONSTANTS, *reserved} or name.startswith("measured_"):
        raise SweepError(
            f"{table}.{name} takes the name of a function, a constant or part of the store. "
            f'Rename it, to "my_{name}" for example.'
        )
    twins = [other for other in (*earlier, *reserved) if other.lower() == name.lower()]
    if twins and sys.platform in ("darwin", "win32"):
        raise SweepError(
            f'{table}.{name} differs from "{twins[0]}" only by case, which the folders of a '
            "store cannot tell apart on this system. Rename it."
        )


def read_axes(table: object, reserved: Collection[str]) -> dict[str, Array]:
    """Return the values of each axis, in order."""
    if not isinstance(table, Mapping):
        raise SweepError(f"axes is {shown(table)}, but must be a table.")
    limits.require(len(table), limits.AXES, "the number of axes", "Use fewer.")
    given: dict[str, _Range | Array] = {}
    for name, axis in table.items():
        check_name("axes", name, given, reserved)
        place = f"axes.{name}"
        if isinstance(axis, Mapping) and "values" in axis:
            axis = validate(_Listed, axis, place).values
        ranged = isinstance(axis, Mapping)
        given[name] = (
            validate(_Range, axis, place) if ranged else listed_values(axis, place, _RANGE)
        )
    points = math.prod(map(len, given.values()))
    limits.require(points, limits.POINTS, "the number of points on the axes", "Use fewer.")
    return {
        name: _usable(entry.values(f"axes.{name}"), f"axes.{name}")
        if isinstance(entry, _Range)
        else entry
        for name, entry in given.items()
    }


def declared(table: Mapping[str, Any]) -> dict[str, Axis]:
    """Return what is said of axes that have been read, besides their values."""
    tables = {name: axis if isinstance(axis, Mapping) else {} for name, axis in table.items()}
    return {
        name: Axis(**{k: keys[k] for k in Axis.model_fields if k in keys})
        for name, keys in tables.items()
    }
