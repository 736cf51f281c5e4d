"""Where the explorer's maps come from: computed from a sweep, or read from a store."""

from __future__ import annotations

import functools
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from ilckernels.arrays import Array
from ilcsweep._common.host import cores, memory_limit
from ilcsweep._engine import plan, runner
from ilcsweep._engine.setup import Options
from ilcsweep._input.sweep import Sweep, load, load_and_warn
from ilcsweep._presentation.pages.picture import Side
from ilcsweep._presentation.plots import slices, tracing
from ilcsweep._presentation.plots.slices import Slice, gather
from ilcsweep._problem.analyses.base import Analysis
from ilcsweep._problem.status import VERDICT_DOUBT
from ilcsweep._problem.variables import described
from ilcsweep._store.layout import declarations
from ilcsweep._store.stored_sweep import stored_sweep
from ilcsweep._tasks import tune as tuning
from ilcsweep._tasks.check import Examined, examine
from ilcsweep._tasks.goal import Requirements
from ilcsweep._tasks.selection import open_maps, reading, select, sweep_file_of

#: The cells along a side in the first picture of a window.
_COARSEST = 10
#: The cells along a side in the last.
_FINEST = 480
#: The factor from one picture to the next.
_REFINEMENT = 2.5
#: The seconds that the first picture of a window may take.
_FIRST_SECONDS = 0.1
#: The seconds that a tile may take, after which stale work can be dropped.
_TILE_SECONDS = 0.1
#: The seconds of each core that the last picture may take.
_LAST_SECONDS = 25.0
#: A picture is not worth making unless it is so many times finer than the one before.
_LEAST_REFINEMENT = 1.3
_FIRST_READ = 30
#: A boundary is traced on the last picture if that takes less than this many seconds.
_TRACING_SECONDS = 3.0
#: The best setting is not marked on a grid with more points than this.
_MOST_TUNED = 4_000_000
#: Nor is it marked if the grid would take more seconds than this.
_TUNING_SECONDS = 60.0


@dataclass(frozen=True)
class View:
    """What the explorer is showing.

    `window` has the range of each side's values, and `at` the index along every other dimension but
    those of `worst_over`.
    """

    variable: str
    sides: list[Side]
    window: list[tuple[float, float]]
    at: dict[str, int]
    worst_over: list[str]


def _within(values: Array, window: tuple[float, float], max_count: float) -> Array:
    """Return the indices of evenly thinned, rising values that cover a window."""
    rising, order = np.unique(values, return_index=True)
    start = min(
        max(int(np.searchsorted(rising, window[0], "right")) - 1, 0), max(len(rising) - 2, 0)
    )
    stop = max(int(np.searchsorted(rising, window[1])) + 1, start + 2)
    return order[start : stop : math.ceil((stop - start) / max_count)]


class Source(ABC):
    """Something that can give the maps of a view.

    `layout` has every variable's dimensions and attributes, and the coordinates.
    """

    name: str
    layout: xr.Dataset
    axes: list[str]
    #: The sweep file's name, for commands.
    sweep_name: str

    @abstractmethod
    def pictures(self, view: View, finest_only: bool) -> Iterator[xr.Dataset | None]:
        """Yield ever finer maps of a view.

        None comes in between, whenever the work can be dropped.
        """

    def _with_traced(
        self, view: View, picture: xr.Dataset, sweep: Callable[[], Sweep]
    ) -> Iterator[xr.Dataset]:
        """Yield the last picture again, if exact boundaries can be added to it."""
        others = {name: self.layout[name].values for name in self.axes}
        others |= {name: others[name][k : k + 1] for name, k in view.at.items() if name in others}
        names = [side.name for side in view.sides]
        picture = tracing.with_traced(picture, names, others, sweep, _TRACING_SECONDS)
        if picture.attrs["traced"]:
            yield picture

    @abstractmethod
    def examine(self, at: Mapping[str, float]) -> Examined: ...

    @abstractmethod
    def _maps(self) -> xr.Dataset | None:
        """Return the maps over the sweep's own grid, if they are to be had soon."""

    def best(self, view: View) -> Mapping[str, float] | None:
        """Return the setting that `tune` chooses, with the view's other axes held."""
        if (maps := self._maps()) is None or not {"sigma", "z_peak"} & set(maps):
            return None
        at = {dim: maps[dim].item(k) for dim, k in view.at.items() if dim in self.axes}
        with warnings.catch_warnings(action="ignore"):
            best = tuning.tune(maps, view.worst_over or ["none"], at, Requirements(top=1, tie=0))
        return best["parameters"] if best["monotonic"] else None

    def worst_case(self, view: View, point: Mapping[str, float]) -> dict[str, float]:
        """Return where along the axes of `worst_over` the variable is worst, at a point of the
        map."""
        if not view.worst_over:
            return {}
        each = self._along(replace(view, worst_over=[]), view.worst_over, point)[view.variable]
        badness = np.nan_to_num(slices.badness(view.variable, each.values), nan=np.inf)
        worst = zip(each.dims, np.unravel_index(badness.argmax(), badness.shape), strict=True)
        return {str(axis): float(each[axis][k]) for axis, k in worst}

    @abstractmethod
    def _along(self, view: View, axes: list[str], point: Mapping[str, float]) -> xr.Dataset: ...

    def _further(self, view: View) -> dict[str, int]:
        return {dim: index for dim, index in view.at.items() if dim not in self.axes}


class StoreSource(Source):
    def __init__(self, store: str) -> None:
        self.name, self.layout = store, open_maps(store)
        self.axes, self.sweep_name = list(self.layout.attrs["axes"]), sweep_file_of(store)

    def pictures(self, view: View, finest_only: bool) -> Iterator[xr.Dataset | None]:
        fixed = self.layout.isel({dim: k for dim, k in view.at.items() if dim in self.axes})
        shape = None
        for max_count in (_FINEST,) if finest_only else (_FIRST_READ, _FINEST):
            pairs = zip(view.sides, view.window, strict=True)
            picks = {
                side.name: _within(fixed[side.name].values, window, max_count)
                for side, window in pairs
            }
            if shape == (shape := tuple(map(len, picks.values()))):
                break
            data = fixed.isel(picks)
            coordinates = {str(dim): data[dim] for dim in data.dims}
            piece = Slice(view.variable, coordinates, view.worst_over, self._further(view))
            with reading():
                yield from gather(
                    data,
                    piece,
                    least_boxes=1
                    if data["status"].size < max_count**2 / 4
                    else max_count // _FIRST_READ,
                )
            yield (picture := piece.result())
        sweep = functools.cache(lambda: tracing.sweep_of(self.layout))
        yield from self._with_traced(view, picture, sweep)

    def _along(self, view: View, axes: list[str], point: Mapping[str, float]) -> xr.Dataset:
        return select(self.layout, point).isel(self._further(view))

    def _maps(self) -> xr.Dataset | None:
        return self.layout if self.layout["status"].size <= _MOST_TUNED else None

    def examine(self, at: Mapping[str, float]) -> Examined:
        return examine(load(stored_sweep(self.layout, at)), at)


class SweepSource(Source):
    def __init__(self, path: str) -> None:
        self.name = self.sweep_name = path
        self.sweep = sweep = load_and_warn(path).requiring_analyses()
        plan.require_memory(sweep, plan.tile_sweep(sweep), 1, memory_limit())
        self.axes = list(sweep.axes)
        self.whole: xr.Dataset | None = None
        self.seconds_a_point: dict[tuple[str, ...], float] = {}
        labels = {k: v for k, v in sweep.coordinates.items() if v.dim is None}
        empty = {}
        for name, variable in sweep.variables.items():
            dims = [*self.axes, *variable.dims]
            nothing = np.broadcast_to(np.int8(0), [len(labels[dim].values) for dim in dims])
            empty[name] = dims, nothing, variable.attributes
        coordinates = {k: (k, v.values, v.attributes) for k, v in labels.items()}
        self.layout = xr.Dataset(empty, coordinates, declarations(sweep))

    def _values(self, side: Side, window: tuple[float, float], count: int) -> Array:
        """Choose the values along a side, between the grid's too unless only those make sense."""
        grid = self.sweep.axes[side.name]
        if side.is_ranked or len(grid) < 3 or side.name in self.sweep.discrete_names:
            return grid[_within(grid, window, count)]
        low, high = np.clip(window, grid.min(), grid.max())
        return np.asarray((np.geomspace if side.is_log else np.linspace)(low, high, count))

    def _analyses(self, variable: str) -> dict[str, Analysis]:
        """Return the analyses that make a variable; and for an outcome, the one that says where it
        is safe."""
        every, is_flag = self.sweep.analyses, variable in ("status", VERDICT_DOUBT)
        needed = {
            k: v.only(variable) for k, v in every.items() if is_flag or variable in v.variables
        }
        judge = next((key for key in ("eigen", "zdomain") if key in every), None)
        if judge and described(variable).is_outcome:
            needed[judge] = every[judge].only("sigma")
        return needed

    def _compute(self, view: View, sides: dict[str, Array]) -> Iterator[xr.Dataset | None]:
        held = {
            name: self.sweep.axes[name][k : k + 1]
            for name, k in view.at.items()
            if name in self.axes
        }
        analyses = self._analyses(view.variable)
        sweep = replace(self.sweep, axes=self.sweep.axes | sides | held, analyses=analyses)
        further = self._further(view)
        coordinates = {str(dim): self.layout[dim] for dim in self.layout.dims}
        coordinates |= {
            k: xr.DataArray(v, dims=k, attrs=self.layout[k].attrs) for k, v in sides.items()
        }
        piece = Slice(view.variable, coordinates, view.worst_over, further)

        seconds = 0.0
        for finished in runner.maps_by_box(sweep, _TILE_SECONDS):
            for box, report in finished:
                (maps,), layout = report.maps, self.layout
                part = {k: (layout[k].dims, maps[k], layout[k].attrs) for k in piece.needs([*maps])}
                at_held = xr.Dataset(part).isel(dict.fromkeys(held, 0))
                piece.add(dict(zip(self.axes, box, strict=True)), at_held)
                seconds += report.seconds
            yield None
        self.seconds_a_point[view.variable, *sides] = seconds / sweep.points
        yield piece.result()

    def pictures(self, view: View, finest_only: bool) -> Iterator[xr.Dataset | None]:
        key = view.variable, *(side.name for side in view.sides)
        cases = math.prod(len(self.sweep.axes[name]) for name in view.worst_over)

        def affordable(seconds: float) -> float:
            points = seconds / self.seconds_a_point.get(key, math.inf) / cases
            return float(points ** (1 / len(view.sides)))

        count, shape = min(max(affordable(_FIRST_SECONDS), _COARSEST), _FINEST / _REFINEMENT), None
        while True:
            pairs = zip(view.sides, view.window, strict=True)
            sides = {side.name: self._values(side, window, int(count)) for side, window in pairs}
            if shape == (shape := tuple(map(len, sides.values()))):
                break
            for picture in self._compute(view, sides):
                yield picture
            finer = min(count * _REFINEMENT, _FINEST, affordable(_LAST_SECONDS * cores()))
            count = finer if finer >= min(count * _LEAST_REFINEMENT, _FINEST) else count
        assert picture is not None
        yield from self._with_traced(view, picture, lambda: self.sweep)

    def _along(self, view: View, axes: list[str], point: Mapping[str, float]) -> xr.Dataset:
        sides = {side.name: np.array([point[side.name]]) for side in view.sides}
        *_, line = self._compute(view, sides | {axis: self.sweep.axes[axis] for axis in axes})
        assert line is not None
        return line.squeeze(list(sides))

    def _maps(self) -> xr.Dataset | None:
        analyses = {key: analysis.only("sigma") for key, analysis in self.sweep.analyses.items()}
        sweep = replace(self.sweep, analyses=analyses)
        tiling = plan.tile_sweep(sweep)
        is_quick = len(tiling) * plan.rough_seconds(sweep, tiling) < _TUNING_SECONDS
        if self.whole is None and is_quick and sweep.points <= _MOST_TUNED:
            store = runner.run_in_memory(sweep, Options(workers=1, backend="cpu"))[0]
            self.whole = xr.open_zarr(store, chunks=None).load()
        return self.whole

    def examine(self, at: Mapping[str, float]) -> Examined:
        return examine(self.sweep, at)
