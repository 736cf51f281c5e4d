"""What an earlier store already holds of a sweep. Such a store is only read."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._common.errors import SweepError, SweepWarning, first_few
from ilcsweep._problem.analyses import ANALYSES
from ilcsweep._problem.analyses.base import Analysis
from ilcsweep._problem.expressions.parser import CASE
from ilcsweep._problem.status import VERDICT_DOUBT, Status
from ilcsweep._problem.variables import described
from ilcsweep._store import corrections
from ilcsweep._store.fingerprint import differences, fingerprint
from ilcsweep._store.layout import Header
from ilcsweep._store.location import Location
from ilcsweep._store.reading import read_array

if TYPE_CHECKING:
    from ilcsweep._input.sweep import Sweep

#: Two values of an axis are the same if they differ by this share of their size.
_SAME = 1e-12
#: The bits of `status` that are about the loop, and not about one analysis.
_OF_THE_LOOP = Status.not_finite | Status.feedback_unstable


@dataclass(frozen=True)
class EarlierStore:
    """A store of the same loop, and where the sweep's points lie in it.

    `positions` has, for each value of each axis that both have, its index in the store, or -1.
    `analyses` are those that it can give, each with the axes that it uses.
    """

    location: Location
    header: Header
    positions: dict[str, Array]
    analyses: dict[str, frozenset[str]]

    def share_of(self, sweep: Sweep) -> float:
        """Return the share of the grid at which it has every analysis, if it is finished."""
        stored = [name for name, analysis in sweep.analyses.items() if analysis.is_stored]
        used = frozenset[str]().union(*self.analyses.values())
        shares = (np.mean(self.positions[axis] >= 0) for axis in used)
        return float(math.prod(shares)) * (set(stored) == set(self.analyses))

    def read(
        self, name: str, analysis: Analysis, box: Mapping[str, slice], sizes: Mapping[str, int]
    ) -> dict[str, Array]:
        """Return an analysis's variables and flags over a box, with a status of -1 where the store
        has nothing to give. Axes that the analysis does not use have a length of 1.

        `sizes` are those of the further dimensions.
        """
        used = [axis for axis in box if axis in self.analyses[name]]
        wanted = {axis: self.positions[axis][box[axis]] for axis in used}
        present = [np.unique(wanted[axis][wanted[axis] >= 0]) for axis in used]
        if not all(map(len, present)):
            return {}
        picks = dict(zip(used, map(_as_index, present), strict=True))
        stored_order = [axis for axis in self.header.axes if axis in used]
        shape = [len(wanted[axis]) if axis in used else 1 for axis in box]

        def over_box(variable: str) -> Array:
            array = read_array(self.location, self.header, variable)
            values = np.asarray(array.oindex[tuple(picks.get(k, 0) for k in self.header.axes)])
            values = np.moveaxis(values, [*map(stored_order.index, used)], range(len(used)))
            for k, axis in enumerate(used):
                values = values.take(np.searchsorted(present[k], wanted[axis]), k, mode="clip")
            return values.reshape(*shape, *values.shape[len(used) :])

        try:
            status = over_box("status")  # first, since a run that is still going writes it later
            doubt = over_box(VERDICT_DOUBT) if VERDICT_DOUBT in self.header.maps else status
            values = {key: over_box(key) for key in analysis.variables}
        except (ValueError, RuntimeError) as error:
            raise SweepError(
                f"{self.location} cannot be reused ({error}). Run `ilcsweep info --verify` on it."
            ) from None
        for key, variable in analysis.variables.items():
            for k, dim in enumerate(variable.dims, len(box)):
                values[key] = _resized(values[key], k, sizes[dim], dim)
        own = _doubts(analysis.variables)
        # A flag that two analyses share may be the other's, so those points are computed again.
        is_missing = (status < 0) | (doubt < 0)
        is_missing |= status & (own & _doubts(set(self.header.maps) - set(analysis.variables))) != 0
        for k, axis in enumerate(box):
            if axis in used:
                is_missing |= np.expand_dims(wanted[axis] < 0, [*range(k), *range(k + 1, len(box))])
        status = np.where(is_missing, -1, status & (own | _OF_THE_LOOP)).astype(np.int8)
        return values | {"status": status, VERDICT_DOUBT: doubt & status & np.int8(own)}


def _as_index(rising: Array) -> slice | Array:
    is_stretch = rising[-1] - rising[0] == len(rising) - 1
    return slice(int(rising[0]), int(rising[-1]) + 1) if is_stretch else rising


def _doubts(variables: Mapping[str, object] | set[str]) -> int:
    return int(np.bitwise_or.reduce([0, *(described(name).doubt or 0 for name in variables)]))


def _resized(values: Array, axis: int, size: int, dim: str) -> Array:
    """Fit a further dimension to the new sweep. A higher p adds no taps, and a history ends."""
    missing = [(0, 0)] * values.ndim
    missing[axis] = 0, max(size - values.shape[axis], 0)
    kept = values[(*[slice(None)] * axis, slice(size))]
    if not missing[axis][1]:
        return kept
    return (
        np.pad(kept, missing, "edge")
        if dim == "p"
        else np.pad(kept, missing, constant_values=np.nan)
    )


def _positions(wanted: Array, stored: Array) -> Array:
    """Return the index of each wanted value among the stored ones, or -1."""
    order = np.argsort(stored)
    above = np.searchsorted(stored[order], wanted)
    neighbours = order[np.clip([above - 1, above], 0, len(stored) - 1)]
    nearest = np.choose(np.abs(stored[neighbours] - wanted).argmin(axis=0), neighbours)
    # Near 0, an even grid's rounding is a share of its ends, and not of the value.
    rounding = 4 * np.finfo(float).eps * np.abs(stored).max() * (stored.min() <= 0 <= stored.max())
    return np.where(np.isclose(stored[nearest], wanted, _SAME, rounding), nearest, -1)


def _positions_of_cases(wanted: Mapping[str, Array], stored: Mapping[str, Array]) -> Array:
    """Return the index of the stored case that has the values of each wanted one, or -1."""
    classes = np.array([_positions(stored[name], stored[name]) for name in wanted]).T
    index = {tuple(row): k for k, row in enumerate(classes.tolist())}
    rows = np.array([_positions(wanted[name], stored[name]) for name in wanted]).T
    return np.array([index.get(tuple(row), -1) for row in rows.tolist()])


def _by_part(keys: Mapping[str, str]) -> dict[str, dict[str, str]]:
    """Sort a fingerprint's keys into those of each analysis, and under "" those of the loop."""
    analyses = {key[1:-1] for key in keys if key.startswith("[")} | set(ANALYSES)
    parts: dict[str, dict[str, str]] = {"": {}}
    for key, value in keys.items():
        table = key.strip("[]").partition(".")[0]
        if table not in ("axes", "cases"):
            parts.setdefault(table if table in analyses else "", {})[key] = value
    return parts


def earlier_store(location: Location, sweep: Sweep) -> EarlierStore | None:
    """Match a store with a sweep. One of another loop is refused; one of no use is warned of."""

    def of_no_use(reason: str) -> None:
        warnings.warn(f"nothing is reused from {location}: {reason}.", SweepWarning, stacklevel=5)

    header = Header.read(location)
    if header.is_saved_by_xarray:
        raise SweepError(
            f"{location} was saved by xarray, so its values may have been changed. Reuse the "
            "stores that the runs wrote."
        )
    stored = _by_part(corrections.in_todays_terms(location, header, sweep))
    wanted = _by_part(fingerprint(sweep))
    if not all("trial.samples" in part[""] for part in (stored, wanted)):
        for part in (stored, wanted):  # one has only the z-domain test, which needs no length
            part[""].pop("trial.samples", None)
    if changes := differences(stored[""], wanted[""]):
        raise SweepError(
            f"{location} holds another loop: {first_few(changes, 4)}. Reuse only stores that "
            "differ in their axes' values or in their analyses."
        )
    if faults := corrections.faults(location, header, sweep):
        of_no_use(f"it is from an earlier release, which {' and '.join(faults)}")
        return None

    def coordinate(name: str) -> Array:
        return np.asarray(read_array(location, header, name)[:], float)

    shared = [axis for axis in sweep.axes if axis in header.axes]
    positions = {axis: _positions(sweep.axes[axis], coordinate(axis)) for axis in shared}
    if names := sorted(set(sweep.cases) & set(header.attributes.get("cases", ()))):
        of_cases = {name: coordinate(name) for name in names}
        positions[CASE] = _positions_of_cases({k: sweep.cases[k] for k in names}, of_cases)
    analyses, reasons = {}, []
    for name, used in sweep.axes_used.items():
        if name not in stored or not sweep.analyses[name].is_stored:
            continue
        lacking = [key for key in sweep.analyses[name].variables if key not in header.maps]
        apart = [axis for axis in used if not (positions.get(axis, np.array(-1)) >= 0).any()]
        objections = differences(stored[name], wanted[name])
        objections += [f"it lacks {key}" for key in lacking]
        objections += [f"it has none of these values of {axis}" for axis in sorted(apart)]
        reasons += objections[:1]
        if not objections:
            analyses[name] = used
    if not analyses:
        of_no_use(first_few(reasons, 3) or "it has none of these analyses")
        return None
    return EarlierStore(location, header, positions, analyses)
