"""What `tune` aims at: the demands on a setting, and the figure that is to be least."""

from __future__ import annotations

import math
import numbers
from collections.abc import Container
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ilcsweep._common.errors import SweepError, shown
from ilcsweep._problem.assess import (
    DOUBTS,
    MEASURES,
    assess,
    is_answered,
    is_in_doubt,
    passes,
)
from ilcsweep._problem.expressions.parser import is_number
from ilcsweep._problem.status import VERDICT_DOUBT, Status

_LONGEST_LIST = 1000
_ERRORS = ("error_expected", "error_final")
#: The demands that bound a variable from above, and that variable.
PEAKS = {"max_input": "input_peak", "max_drive": "drive_peak", "max_error": "error_peak"}


@dataclass(frozen=True)
class Requirements:
    """The demands on a setting.

    `test` is "sigma" or "zdomain"; None is the first that is stored. The `top` settings are listed,
    and an error within the share `tie` of the least counts as no worse.
    """

    test: str | None = None
    rate: float | None = None
    max_input: float | None = None
    max_drive: float | None = None
    max_error: float | None = None
    within: int | None = None
    top: int = 5
    tie: float = 0.1

    def given(self) -> dict[str, float]:
        options = {name: getattr(self, name) for name in ("rate", *PEAKS, "within")}
        return {name: value for name, value in options.items() if value is not None}

    def peaks(self) -> dict[str, tuple[str, float]]:
        """Return the variable and the bound of each such demand that is made."""
        return {name: (PEAKS[name], bound) for name, bound in self.given().items() if name in PEAKS}


def _lacking(variable: str) -> str:
    """Say why some tracked trials may lack a variable."""
    remedy = "A store from an earlier release lacks it: run the sweep again with --overwrite."
    if variable != "drive_peak":
        return remedy
    return f"Under feedback that needs tracking.reference in place of tracking.error. {remedy}"


class Goal(NamedTuple):
    """The aim: to make `error` least, among the settings that `measure` shows to be safe."""

    measure: str
    error: str | None
    needs: Requirements

    @classmethod
    def of(cls, data: Container[Any], needs: Requirements) -> Goal:
        """Check some demands against the names of the variables that there are."""
        if not (is_number(needs.top, numbers.Integral) and 1 <= needs.top <= _LONGEST_LIST):
            raise SweepError(
                f"--top is {shown(needs.top)}, but must be a count from 1 to {_LONGEST_LIST:,}."
            )
        if not (is_number(needs.tie, numbers.Real) and 0 <= needs.tie < math.inf):
            raise SweepError(
                f"--tie is {shown(needs.tie)}, but must be a share, such as 0.1 for 10%."
            )
        if needs.test not in (None, *MEASURES):
            raise SweepError(f'--test is {shown(needs.test)}, but must be "sigma" or "zdomain".')
        wanted = [MEASURES[needs.test]] if needs.test else list(MEASURES.values())
        measure = next((name for name in wanted if name in data), None)
        if measure is None and "sigma" in data:
            raise SweepError(
                "--test zdomain needs [zdomain], which the sweep lacks. Leave the option out, to "
                "go by sigma; or add that table, unless the plant varies or the law has a basis."
            )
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
            if PEAKS.get(name, error) not in data:
                raise SweepError(f"{option} needs {PEAKS[name]}. {_lacking(PEAKS[name])}")
        return cls(measure, error, needs)

    def variables(self, data: xr.Dataset) -> list[str]:
        tracked = [self.error, *PEAKS.values(), "settled_at"] if self.error else []
        wanted = {"sigma", "z_peak", "status", VERDICT_DOUBT, *tracked}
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
        met |= {name: part[peak] <= bound for name, (peak, bound) in needs.peaks().items()}
        if needs.within is not None:
            met["within"] = (part["settled_at"] > 0) & (part["settled_at"] <= needs.within)
        return met

    def margin_rate(self, part: xr.Dataset) -> xr.DataArray:
        """Return the rate by which one of several good settings is recommended: sigma's if any."""
        judge = self._replace(measure="sigma") if "sigma" in part else self
        return judge.verdict(part, whole_law=self.error is not None)["rate"]

    def score(self, part: xr.Dataset, verdict: xr.Dataset) -> xr.DataArray:
        """Return what is to be least: the error, or without one the rate."""
        if self.error is None:
            return verdict["rate"]
        return part[self.error].where(is_answered(part.data_vars)).fillna(np.inf)
