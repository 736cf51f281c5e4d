"""Maps as CSV, NetCDF or MATLAB files."""

from __future__ import annotations

import csv
import functools
import itertools
import json
import math
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import dask
import numpy as np
import pandas
import xarray as xr
from scipy.io import savemat

from ilcsweep._common.errors import SweepError, in_bytes
from ilcsweep._common.host import memory_limit
from ilcsweep._problem.variables import described
from ilcsweep._store.tiling import Tiling
from ilcsweep._tasks.bench.store import MARK
from ilcsweep._tasks.selection import (
    axes_of,
    boxes,
    case_names,
    column_names,
    output_file,
    require_among,
    select,
)

_CSV_CELLS = 2_000_000  # held at once
_MATLAB_NAME = "[A-Za-z][A-Za-z0-9_]{0,62}"
_MAT_BYTES = 2**31 - 2**20  # of one variable, in the format that scipy and MATLAB share


def _timings_as_maps(timings: xr.Dataset) -> xr.Dataset:
    """Give a bench's timings a row for each method and N, with a status of -1 if it was not
    timed."""
    (maps,) = xr.broadcast(timings)
    maps = maps.transpose("method", "N").assign(status=-timings["seconds"].isnull().astype(np.int8))
    layout = {"axes": ["method", "N"], "tile": maps["status"].shape, "variables": list(maps)}
    return maps.assign_attrs(timings.attrs | layout)


def export(
    maps: xr.Dataset, path: str | os.PathLike[str], variables: Sequence[str], at: Mapping[str, Any],
    gnuplot: bool = False,
) -> None:  # fmt: skip
    data = select(_timings_as_maps(maps) if MARK in maps.attrs else maps, at)
    for name in variables:
        require_among(name, list(data.data_vars), "a variable of the store")
    order = [name for name in data.attrs["variables"] if name in data]
    names = list(dict.fromkeys([*(variables or order), "status"]))
    measured = {
        name: data[name].variable for name in data.coords if str(name).startswith("measured_")
    }
    data = data[names].assign_coords(measured).drop_encoding()
    data = data.assign_coords({name: data[name].astype(object) for name in _labels(data)})
    if gnuplot and Path(path).suffix.lower() != ".csv":
        raise SweepError(f"--gnuplot is for a .csv file, and not for {path}.")
    writers: dict[str, Any] = {".nc": _write_netcdf, ".mat": _write_matlab}
    writers = {".csv": functools.partial(_write_csv, gnuplot=gnuplot), **writers}
    with output_file(path, list(writers)) as draft:
        writers[draft.suffix](data, draft)


def _labels(data: xr.Dataset) -> list[Any]:
    """Return the coordinates that are text, such as the seeds'."""
    return [name for name in data.coords if data[name].dtype.kind in "OUT"]


def _write_csv(data: xr.Dataset, path: Path, gnuplot: bool) -> None:
    """Write a row for each point, and for `gnuplot` a blank line after each run of the last axis.

    A seed's label is always inside brackets, where no spreadsheet takes it for a formula.
    """
    axes, every_axis = axes_of(data), [name for name in data.attrs["axes"] if name in data.coords]
    every_axis += dict.fromkeys(case_names(data) + column_names(data))
    header = list(every_axis)
    for name, variable in data.data_vars.items():
        further = [dim for dim in described(name).dims if dim in variable.coords]
        further += [str(dim) for dim in variable.dims if dim not in (*axes, *further)]
        labels = [[f"{dim}={value}" for value in np.ravel(data[dim].values)] for dim in further]
        header += [
            f"{name}[{' '.join(place)}]" if place else str(name)
            for place in itertools.product(*labels)
        ]
    shape = [data.sizes[name] for name in axes]
    written, scan = 0, next((size for size in shape[::-1] if size > 1), 1)
    room = max(_CSV_CELLS // len(header), 1)
    slab = Tiling.grown(
        shape,
        range(len(axes))[::-1],
        lambda tile, axis: math.prod(tile) <= room and (tile[axis + 1 :] == shape[axis + 1 :]),
    )
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_MINIMAL).writerow(
            re.sub(r"[;\t\r\n]", " ", name) for name in header
        )
        for box in boxes(data, dict(zip(axes, slab.tile, strict=True))):
            part = data.isel(box)
            status = part["status"]
            columns = [
                _as_cells(part[name]).broadcast_like(status).transpose(*axes).values.ravel()
                for name in every_axis
            ]
            for variable in part.data_vars.values():
                by_point = xr.broadcast(variable, status)[0].transpose(*axes, ...)
                columns += list(by_point.values.reshape(status.size, -1).T)
            table = pandas.DataFrame(dict(enumerate(columns)))
            text = table.to_csv(
                header=False, index=False, lineterminator="\n", na_rep="NaN" * gnuplot
            )
            if gnuplot:
                rows = enumerate(text.splitlines(keepends=True), written + 1)
                text = "".join(row + "\n" * (number % scan == 0) for number, row in rows)
            file.write(text)
            written += status.size


def _as_cells(coordinate: xr.DataArray) -> xr.DataArray:
    """Put an apostrophe before any label that a spreadsheet would take for a formula."""
    if coordinate.dtype.kind != "O":
        return coordinate
    as_text = np.vectorize(lambda label: re.sub(r"^(?=[=+\-@\t\r])", "'", str(label)), [object])
    return coordinate.copy(data=as_text(coordinate.values))


def _plain_attributes(data: xr.Dataset) -> dict[str, Any]:
    plain = {
        k: v.tolist() if isinstance(v, np.generic | np.ndarray) else v
        for k, v in data.attrs.items()
    }
    return {k: v if isinstance(v, str | int) else json.dumps(v) for k, v in plain.items()}


def _write_netcdf(data: xr.Dataset, path: Path) -> None:
    complex_names = [name for name in data.coords if np.iscomplexobj(data[name])]
    for name in complex_names:  # NetCDF has no complex type
        parts = {f"{name}_{part}": getattr(data[name].variable, part) for part in ("real", "imag")}
        data = data.drop_vars([name]).assign_coords(parts)
    for name in _labels(data):  # pandas 3 has a string type of its own, which older xarray rejects
        labels = xr.Variable(
            data[name].dims, np.array(data[name].values.tolist(), str), data[name].attrs
        )
        data = data.assign_coords(xr.Coordinates({name: labels}, indexes={}))
    tile = dict(zip(data.attrs["axes"], data.attrs["tile"], strict=True))
    data = data.assign_attrs(_plain_attributes(data)).chunk(
        {k: v for k, v in tile.items() if k in data.dims}
    )
    with dask.config.set(scheduler="synchronous"):
        data.to_netcdf(path, engine="h5netcdf")


def _write_matlab(data: xr.Dataset, path: Path) -> None:
    """Write each variable and coordinate by its name, and their dimensions as `ilcsweep.dims`."""
    largest = max(variable.nbytes for variable in data.variables.values())
    if largest > _MAT_BYTES or 2 * data.nbytes > memory_limit():
        raise SweepError(
            f"the maps are {in_bytes(data.nbytes)}, too much for a .mat file, which is built in "
            f"memory and holds {in_bytes(_MAT_BYTES)} a variable. Pick a part with --at, or "
            "export to .nc."
        )
    names = {name: str(name) for name in (*data.variables, *data.dims)}
    for kind, given in (("axis", data.attrs["axes"]), ("case", data.attrs.get("cases", ()))):
        for k, name in enumerate(given, 1):
            if not re.fullmatch(_MATLAB_NAME, name) or name == "ilcsweep":
                names[name] = f"{kind}_{k}"
                while names[name] in data.variables:
                    names[name] += "_"
    arrays: dict[str, Any] = {
        names[name]: variable.values for name, variable in data.variables.items()
    }
    dims = {
        names[name]: np.array([names[dim] for dim in data[name].dims], object)
        for name in data.data_vars
    }
    arrays["ilcsweep"] = _plain_attributes(data) | {"dims": dims}
    savemat(path, arrays, long_field_names=True, oned_as="column", do_compression=True)
