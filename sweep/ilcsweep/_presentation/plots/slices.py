"""What a picture needs of the maps: one variable and its boundaries, at worst over some axes."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import xarray as xr

from ilckernels.arrays import Array
from ilcsweep._problem.assess import passes
from ilcsweep._problem.expressions.parser import CASE
from ilcsweep._problem.status import VERDICT_DOUBT
from ilcsweep._problem.variables import Scale, described, names_with
from ilcsweep._tasks.selection import boxes

_FLAGS = ("status", VERDICT_DOUBT)
_ZERO_IS_NEVER = names_with(Scale.TRIAL)
_RESTS = 1e-9  # a peak this near 1 is the filter's own, or an integrator's, whatever the gain
_VALUES_AT_ONCE = 2_000_000

Box = Mapping[str, slice]


def _z_fields(part: xr.Dataset) -> dict[str, xr.DataArray]:
    """Return two quantities that exceed 1 where the z-domain test fails, and where the first is
    stuck."""
    peaks = part["z_peak"]
    rests, worst = abs(peaks - 1) < _RESTS, peaks.max("p", skipna=False)
    moving = peaks.where(~rests, 0).max("p", skipna=False)
    fields = {"by_peak": moving, "is_stuck": rests.isel(p=-1, drop=True), "by_margin": worst}
    if "gain_margin" in part:
        share = 1 / part["gain_margin"]
        is_on_the_boundary = abs(share - 1) < _RESTS
        fields["by_peak"] = moving.where(~is_on_the_boundary, worst)
        # Zero gain passes whatever the plant, so it says nothing of where the next node fails.
        share = share.where(share > 0, 1 - 2 * _RESTS)
        fields["by_margin"] = share.where(passes(share) == passes(worst), worst)
    return fields


def badness(name: str, values: Array) -> Array:
    values = np.where(values == 0, np.inf, values) if name in _ZERO_IS_NEVER else values
    return -values.astype(float) if described(name).higher_is_better else values.astype(float)


def _from_badness(name: str, values: Array) -> Array:
    values = -values if described(name).higher_is_better else values
    return np.where(values == np.inf, 0, values) if name in _ZERO_IS_NEVER else values


class Slice:
    """Gathers a variable box by box. `fixed` has the index of each further dimension to keep."""

    def __init__(
        self, name: str, coordinates: Mapping[str, xr.DataArray], worst_over: Sequence[str],
        fixed: Mapping[str, int],
    ) -> None:  # fmt: skip
        self.name, self.worst_over, self.fixed = name, list(worst_over), fixed
        self.coordinates = {k: v for k, v in coordinates.items() if k not in (*worst_over, *fixed)}
        self.attributes: dict[str, str] = {}
        self.fields: dict[str, tuple[list[str], Array]] = {}

    def needs(self, names: Sequence[str]) -> list[str]:
        start = ["start"] if self.name == "stop" else []
        wanted = {self.name, "status", "sigma", "z_peak", "gain_margin", *start}
        return [name for name in names if name in wanted]

    def add(self, box: Box, part: xr.Dataset) -> None:
        fields = _z_fields(part) if "z_peak" in part and "p" in part.dims else {}
        self.attributes = part[self.name].attrs
        kept = {self.name, "status", "sigma", "start"} & set(map(str, part))
        fields |= {name: part[name].isel(self.fixed, missing_dims="ignore") for name in kept}
        for name, field in fields.items():
            dims = [str(dim) for dim in field.dims if dim not in self.worst_over]
            values = field.transpose(*self.worst_over, *dims).values
            values = values.reshape(-1, *values.shape[len(self.worst_over) :])
            is_status = name in _FLAGS
            if name not in self.fields:
                shape = [len(self.coordinates[dim]) for dim in dims]
                self.fields[name] = dims, np.full(shape, 0 if is_status else -np.inf)
            worse, whole = np.bitwise_or if is_status else np.maximum, self.fields[name][1]
            place = tuple(box.get(dim, slice(None)) for dim in dims)
            whole[place] = worse(
                whole[place], worse.reduce(values if is_status else badness(name, values))
            )

    def result(self) -> xr.Dataset:
        """Return what was gathered, with "z_boundary", which crosses 1 smoothly where the z-domain
        test begins to fail."""
        fields = {
            name: (dims, values if name in _FLAGS else _from_badness(name, values))
            for name, (dims, values) in self.fields.items()
        }
        if "by_peak" in fields:
            by_peak, by_margin, is_stuck = map(fields.pop, ("by_peak", "by_margin", "is_stuck"))
            fields["z_boundary"] = by_margin if is_stuck[1].any() else by_peak
        used = {dim for dims, _ in fields.values() for dim in dims}
        gathered = xr.Dataset(
            fields, {k: v.variable for k, v in self.coordinates.items() if k in used}
        )
        gathered[self.name].attrs = self.attributes
        return gathered


def gather(data: xr.Dataset, piece: Slice, least_boxes: int = 1) -> Iterator[None]:
    """Read stored maps into a slice, a bounded part at each turn, and in `least_boxes` at least."""
    data = data[piece.needs(list(map(str, data)))]
    further = max(variable.size for variable in data.values()) // data["status"].size
    steps = dict[str, int]()
    room = max(min(_VALUES_AT_ONCE // further, data["status"].size // least_boxes), 1)
    for dim in sorted(map(str, data["status"].dims), key=lambda dim: data.sizes[dim]):
        steps[dim] = max(min(data.sizes[dim], room // math.prod(steps.values())), 1)
    for box in boxes(data, steps):
        piece.add(box, data.isel(box).load())
        yield


def worst_case_over(axes: Sequence[str]) -> list[str]:
    """Return the remark for a title, if any."""
    named = " and ".join("the cases" if axis == CASE else axis for axis in axes)
    return [f"{'at worst' if CASE in axes else 'worst case'} over {named}"] if axes else []
