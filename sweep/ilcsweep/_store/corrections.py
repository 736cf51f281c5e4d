"""Stores from earlier releases: whether one holds this sweep, and whether its values still stand.

A store's `revision` attribute says which corrections its values have had. Stores without one may
hold values that were wrong. Readers warn of those, and a run computes them afresh. A correction
never excuses a change in the data, which always makes another sweep.
"""

from __future__ import annotations

import tomllib
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ilcsweep._common.errors import SweepWarning
from ilcsweep._store.fingerprint import CORRECTED, NOISE_KEY, fingerprint
from ilcsweep._store.layout import Header, open_array
from ilcsweep._store.location import Location

if TYPE_CHECKING:
    import xarray

    from ilcsweep._input.sweep import Sweep

Attributes = Mapping[str, Any]

#: Releases before the fit by prediction error had this at the end of the fit's key.
_OLD_FIT = ".fit (order, delay)"
_SHIFT = "left out the response before plant.shift"
_MANY_ROOTS = "lost the digits of a model with many roots"
#: Of a response's peak: the most by which two readings of one record differ.
_SAME_RESPONSE = 1e-9
#: The most by which two computers' fits of one record differ.
_SAME_FIT = 1e-5
#: The revision from which the estimator allows for a record's flaws.
_REVISION_OF_FITS = 2
_CRUDE_FIT = "fitted its record by a cruder method"


def is_current(attributes: Attributes) -> bool:
    """Say whether a store's values have had every correction that its readers can look for."""
    return "revision" in attributes


def _has_todays_fits(attributes: Attributes) -> bool:
    return bool(attributes.get("revision", 0) >= _REVISION_OF_FITS)


def _tables(attributes: Attributes) -> dict[str, Any]:
    """Parse a store's sweep as far as possible.

    The text of a sweep that was given in Python need not be valid TOML.
    """
    try:
        return tomllib.loads(attributes["sweep"])
    except tomllib.TOMLDecodeError:
        return {"plant": {}, "model": {}}


def _faults_in_fingerprint(stored: Mapping[str, str]) -> list[str]:
    faults = []
    if "tracking.noise" in stored and NOISE_KEY not in stored:
        faults.append("left the trial's ends out of noise_gain, so that it may be far too low")
    if "eigen.tolerance" in stored:
        faults.append("could call a point safe whose sigma exceeds 1 by less than eigen.tolerance")
    if any(key.endswith(_OLD_FIT) for key in stored):
        faults.append(_CRUDE_FIT)
    return faults


def _faults_in_loop(sweep: Sweep, stored: Mapping[str, str]) -> list[str]:
    from ilcsweep._store.many_roots import has_badly_ordered_roots

    loop, faults = sweep.loop, []
    is_in_time = any(f"[{key}]" in stored for key in ("eigen", "simulate", "tracking"))
    if is_in_time and loop.plant_leads:
        faults.append(_SHIFT)
    if (is_in_time or loop.controller) and has_badly_ordered_roots(loop, sweep.axes):
        faults.append(_MANY_ROOTS)
    return faults


def _records_that_differ(stored: Mapping[str, str], sweep: Sweep) -> list[str]:
    """Return the keys of the records whose response is not the store's."""
    wanted = fingerprint(sweep)
    return [
        key for key in sweep.notes.earlier_readings if stored.get(key) not in (None, wanted[key])
    ]


def _holds_fits(location: Location, header: Header, sweep: Sweep) -> bool:
    """Say whether the store's fitted models are those that are fitted today."""
    fits = {name: kept[1] for name, kept in sweep.notes.kept.items() if "_fit_" in name}
    return all(_holds(location, header, name, fit, _SAME_FIT) for name, fit in fits.items())


def faults(location: Location | None, header: Header | None, sweep: Sweep) -> list[str]:
    """Say what the release that wrote a store of this sweep got wrong in it, if anything."""
    if location is None or header is None or _has_todays_fits(header.attributes):
        return []
    stored, mistakes = header.attributes["fingerprint"], []
    if not is_current(header.attributes):
        mistakes = _faults_in_fingerprint(stored)
        if _records_that_differ(stored, sweep):
            mistakes.append("read its record by a cruder method")
        mistakes += _faults_in_loop(sweep, stored)
    mistakes += [] if _holds_fits(location, header, sweep) else [_CRUDE_FIT]
    return list(dict.fromkeys(mistakes + sweep.notes.corrected))


def _faults_in_maps(maps: xarray.Dataset) -> list[str]:
    """Do as `faults` does, without the sweep file, from what the store itself has kept."""
    from ilcsweep._store.stored_sweep import stored_loops

    stored = maps.attrs["fingerprint"]
    mistakes = _faults_in_fingerprint(stored)
    try:
        for sweep in stored_loops(maps):
            mistakes += _faults_in_loop(sweep, stored)
    except ValueError:  # it lacks what was given in Python, and all but the best plausible plant
        is_in_time = "trial.samples" in stored
        if is_in_time and ("plant.shift" in stored or "plausible" in _tables(maps.attrs)["plant"]):
            mistakes.append(f"may have {_SHIFT}")
        if is_in_time and stored.get("learning.law") == "inverse":
            mistakes.append(f"may have {_MANY_ROOTS}")
    return list(dict.fromkeys(mistakes))


def reader_warning(maps: xarray.Dataset) -> str:
    """Return what a reader of these maps must be told about old values, or an empty string."""
    can_be_judged = isinstance(maps.attrs.get("fingerprint"), Mapping) and "sweep" in maps.attrs
    if is_current(maps.attrs) or not can_be_judged:
        return ""
    if not (mistakes := _faults_in_maps(maps)):
        return ""
    return (
        f"these maps are from an earlier release, which {' and '.join(mistakes)}. Do not rely on "
        "them: run the sweep again, which computes afresh whatever was wrong."
    )


def warn_if_outdated(maps: xarray.Dataset) -> None:
    if warning := reader_warning(maps):
        warnings.warn(warning, SweepWarning, stacklevel=4)


def _holds(location: Location, header: Header, name: str, values: Any, share: float) -> bool:
    """Say whether the store's array of that name has these values, to a share of the largest."""
    if name not in header.arrays:
        return False
    kept = open_array(location, name, header.arrays[name])[:]
    allowed = share * np.abs(kept).max()
    return kept.shape == values.shape and bool(np.abs(kept - values).max() <= allowed)


def in_todays_terms(location: Location, header: Header, sweep: Sweep) -> dict[str, str]:
    """Return the store's fingerprint, without the differences that its release accounts for."""
    stored = dict(header.attributes["fingerprint"])
    if _has_todays_fits(header.attributes):
        return stored
    wanted, tables = fingerprint(sweep), _tables(header.attributes)
    for table in ("plant", "model"):  # whose order and delay today's estimator may not find
        key, source = (
            f"{table}.fit{CORRECTED}",
            table if "fit" in tables.get(table, ()) else "plant",
        )
        both_fit = key in wanted and (key in stored or table + _OLD_FIT in stored)
        if both_fit and tables[source].get("fit") == sweep.tables.get(source, {}).get("fit"):
            stored[key] = wanted[key]
            stored.pop(table + _OLD_FIT, None)
    if "model.plausible" not in wanted:
        stored.pop("model.plausible", None)
    if is_current(header.attributes):
        return stored
    # Those fingerprints lack these keys, but the sweep's text says what they were.
    if plausible := tables["plant"].get("plausible"):
        stored["plant.plausible"] = str(plausible)
    for table in ("plant", "model"):
        if (key := f"{table}.record_axis") in wanted:
            stored[key] = tables.get(table, {}).get("record_axis", wanted[key])
    if NOISE_KEY in wanted:
        stored[NOISE_KEY] = wanted[NOISE_KEY]
    for key in _records_that_differ(stored, sweep):
        name, read = sweep.notes.earlier_readings[key]
        if any(_holds(location, header, name, response, _SAME_RESPONSE) for response in read()):
            stored[key] = wanted[key]
    return stored
