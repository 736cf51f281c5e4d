"""The sweep of a store at one point, with the data that the store kept in place of any files."""

from __future__ import annotations

import itertools
import tomllib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ilcsweep._common.errors import SweepError
from ilcsweep._input.python_functions import FROM_PYTHON
from ilcsweep._input.sweep import Sweep, load
from ilcsweep._problem.expressions.parser import CASE
from ilcsweep._problem.given_signals import SIGNALS, basis_key, is_numbers, kept_as
from ilcsweep._problem.tables.fields import real_constant
from ilcsweep._problem.tables.plant import DATA_KEYS, RECORD_AXIS


def _kept(maps: xr.Dataset, name: str) -> Any:
    if name not in maps.coords:
        raise SweepError(f"the store lacks {name}. Explore its sweep file instead.")
    return maps[name].values


def _plant(
    table: Mapping[str, Any], prefix: str, maps: xr.Dataset, at: Mapping[str, float]
) -> dict[str, Any]:
    if any(str(name).startswith(f"{prefix}_record_0_") for name in maps.coords):
        axis = table.get("record_axis", RECORD_AXIS)
        prefix += f"_record_{np.abs(maps[axis].values - at[axis]).argmin()}"
    plant = {key: table[key] for key in ("gain", "shift", "delay", "dt") if key in table}
    entries = [str(name) for name in maps.coords if str(name).startswith(f"{prefix}_response_")]
    shape = np.max([(0, 0), *(list(map(int, x.split("_")[-2:])) for x in entries)], axis=0) + 1
    if "plausible" in table:
        raise SweepError("the store holds only the best fit. Explore its sweep file instead.")
    if "fit" in table:
        lag = _kept(maps, f"{prefix}_fit_delay")[0]
        plant |= {"delay": f"{lag} + ({plant.get('delay', 0)})", "continuous": False}
    if "fit" in table and entries:
        flat = _kept(maps, f"{prefix}_fit_matrix")
        n = round(np.roots([1, shape.sum(), shape.prod() - len(flat)]).max())
        matrix = flat.reshape(n + shape)
        parts = matrix[:n, :n], matrix[:n, n:], matrix[n:, :n], matrix[n:, n:]
        return plant | dict(zip("abcd", parts, strict=True))
    if "fit" in table:
        zeros, poles, gain = (_kept(maps, f"{prefix}_fit_{k}") for k in ("zeros", "poles", "gain"))
        return plant | {
            "zeros": zeros,
            "poles": poles,
            "gain": f"{gain[0]} * ({plant.get('gain', 1)})",
        }
    if "frequency_response" in table:
        response, theta = (_kept(maps, f"{prefix}_{key}") for key in ("response", "theta"))
        data = np.c_[theta / real_constant(table["dt"]), response.real, response.imag]
        return plant | {
            "frequency_response": data,
            "format": "real-imag",
            "frequency_unit": "rad/s",
        }
    if "step_response" in table and "shift" in table:  # whose noise lies on the step, and not on h
        step = _kept(maps, f"{prefix}_response").cumsum()
        return plant | {"step_response": step, "step_size": 1, "baseline": 0}
    if not entries:
        return plant | {"impulse_response": _kept(maps, f"{prefix}_response")}
    columns = [_kept(maps, f"{prefix}_response_{k}_{j}") for k, j in np.ndindex(*shape)]
    return plant | {"impulse_response": np.stack(columns, axis=1).reshape(-1, *shape)}


def stored_sweep(maps: xr.Dataset, at: Mapping[str, float]) -> dict[str, Any]:
    """Return the tables of a store's sweep at one point, with its kept data in place of files."""

    def signal(given: Any, name: str) -> Any:
        is_file = isinstance(given, Mapping) and "file" in given
        return _kept(maps, name) if is_file or name in maps.coords else given

    def channels(given: Any, key: str) -> list[Any]:
        is_samples = kept_as(key, 0) in maps.coords and is_numbers(given)
        entries = enumerate(given if isinstance(given, list) and not is_samples else [given])
        return [signal(entry, kept_as(key, k)) for k, entry in entries]

    tables: dict[str, Any] = tomllib.loads(maps.attrs["sweep"]) | {
        "axes": {k: [v] for k, v in at.items()}
    }
    for key, table in tables.items():
        if table.get("system") == FROM_PYTHON:
            raise SweepError(
                f"the {key} was {FROM_PYTHON}, and the store does not hold it. Judge the point "
                "with ilcsweep.check."
            )
    if "cases" in tables:
        tables["cases"] = {name: _kept(maps, name) for name in maps.attrs.get("cases", ())}
        del tables["axes"][CASE]
    for key, prefix in (("plant", "measured"), ("model", "measured_model")):
        if DATA_KEYS & set(tables.get(key, ())):
            tables[key] = _plant(tables[key], prefix, maps, at)
    if "taps" in tables.get("learning", ()):
        tables["learning"]["taps"] = signal(tables["learning"]["taps"], "measured_taps")
    if seeds := tables.get("simulate", {}).get("seeds"):
        seeds[:] = [signal(seed, f"measured_seed_{k}") for k, seed in enumerate(seeds)]
    for key in set(SIGNALS) & set(tables.get("tracking", ())):
        tables["tracking"][key] = channels(tables["tracking"][key], key)
    if "basis" in tables.get("learning", ()):
        entries = enumerate(tables["learning"]["basis"])
        tables["learning"]["basis"] = [channels(entry, basis_key(k)) for k, entry in entries]
    return tables


def stored_loops(maps: xr.Dataset) -> Iterator[Sweep]:
    """Yield the store's sweep over all its axes, once for each record that it was made from."""
    tables = tomllib.loads(maps.attrs["sweep"])
    axes = {name: np.atleast_1d(_kept(maps, name)) for name in maps.attrs["axes"]}
    systems = (tables.get(key, {}) for key in ("plant", "model"))
    of_records = {
        table.get("record_axis", RECORD_AXIS) for table in systems if DATA_KEYS & set(table)
    }
    choices = (values if name in of_records else values[:1] for name, values in axes.items())
    for point in itertools.product(*choices):
        sweep = stored_sweep(maps, dict(zip(axes, point, strict=True)))
        sweep["axes"] |= {name: axes[name] for name in sweep["axes"] if name not in of_records}
        yield load(sweep)
