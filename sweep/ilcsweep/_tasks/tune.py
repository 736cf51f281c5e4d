"""The best setting of a store, found a tile at a time.

With [tracking] that is the safe setting that leaves the least error. Without, it is the one with
the fastest guaranteed contraction.
"""

from __future__ import annotations

import math
import numbers
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ilckernels.arrays import Array
from ilcsweep._common.errors import SweepError, SweepWarning, shown
from ilcsweep._problem.assess import (
    DOUBTS,
    MEASURES,
    NO_CONTRACTION,
    assess,
    fails,
    is_answered,
    is_in_doubt,
    passes,
)
from ilcsweep._problem.expressions.parser import CASE, is_number
from ilcsweep._problem.status import VERDICT_DOUBT, Status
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

_ERRORS = ("error_expected", "error_final")
_LEAST_FOR_AN_EDGE = 3  # values on an axis


@dataclass(frozen=True)
class Requirements:
    """The demands on a setting.

    `test` is "sigma" or "zdomain"; None is the first that is stored.
    """

    test: str | None = None
    rate: float | None = None
    max_input: float | None = None
    within: int | None = None

    def given(self) -> dict[str, float]:
        options = {"rate": self.rate, "max_input": self.max_input, "within": self.within}
        return {name: value for name, value in options.items() if value is not None}


class _Goal(NamedTuple):
    """The aim: to make `error` least, among the settings that `measure` shows to be safe."""

    measure: str
    error: str | None
    needs: Requirements

    @classmethod
    def of(cls, data: xr.Dataset, needs: Requirements) -> _Goal:
        if needs.test not in (None, *MEASURES):
            raise SweepError(f'--test is {shown(needs.test)}, but must be "sigma" or "zdomain".')
        wanted = [MEASURES[needs.test]] if needs.test else list(MEASURES.values())
        measure = next((name for name in wanted if name in data), None)
        if measure is None:
            tables = " or ".join("[eigen]" if name == "sigma" else "[zdomain]" for name in wanted)
            raise SweepError(f"a guarantee needs {' or '.join(wanted)}. Add {tables} to the sweep.")
        error = next((name for name in _ERRORS if name in data), None)
        for name, value in needs.given().items():
            option = f"--{name.replace('_', '-')}"
            greatest = 1 if name == "rate" else math.inf
            if not (is_number(value, numbers.Real) and 0 < value <= greatest):
                need = "above 0 and at most 1" if name == "rate" else "above 0"
                raise SweepError(f"{option} is {shown(value)}, but must be a number {need}.")
            if error is None:
                raise SweepError(
                    f"{option} chooses by the error left. Add [tracking] to the sweep."
                )
        return cls(measure, error, needs)

    def variables(self, data: xr.Dataset) -> list[str]:
        tracked = [self.error, "input_peak", "settled_at"] if self.error else []
        wanted = {self.measure, "z_peak", "status", VERDICT_DOUBT, *tracked}
        return [str(name) for name in data.data_vars if name in wanted]

    def verdict(self, part: xr.Dataset, whole_law: bool = False) -> xr.Dataset:
        """Return `rate`, `safe` and `undecided` for some stored points.

        With `whole_law`, the z-domain test looks only at the last p.
        """
        part = part.isel(p=[-1], missing_dims="ignore") if whole_law else part
        status = part["status"]
        names = [name for name in (self.measure, "status", VERDICT_DOUBT) if name in part.data_vars]
        results = {name: part[name].transpose(*status.dims, ...).values for name in names}
        verdict = assess(results, self.measure)
        fields = {"rate": verdict.rate, "safe": verdict.safe, "undecided": verdict.undecided}
        return xr.Dataset({name: status.copy(data=values) for name, values in fields.items()})

    def doubts(self, part: xr.Dataset, verdict: xr.Dataset) -> dict[Status, xr.DataArray]:
        """Return where each doubt holds for which a setting is set aside."""
        doubts = {DOUBTS[self.measure]: verdict["undecided"]}
        if self.error:
            doubts[Status.trials_doubtful] = is_in_doubt(part.data_vars, Status.trials_doubtful)
        return doubts

    def requirements_met(self, part: xr.Dataset, verdict: xr.Dataset) -> dict[str, xr.DataArray]:
        """Return where each requirement is met."""
        if self.error is None:
            return {}
        met, needs = {"safe": verdict["safe"]}, self.needs
        if needs.rate is not None:
            # With a lead, the lower p are the filter alone, which peaks at 1 whatever the gain.
            met["rate"] = passes(self.verdict(part, whole_law=True)["rate"] / needs.rate)
        if needs.max_input is not None:
            met["max_input"] = part["input_peak"] <= needs.max_input
        if needs.within is not None:
            met["within"] = (part["settled_at"] > 0) & (part["settled_at"] <= needs.within)
        return met

    def score(self, part: xr.Dataset, verdict: xr.Dataset) -> xr.DataArray:
        """Return what is to be least: the error, or without one the rate."""
        if self.error is None:
            return verdict["rate"]
        return part[self.error].where(is_answered(part.data_vars)).fillna(np.inf)


class _Search(NamedTuple):
    """The best setting's indices, if any; how many settings there are; and how many of them meet
    each requirement in turn, having met those before it. `set_aside` counts, by flag, those that
    meet all but are in doubt, and `z_only` those that pass the z-domain test and are not safe."""

    best: dict[str, int] | None
    settings: int
    passing: Counter[str]
    set_aside: Counter[str]
    z_only: int


def _search(
    data: xr.Dataset, goal: _Goal, free: Mapping[str, int], uncertain: Mapping[str, int]
) -> _Search:
    def by_setting(values: xr.DataArray) -> Array:
        return np.asarray(values.max(list(uncertain)).transpose(*free).values)

    least, best, unfinished, z_only = np.inf, None, False, 0
    passing, set_aside, variables = Counter[str](), Counter[str](), data[goal.variables(data)]
    for box in boxes(data, free):
        worst: Any = 0
        failed: dict[Any, Any] = {}
        for inner in boxes(data, uncertain):
            part = variables.isel(box | inner).load()
            unfinished |= bool((part["status"] < 0).any())
            verdict = goal.verdict(part)
            worst = np.maximum(worst, by_setting(goal.score(part, verdict)))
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
        worst = np.where(is_out, np.inf, worst)
        if worst.min() < least:
            least = worst.min()
            place = np.unravel_index(worst.argmin(), worst.shape)
            best = {name: box[name].start + int(i) for name, i in zip(free, place, strict=True)}
    if unfinished:
        message = "the store is not finished, so only the settings that are complete were compared."
        warnings.warn(message, SweepWarning, stacklevel=4)
    settings = math.prod(data.sizes[name] for name in free)
    return _Search(best, settings, passing, +set_aside, z_only)


def _trials_to_tenth(contraction: float) -> int | None:
    if contraction >= NO_CONTRACTION:
        return None
    return max(math.ceil(math.log(0.1) / math.log(contraction)), 1) if contraction else 1


def _figures(part: xr.Dataset, goal: _Goal) -> dict[str, Any]:
    """Return the figures that are reported of a setting. Each is worse the higher it is."""
    figures: dict[str, Any] = {"contraction": goal.verdict(part, goal.error is not None)["rate"]}
    figures["is_unsafe"] = ~goal.verdict(part)["safe"]
    if goal.measure != "sigma" and "sigma" in part:
        figures["sigma"] = part["sigma"]
    if goal.error:
        settled_at = part["settled_at"].where(part["settled_at"] > 0, np.inf)
        figures |= {"error": part[goal.error], "input_peak": part["input_peak"]}
        figures["settled_at"] = settled_at
    elif "residual" in part:
        figures["residual"] = part["residual"].where(
            ~is_in_doubt(part.data_vars, Status.residual_doubtful)
        )
    return figures


def _value(coordinate: xr.DataArray) -> Any:
    """Return a coordinate's one value. It is text only along a dimension that a user has made."""
    return float(coordinate) if coordinate.dtype.kind in "iuf" else str(coordinate.item())


def _details(setting: xr.Dataset, goal: _Goal, uncertain: Mapping[str, int]) -> dict[str, Any]:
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


def _on_edge(data: xr.Dataset, best: Mapping[str, int]) -> list[str]:
    edges = []
    for name, index in best.items():
        values = data[name].values
        is_a_range = len(values) >= _LEAST_FOR_AN_EDGE and values.dtype.kind == "f"
        if is_a_range and values[index] in (values.min(), values.max()):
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
    maps: xr.Dataset, worst_over: Sequence[str], at: Mapping[str, Any], needs: Requirements
) -> dict[str, Any]:
    if "p" in at:
        raise SweepError("a guarantee needs every p. Leave out --at p.")
    data = select(maps, at)
    goal, worst_over = _Goal.of(data, needs), worst_axes(data, worst_over, uncertain_axes(data))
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
        if search.best is not None:
            answer |= _details(data.isel(search.best), goal, uncertain)
    answer |= {"set_aside": dict(search.set_aside), "z_only": search.z_only}
    answer["padding_needed"] = data.attrs.get("padding_needed")
    _warn_if_not_monotonic(answer)
    answer["monotonic"] = not answer.pop("is_unsafe", True)
    answer["trials_to_tenth"] = _trials_to_tenth(answer["contraction"])
    if goal.error:
        units = (data[name].attrs.get("units", "") for name in (goal.error, "input_peak"))
        answer |= dict(zip(("unit", "input_unit"), units, strict=True))
        answer |= {"requirements": needs.given(), "settings": search.settings}
        answer |= {"passing": dict(search.passing), "on_edge": _on_edge(data, search.best or {})}
    return answer
