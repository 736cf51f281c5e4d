"""The best setting of a store, found a tile at a time.

With [tracking] that is the safe setting that leaves the least error. Without, it is the one with
the fastest guaranteed contraction.
"""

from __future__ import annotations

import functools
import math
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ilckernels.arrays import Array
from ilcsweep._common.errors import SweepError, SweepWarning
from ilcsweep._problem.assess import (
    NO_CONTRACTION,
    fails,
    is_in_doubt,
    passes,
)
from ilcsweep._problem.expressions.parser import CASE
from ilcsweep._problem.status import Status
from ilcsweep._tasks.goal import PEAKS, Goal, Requirements
from ilcsweep._tasks.selection import (
    axes_of,
    boxes,
    case_names,
    column_names,
    reading,
    select,
    uncertain_axes,
    worst_axes,
)

_LEAST_FOR_AN_EDGE = 3  # values on an axis


@dataclass
class _Contenders:
    """The settings so far that could yet be listed or recommended, with the least score first.

    Each has its place in the flattened grid of settings, its worst score and its worst rate.
    """

    needs: Requirements
    rows: Array = field(default_factory=lambda: np.zeros((0, 3)))

    def add(self, places: Array, scores: Array, rates: Array) -> None:
        new = np.c_[places.ravel(), scores.ravel(), rates.ravel()]
        rows = np.concatenate([self.rows, new[new[:, 1] < np.inf]])
        if len(rows) > self.needs.top:  # only those that can matter are sorted
            last = np.partition(rows[:, 1], self.needs.top - 1)[self.needs.top - 1]
            rows = rows[rows[:, 1] <= max(last, self._tied(rows))]
        rows = rows[np.argsort(rows[:, 1], kind="stable")]
        has_more_margin = rows[:, 2] < np.minimum.accumulate(np.append(np.inf, rows[:-1, 2]))
        self.rows = rows[has_more_margin | (np.arange(len(rows)) < self.needs.top)]

    def _tied(self, rows: Array) -> float:
        return float(rows[:, 1].min(initial=np.inf) * (1 + self.needs.tie))

    def top(self) -> list[int]:
        return self.rows[: self.needs.top, 0].astype(int).tolist()

    def recommended(self) -> int:
        """Return the one with the least rate, of those that tie with the best."""
        tied = self.rows[self.rows[:, 1] <= self._tied(self.rows)]
        return int(tied[np.argmax(passes(tied[:, 2] / (tied[:, 2].min() or 1e-300))), 0])


class _Search(NamedTuple):
    """The best settings; how many settings there are; and how many of them meet
    each requirement in turn, having met those before it. `set_aside` counts, by flag, those that
    meet all but are in doubt, and `z_only` those that pass the z-domain test and are not safe."""

    contenders: _Contenders
    settings: int
    passing: Counter[str]
    set_aside: Counter[str]
    z_only: int


def _search(
    data: xr.Dataset, goal: Goal, free: Mapping[str, int], uncertain: Mapping[str, int]
) -> _Search:
    def by_setting(values: xr.DataArray) -> Array:
        return np.asarray(values.max(list(uncertain)).transpose(*free).values)

    contenders, unfinished, z_only = _Contenders(goal.needs), False, 0
    sizes = [data.sizes[name] for name in free]
    passing, set_aside, variables = Counter[str](), Counter[str](), data[goal.variables(data)]
    for box in boxes(data, free):
        worst: Any = 0
        rate: Any = 0
        failed: dict[Any, Any] = {}
        for inner in boxes(data, uncertain):
            part = variables.isel(box | inner).load()
            unfinished |= bool((part["status"] < 0).any())
            verdict = goal.verdict(part)
            worst = np.maximum(worst, by_setting(goal.score(part, verdict)))
            rate = np.maximum(rate, by_setting(goal.margin_rate(part))) if goal.error else worst
            faults: dict[Any, Any] = {
                name: ~met for name, met in goal.requirements_met(part, verdict).items()
            }
            faults |= goal.doubts(part, verdict)
            faults["z_peak"] = ~passes(part["z_peak"].isel(p=-1)) if "z_peak" in part else None
            faults["unsafe"] = ~verdict["safe"]
            for name, is_failed in faults.items():
                failed[name] = (is_failed is None or by_setting(is_failed)) | failed.get(
                    name, False
                )
        is_out = np.zeros(np.shape(worst), bool)
        fails_z, is_unsafe = failed.pop("z_peak"), failed.pop("unsafe")
        z_only += int(np.count_nonzero(is_unsafe & np.logical_not(fails_z)))
        for name, is_failed in failed.items():
            if isinstance(name, Status):
                set_aside[str(name.name)] += int(np.count_nonzero(is_failed & ~is_out & ~is_unsafe))
            is_out = is_out | is_failed
            if not isinstance(name, Status):
                passing[name] += int(np.count_nonzero(~is_out))
        indices = np.ix_(*(np.arange(data.sizes[name])[box[name]] for name in free))
        places = np.asarray(np.ravel_multi_index(indices, sizes) if free else 0)
        contenders.add(places, np.where(is_out, np.inf, worst), np.asarray(rate))
    if unfinished:
        message = "the store is not finished, so only the settings that are complete were compared."
        warnings.warn(message, SweepWarning, stacklevel=4)
    return _Search(contenders, math.prod(sizes), passing, +set_aside, z_only)


def _trials_to_tenth(contraction: float) -> int | None:
    if contraction >= NO_CONTRACTION:
        return None
    return max(math.ceil(math.log(0.1) / math.log(contraction)), 1) if contraction else 1


def _figures(part: xr.Dataset, goal: Goal) -> dict[str, Any]:
    """Return the figures that are reported of a setting. Each is worse the higher it is."""
    figures: dict[str, Any] = {"contraction": goal.verdict(part, goal.error is not None)["rate"]}
    figures["is_unsafe"] = ~goal.verdict(part)["safe"]
    if goal.measure != "sigma" and "sigma" in part:
        figures["sigma"] = part["sigma"]
    if goal.error:
        settled_at = part["settled_at"].where(part["settled_at"] > 0, np.inf)
        figures["error"] = part[goal.error]
        figures |= {name: part[name] for name in PEAKS.values() if name in part.data_vars}
        figures["settled_at"] = settled_at
    elif "residual" in part:
        figures["residual"] = part["residual"].where(
            ~is_in_doubt(part.data_vars, Status.residual_doubtful)
        )
    return figures


def _value(coordinate: xr.DataArray) -> Any:
    """Return a coordinate's one value. It is text only along a dimension that a user has made."""
    return float(coordinate) if coordinate.dtype.kind in "iuf" else str(coordinate.item())


def _details(setting: xr.Dataset, goal: Goal, uncertain: Mapping[str, int]) -> dict[str, Any]:
    """Return the chosen parameters, where their worst case lies, and their worst figures."""
    highest, worst_case, worst = -1.0, dict[str, float](), dict[str, Any]()
    for box in boxes(setting, uncertain):
        part = setting.isel(box)
        score = goal.score(part, goal.verdict(part))
        place = np.unravel_index(score.values.argmax(), score.shape)
        at = score.isel(dict(zip(score.dims, place, strict=True)))
        if float(at) > highest:
            highest = float(at)
            worst_case = {name: _value(at[name]) for name in uncertain}
            worst_case |= {name: float(at[name]) for name in case_names(part) if CASE in uncertain}
        for name, values in _figures(part, goal).items():
            worst[name] = float(np.maximum(worst.get(name, -np.inf), values.values.max()))
    if "settled_at" in worst:
        worst["settled_at"] = int(worst["settled_at"]) if worst["settled_at"] < np.inf else 0
    chosen = [name for name in setting.attrs["axes"] if name in setting.coords]
    if columns := column_names(setting):  # which say more than the number of a listed point
        chosen = columns + chosen[1:]
    parameters = {name: _value(setting[name]) for name in chosen if not setting[name].ndim}
    return {"parameters": parameters, "worst_case": worst_case, **worst}


def _on_edge(grid: Mapping[str, Array], setting: Mapping[str, Any]) -> list[str]:
    edges = []
    for name, values in grid.items():
        is_a_range = len(values) >= _LEAST_FOR_AN_EDGE and values.dtype.kind in "iuf"
        if is_a_range and setting.get(name) in (values.min(), values.max()):
            edges.append(name)
    if edges:
        message = (
            f"the best setting lies on the edge of the grid in {', '.join(edges)}, so a better one "
            "may lie beyond. Extend the grid there."
        )
        warnings.warn(message, SweepWarning, stacklevel=4)
    return edges


def _warn_if_not_monotonic(answer: Mapping[str, Any]) -> None:
    if fails(answer.get("sigma", 0)):
        message = (
            f"this setting passes the z-domain test but is not monotonic: its sigma is "
            f"{answer['sigma']:.4g}. Without --test zdomain, only monotonic ones are compared."
        )
        warnings.warn(message, SweepWarning, stacklevel=4)


def tune(
    maps: xr.Dataset, worst_over: Sequence[str], at: Mapping[str, Any], needs: Requirements,
    grid: Mapping[str, Array] | None = None,
) -> dict[str, Any]:  # fmt: skip
    """Choose among the settings of some maps. If they are a list, `grid` is where they came
    from."""
    if "p" in at:
        raise SweepError("a guarantee needs every p. Leave out --at p.")
    data = select(maps, at)
    goal, worst_over = (
        Goal.of(data.data_vars, needs),
        worst_axes(data, worst_over, uncertain_axes(data)),
    )
    tile = dict(zip(data.attrs["axes"], data.attrs["tile"], strict=True))
    free = {name: tile[name] for name in axes_of(data) if name not in worst_over}
    uncertain = {name: tile[name] for name in worst_over}
    answer: dict[str, Any] = {
        "objective": goal.error or "contraction",
        "measure": goal.measure,
        "worst_over": worst_over,
        "parameters": None,
        "contraction": math.inf,
    }
    with reading():
        search = _search(data, goal, free, uncertain)

        @functools.cache
        def details(place: int) -> dict[str, Any]:
            indices = np.unravel_index(place, [data.sizes[name] for name in free])
            setting = data.isel(dict(zip(free, indices, strict=True)))
            return _details(setting, goal, uncertain)

        def in_short(place: int) -> dict[str, Any]:
            return {key: value for key, value in details(place).items() if key != "is_unsafe"}

        if top := search.contenders.top():
            answer |= details(top[0])
        answer["top"], answer["tie"] = [in_short(place) for place in top], needs.tie
        answer["recommended"] = in_short(search.contenders.recommended()) if top else None
    answer |= {"set_aside": dict(search.set_aside), "z_only": search.z_only}
    answer["padding_needed"] = data.attrs.get("padding_needed")
    _warn_if_not_monotonic(answer)
    answer["monotonic"] = not answer.pop("is_unsafe", True)
    answer["trials_to_tenth"] = _trials_to_tenth(answer["contraction"])
    if goal.error:
        units = (data[name].attrs.get("units", "") for name in (goal.error, "input_peak"))
        answer |= dict(zip(("unit", "input_unit"), units, strict=True))
        if "drive_peak" in data.data_vars:
            answer["drive_unit"] = data["drive_peak"].attrs.get("units", "")
        answer |= {"requirements": needs.given(), "settings": search.settings}
        grid = {name: data[name].values for name in free} if grid is None else grid
        answer["passing"] = dict(search.passing)
        answer["on_edge"] = _on_edge(grid, answer["parameters"] or {})
    return answer
