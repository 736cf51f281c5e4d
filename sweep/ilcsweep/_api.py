"""The public functions."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray
from xarray import Dataset

from ilcsweep import _export, _tuning
from ilcsweep._analyses import further_dims
from ilcsweep._design import law
from ilcsweep._engine import backends, runner
from ilcsweep._engine.setup import Options
from ilcsweep._errors import SweepError
from ilcsweep._point.examine import examine
from ilcsweep._point.signals import as_dataset
from ilcsweep._reports import summary
from ilcsweep._store import layout, lifecycle
from ilcsweep._store.location import Location
from ilcsweep._sweep import SweepSource, load_and_warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes

StorePath = str | os.PathLike[str]


def run(
    sweep: SweepSource,
    store: StorePath | None = None,
    client: Any = None,
    *,
    workers: int | None = None,
    backend: str = "auto",
    overwrite: bool = False,
    progress: bool = False,
    max_wait: float | None = None,
) -> Dataset:
    """Compute a sweep's maps.

    `sweep` is the path of a sweep file, or a dict with the same tables. In a dict, arrays may
    stand for lists and data files, and the plant may be a python-control or scipy.signal system.
    `store` is a folder or an fsspec URL, which is resumed unless `overwrite`; with none, the maps
    are kept in memory. `client` is a `dask.distributed.Client`; with none, `workers` cores of
    this machine are used (default: all). `backend` is "auto", "cpu" or "cuda".

    Raises SweepError for a mistake in the input, and RunError if some tiles failed.
    """
    backends.require_known(backend)
    checked = load_and_warn(sweep)
    options = Options(client, workers, backend, overwrite, progress, max_wait)
    if store is None:
        memory, totals = runner.run_in_memory(checked, options)
        maps = xarray.open_zarr(memory, chunks=None).load()
        return maps.assign_attrs(lifecycle.provenance(totals))
    runner.run_to_store(checked, Location.of(store), options)
    return layout.open_dataset(Location.of(store))


def info(store: StorePath, *, verify: bool = False) -> dict[str, Any]:
    """What `ilcsweep info --json` prints. With `verify`, "damage" lists the chunks that are
    missing or corrupt, and the next run recomputes them."""
    if not isinstance(store, str | os.PathLike):
        raise SweepError("info needs the path of a store, not a dataset.")
    return summary.describe(Location.of(store), verify)


def plot(
    maps: Dataset | xarray.DataArray | StorePath,
    variable: str | None = None,
    *,
    at: Mapping[str, Any] | None = None,
    ax: Any = None,
    worst_over: Sequence[str] = (),
    mark_best: bool = False,
) -> Axes | Any:
    """Draw one variable, with the monotonic boundary, and return the matplotlib axes.

    `at` fixes dimensions at stored values. If more than two axes remain, there is a panel for
    each value of the others: `ax` must then be as many axes, and an array of them is returned.
    `worst_over` takes the worst case over some axes, and `mark_best` marks what `tune` chooses.
    """
    from ilcsweep._plots import figures  # Matplotlib takes a second to import

    if isinstance(maps, xarray.DataArray):
        variable = variable or str(maps.name or "value")
    return figures.plot(
        _whole(maps), figures.Request(variable, at or {}, _names(worst_over), mark_best), ax
    )


def check(
    sweep: SweepSource,
    at: Mapping[str, Any] | None = None,
    *,
    signals: bool = False,
    figure: bool = False,
) -> dict[str, Any]:
    """What `ilcsweep check --json` prints: every variable at one point, on the grid or not,
    with the verdict, what limits it, and the least damped wave.

    With `signals`, that key has a dataset of the tracked trials' signals. With `figure`, that key
    has the matplotlib figure that `check -o` saves.
    """
    point = examine(sweep, at or {})
    facts = point.facts()
    if signals:
        facts["signals"] = as_dataset(point)
    if figure:
        from ilcsweep._plots.point_figure import point_figure

        facts["figure"] = point_figure(point)
    return facts


def tune(
    maps: Dataset | StorePath,
    *,
    worst_over: Sequence[str] = (),
    at: Mapping[str, Any] | None = None,
    test: str | None = None,
    rate: float | None = None,
    max_input: float | None = None,
    within: int | None = None,
) -> dict[str, Any]:
    """What `ilcsweep tune --json` prints: the best setting, in the worst case over the axes
    `worst_over`.

    With [tracking] it is the safe one that leaves the least error. Safe is sigma <= 1, or with
    `test="zdomain"` that test; `rate`, `max_input` and `within` (trials) ask for more. Without
    [tracking] it is the one whose error is sure to shrink fastest.
    """
    needs = _tuning.Requirements(test, rate, max_input, within)
    return _tuning.tune(_whole(maps), _names(worst_over), at or {}, needs)


def design(
    sweep: SweepSource, path: StorePath | None = None, *, at: Mapping[str, Any] | None = None
) -> Any:
    """Write the law at one setting as a stand-alone `update(u, e)`: a .py, .h or .m file. With no
    `path`, return that function.

    `at` needs the axes that the law and the filter use, such as the "parameters" from `tune`.
    """
    if path is None:
        return law.as_function(sweep, at or {})
    law.design(sweep, path, at or {})
    return None


def export(
    maps: Dataset | StorePath,
    path: StorePath,
    variables: Sequence[str] = (),
    *,
    at: Mapping[str, Any] | None = None,
) -> None:
    """Write the maps, or just `variables`, to a .csv, .nc or .mat file."""
    _export.export(_whole(maps), path, _names(variables), at or {})


def _whole(maps: Any) -> Any:
    """One variable as a dataset. It has no status, so only its gaps can be marked."""
    if not isinstance(maps, xarray.DataArray):
        return maps
    name = str(maps.name or "value")
    axes = [dim for dim in maps.dims if dim not in further_dims(name)]
    sizes = [maps.sizes[axis] for axis in axes]
    variables = {"status": (axes, np.zeros(sizes, np.int8)), name: maps}
    return Dataset(variables, attrs={"axes": axes, "tile": sizes, "variables": list(variables)})


def _names(names: Sequence[str]) -> Sequence[str]:
    return [names] if isinstance(names, str) else names
