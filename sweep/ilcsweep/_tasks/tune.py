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

from ilckernels.arrays import UNITY, Array
from ilcsweep._common.errors import SweepError, SweepWarning, shown
from ilcsweep._problem.expressions.parser import CASE, is_number
from ilcsweep._problem.status import UNSURE, Status
from ilcsweep._tasks.selection import (
    axes_of,
    boxes,
    case_names,
    reading,
    select,
    uncertain_axes,
    worst_axes,
)

_MEASURES = {"sigma": "sigma", "zdomain": "z_peak"}
_ERRORS = ("error_expected", "error_final")
_LEAST_FOR_AN_EDGE = 3  # values on an axis
_NO_CONTRACTION = 1 - 1e-12


@dataclass(frozen=True)
class Requirements:
    """What a setting must meet. `test` is "sigma" or "zdomain"; None is the first that is there."""

    test: str | None = None
    rate: float | None = None
    max_input: float | None = None
    within: int | None = None

    def given(self) -> dict[str, float]:
        options = {"rate": self.rate, "max_input": self.max_input, "within": self.within}
        return {name: value for name, value in options.items() if value is not None}


def _has(flags: xr.DataArray, bits: Status) -> xr.DataArray:
    return flags & int(bits) != 0


def _answered(part: xr.Dataset) -> xr.DataArray:
    """A point that is not yet computed has every bit."""
    return ~_has(part["status"], Status.not_finite | Status.feedback_unstable)


def _unsure(part: xr.Dataset, doubt: Status) -> xr.DataArray:
    """Where a doubt reaches the verdict. Older stores do not say, so there every doubt does."""
    return _has(part[UNSURE if UNSURE in part.data_vars else "status"], doubt) & _answered(part)


class _Goal(NamedTuple):
    """`measure` is the variable that judges safety, and `error` any that is to be least."""

    measure: str
    error: str | None
    needs: Requirements

    @classmethod
    def of(cls, data: xr.Dataset, needs: Requirements) -> _Goal:
        if needs.test not in (None, *_MEASURES):
            raise SweepError(f'--test is {shown(needs.test)}, but must be "sigma" or "zdomain".')
        wanted = [_MEASURES[needs.test]] if needs.test else list(_MEASURES.values())
        measure = next((name for name in wanted if name in data), None)
        if measure is None:
            tables = " or ".join("[eigen]" if name == "sigma" else "[zdomain]" for name in wanted)
            raise SweepError(f"a guarantee needs {' or '.join(wanted)}. Add {tables} to the sweep.")
        error = next((name for name in _ERRORS if name in data), None)
        for name, value in needs.given().items():
            option = f"--{name.replace('_', '-')}"
            most = 1 if name == "rate" else math.inf
            if not (is_number(value, numbers.Real) and 0 < value <= most):
                need = "above 0 and at most 1" if name == "rate" else "above 0"
                raise SweepError(f"{option} is {shown(value)}, but must be a number {need}.")
            if error is None:
                raise SweepError(
                    f"{option} chooses by the error left. Add [tracking] to the sweep."
                )
        return cls(measure, error, needs)

    def variables(self, data: xr.Dataset) -> list[str]:
        tracked = [self.error, "input_peak", "settled_at"] if self.error else []
        wanted = {self.measure, "z_peak", "status", UNSURE, *tracked}
        return [str(name) for name in data.data_vars if name in wanted]

    def doubts(self) -> list[Status]:
        """Those for which a setting is set aside."""
        of_test = Status.sigma_doubtful if self.measure == "sigma" else Status.z_peak_doubtful
        return [of_test, Status.trials_doubtful] if self.error else [of_test]

    def contraction(self, part: xr.Dataset, whole_law: bool = False) -> xr.DataArray:
        """The most that a trial can multiply a norm by; inf where that is not known."""
        if self.measure == "sigma":
            bound = part["sigma"] ** 0.5
        else:
            peaks = part["z_peak"]
            bound = peaks.isel(p=-1, drop=True) if whole_law else peaks.max("p", skipna=False)
        return bound.where(_answered(part)).fillna(np.inf)

    def is_safe(self, contraction: Any) -> Any:
        return contraction <= (math.sqrt(UNITY) if self.measure == "sigma" else UNITY)

    def passes(self, part: xr.Dataset) -> dict[str, xr.DataArray]:
        """Where each requirement is met."""
        if self.error is None:
            return {}
        met, needs = {"safe": self.is_safe(self.contraction(part))}, self.needs
        if needs.rate is not None:
            # With a lead, the lower p are the filter alone, which peaks at 1 whatever the gain.
            met["rate"] = self.contraction(part, whole_law=True) <= needs.rate * UNITY
        if needs.max_input is not None:
            met["max_input"] = part["input_peak"] <= needs.max_input
        if needs.within is not None:
            met["within"] = (part["settled_at"] > 0) & (part["settled_at"] <= needs.within)
        return met

    def score(self, part: xr.Dataset) -> xr.DataArray:
        if self.error is None:
            return self.contraction(part)
        return part[self.error].where(_answered(part)).fillna(np.inf)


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
            worst = np.maximum(worst, by_setting(goal.score(part)))
            faults: dict[Any, Any] = {name: ~met for name, met in goal.passes(part).items()}
            faults |= {doubt: _unsure(part, doubt) for doubt in goal.doubts()}
            faults["z_peak"] = ~(part["z_peak"].isel(p=-1) <= UNITY) if "z_peak" in part else None
            for name, fails in faults.items():
                failed[name] = (fails is None or by_setting(fails)) | failed.get(name, False)
        is_out = np.zeros(np.shape(worst), bool)
        fails_z, is_unsafe = failed.pop("z_peak"), failed.get("safe", ~goal.is_safe(worst))
        z_only += int(np.count_nonzero(is_unsafe & np.logical_not(fails_z)))
        for name, fails in failed.items():
            if isinstance(name, Status):
                set_aside[str(name.name)] += int(np.count_nonzero(fails & ~is_out & ~is_unsafe))
            is_out = is_out | fails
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
    if contraction >= _NO_CONTRACTION:
        return None
    return max(math.ceil(math.log(0.1) / math.log(contraction)), 1) if contraction else 1


def _figures(part: xr.Dataset, goal: _Goal) -> dict[str, Any]:
    """What is reported of a setting, each of which is worse the higher it is."""
    figures: dict[str, Any] = {"contraction": goal.contraction(part, goal.error is not None)}
    if goal.measure != "sigma" and "sigma" in part:
        figures["sigma"] = part["sigma"]
    if goal.error:
        settled_at = part["settled_at"].where(part["settled_at"] > 0, np.inf)
        figures |= {"error": part[goal.error], "input_peak": part["input_peak"]}
        figures["settled_at"] = settled_at
    elif "residual" in part:
        figures["residual"] = part["residual"].where(~_unsure(part, Status.residual_doubtful))
    return figures


def _details(setting: xr.Dataset, goal: _Goal, uncertain: Mapping[str, int]) -> dict[str, Any]:
    """The chosen parameters, where their worst case lies, and their worst figures."""
    highest, worst_case, worst = -1.0, dict[str, float](), dict[str, Any]()
    for box in boxes(setting, uncertain):
        part = setting.isel(box)
        score = goal.score(part)
        place = np.unravel_index(score.values.argmax(), score.shape)
        at = score.isel(dict(zip(score.dims, place, strict=True)))
        if float(at) > highest:
            highest = float(at)
            worst_case = {name: float(at[name]) for name in uncertain}
            worst_case |= {name: float(at[name]) for name in case_names(part) if CASE in uncertain}
        for name, values in _figures(part, goal).items():
            worst[name] = float(np.maximum(worst.get(name, -np.inf), values.values.max()))
    if "settled_at" in worst:
        worst["settled_at"] = int(worst["settled_at"]) if worst["settled_at"] < np.inf else 0
    chosen = [name for name in setting.attrs["axes"] if name in setting.coords]
    parameters = {name: float(setting[name]) for name in chosen if name not in uncertain}
    return {"parameters": parameters, "worst_case": worst_case, **worst}


def _on_edge(data: xr.Dataset, best: Mapping[str, int]) -> list[str]:
    edges = []
    for name, index in best.items():
        values = data[name].values
        if len(values) >= _LEAST_FOR_AN_EDGE and values[index] in (values.min(), values.max()):
            edges.append(name)
    if edges:
        message = (
            f"the best setting lies on the edge of the grid in {', '.join(edges)}, so a better one "
            "may lie beyond. Extend the grid there."
        )
        warnings.warn(message, SweepWarning, stacklevel=4)
    return edges


def _warn_if_not_monotonic(answer: Mapping[str, Any]) -> None:
    if answer.get("sigma", 0) > UNITY:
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
        found = _search(data, goal, free, uncertain)
        if found.best is not None:
            answer |= _details(data.isel(found.best), goal, uncertain)
    answer |= {"set_aside": dict(found.set_aside), "z_only": found.z_only}
    answer["padding_needed"] = data.attrs.get("padding_needed")
    _warn_if_not_monotonic(answer)
    answer["monotonic"] = goal.is_safe(answer["contraction"])
    answer["trials_to_tenth"] = _trials_to_tenth(answer["contraction"])
    if goal.error:
        units = (data[name].attrs.get("units", "") for name in (goal.error, "input_peak"))
        answer |= dict(zip(("unit", "input_unit"), units, strict=True))
        answer |= {"requirements": needs.given(), "settings": found.settings}
        answer |= {"passing": dict(found.passing), "on_edge": _on_edge(data, found.best or {})}
    return answer
