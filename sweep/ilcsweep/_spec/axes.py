"""The [axes] table."""

from __future__ import annotations

import math
import sys
from collections.abc import Collection, Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, StrictStr

from ilckernels.arrays import Array
from ilcsweep import _limits
from ilcsweep._errors import SweepError, shown
from ilcsweep._spec.expressions import CONSTANTS, NAME, RESERVED
from ilcsweep._spec.fields import Constant, Table, real_constant, validate, whole


class Caption(Table):
    """What a picture calls an axis."""

    label: Annotated[StrictStr, Field(max_length=200)] = ""
    unit: Annotated[StrictStr, Field(max_length=60)] = ""


class _Listed(Caption):
    values: Any


class _Range(Caption):
    start: Constant
    stop: Constant
    num: Annotated[int, whole(1, _limits.AXIS_LENGTH)]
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


def _listed(values: Any, place: str) -> Array:
    if isinstance(values, range | list | tuple):
        _limits.require(len(values), _limits.AXIS_LENGTH, f"the length of {place}", "Shorten it.")
    elif hasattr(values, "__array__") and np.ndim(values) == 1:
        array = np.asarray(values)
        _limits.require(array.size, _limits.AXIS_LENGTH, f"the length of {place}", "Shorten it.")
        if array.dtype.kind in "iuf":
            return array.astype(float)
        values = array.tolist()
    else:
        raise SweepError(
            f"{place} is {shown(values)}, but must be a list such as [0.5], "
            "or { start = 0, stop = 1, num = 100 }."
        )
    numbers: list[float] = []
    try:
        for value in values:
            numbers.append(real_constant(value))
    except SweepError as error:
        raise SweepError(f"{place}[{len(numbers)}] {error}") from None
    return np.array(numbers)


def _check_name(name: object, earlier: Collection[str], reserved: Collection[str]) -> None:
    if not isinstance(name, str) or not NAME.fullmatch(name) or name[0] == "_" or len(name) > 60:
        raise SweepError(
            f"axes has {shown(name)}, but a name is a letter and then up to 59 letters, digits "
            "or underscores. Rename it."
        )
    if name in {*RESERVED, *CONSTANTS, *reserved} or name.startswith("measured_"):
        raise SweepError(
            f"axes.{name} takes the name of a function, a constant or part of the store. "
            f'Rename it, to "my_{name}" for example.'
        )
    twins = [other for other in (*earlier, *reserved) if other.lower() == name.lower()]
    if twins and sys.platform in ("darwin", "win32"):
        raise SweepError(
            f'axes.{name} differs from "{twins[0]}" only by case, which the folders of a store '
            "cannot tell apart on this system. Rename it."
        )


def read_axes(table: object, reserved: Collection[str]) -> dict[str, Array]:
    """The values of each axis, in order."""
    if not isinstance(table, Mapping):
        raise SweepError(f"axes is {shown(table)}, but must be a table.")
    _limits.require(len(table), _limits.AXES, "the number of axes", "Use fewer.")
    given: dict[str, _Range | Array] = {}
    for name, axis in table.items():
        _check_name(name, given, reserved)
        place = f"axes.{name}"
        if isinstance(axis, Mapping) and "values" in axis:
            axis = validate(_Listed, axis, place).values
        ranged = isinstance(axis, Mapping)
        given[name] = validate(_Range, axis, place) if ranged else _listed(axis, place)
    points = math.prod(map(len, given.values()))
    _limits.require(points, _limits.POINTS, "the number of points on the axes", "Use fewer.")
    axes = {}
    for name, axis in given.items():
        values = axes[name] = axis.values(f"axes.{name}") if isinstance(axis, _Range) else axis
        if not len(values):
            raise SweepError(f"axes.{name} is empty. Give it at least one value.")
        if len(bad := np.flatnonzero(~np.isfinite(values))):
            raise SweepError(f"axes.{name}[{bad[0]}] is {values[bad[0]]}. Give finite values only.")
    return axes


def captions(table: Mapping[str, Any]) -> dict[str, Caption]:
    """Of axes that have been read."""
    tables = {name: axis if isinstance(axis, Mapping) else {} for name, axis in table.items()}
    return {
        name: Caption(**{k: own[k] for k in Caption.model_fields if k in own})
        for name, own in tables.items()
    }
