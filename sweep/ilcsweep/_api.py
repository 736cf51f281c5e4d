"""The public functions. Their examples use the `sweep` of the first one."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray
from xarray import Dataset

from ilcsweep._common.errors import SweepError
from ilcsweep._engine import backends, runner
from ilcsweep._engine.setup import Options
from ilcsweep._input.sweep import LoadedSweep, SweepSource, load_and_warn
from ilcsweep._presentation import export as exporting
from ilcsweep._presentation.code import law
from ilcsweep._presentation.reports import choice, summary, timings
from ilcsweep._presentation.reports.answer import Answer
from ilcsweep._presentation.reports.headline import headline
from ilcsweep._problem.variables import described
from ilcsweep._store import lifecycle
from ilcsweep._store.location import Location
from ilcsweep._store.reading import open_dataset
from ilcsweep._tasks.bench.store import timings_in
from ilcsweep._tasks.boundary import trace
from ilcsweep._tasks.check import examine
from ilcsweep._tasks.choose import choose
from ilcsweep._tasks.goal import Requirements
from ilcsweep._tasks.narrow import operators_at
from ilcsweep._tasks.points import evaluate_points
from ilcsweep._tasks.selection import open_maps
from ilcsweep._tasks.signals import as_dataset

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ilcsweep._problem.linear_operators import LoopOperators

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
    analyses: Mapping[str, Callable[[LoopOperators], Any]] | None = None,
    reuse: Sequence[StorePath] | StorePath = (),
) -> Dataset:
    """Compute a sweep's maps.

    Parameters
    ----------
    sweep
        The path of a sweep file, a dict with the same tables, or what `load` returns. In a dict,
        arrays may stand for lists and data files, and a plant may be a python-control or
        scipy.signal system.
    store
        A folder or an fsspec URL, which is resumed. With none, the maps are kept in memory.
    client
        A `dask.distributed.Client`. With none, this machine computes.
    workers
        How many of this machine's cores to use; by default all.
    backend
        "auto", "cpu" or "cuda".
    overwrite
        Replace the store's maps, and do not resume them.
    progress
        Report on standard error.
    max_wait
        The most seconds for which a cluster may have no workers.
    analyses
        Functions of your own, by name. Each is given what `operators` returns, at every point. It
        returns a number, which is stored under that name, or a dict of numbers, each under its key.
    reuse
        Earlier stores of the same loop. Whatever they hold is copied, and not computed again.

    Returns
    -------
    xarray.Dataset
        A variable for each map, over the axes. docs/store.md defines them.
        [zdomain]: `z_peak`, `z_monotonic`, `gcls`, `gain_margin` (of the learning gain), and on
        request `z_response` and `parseval_ratio`.
        [eigen]: `sigma` (the square of the norm of F), `rho`, `region`.
        [simulate]: `log_first`, `log_final`, `log_max`, `start`, `stop`, `residual`, `log_history`,
        `log_worst`.
        [tracking]: `error_start`, `error_final`, `error_max`, `error_expected`, `error_by_output`,
        `error_history`, `noise_gain`, `input_peak`, `drive_peak`, `error_peak`, `settled_at`.
        Always `status` and `verdict_doubt`, which are 0 where all is well.

    Raises
    ------
    SweepError
        For a mistake in the input.
    RunError
        If some tiles failed, or one of `analyses` raised. The others are kept.

    Examples
    --------
    >>> sweep = {
    ...     "axes": {"g": [0.25, 0.5, 3]},
    ...     "plant": {"num": [1], "den": [1, -0.2]},
    ...     "learning": {"gain": "g"},
    ...     "trial": {"samples": 20},
    ...     "eigen": {},
    ... }
    >>> ilcsweep.run(sweep).region.values.tolist()
    [2, 2, 0]
    """
    backends.require_known(backend)
    earlier: Any = reuse if isinstance(reuse, list | tuple) else [] if reuse is None else [reuse]
    if not all(isinstance(path, str | os.PathLike) for path in earlier):
        raise SweepError("reuse needs the paths of stores, in a list, and not datasets.")
    checked, stores = load_and_warn(sweep, analyses), tuple(map(Location.of, earlier))
    options = Options(client, workers, backend, overwrite, progress, max_wait, reuse=stores)
    if store is None:
        memory, totals = runner.run_in_memory(checked, options)
        maps = xarray.open_zarr(memory, chunks=None).load()
        return maps.assign_attrs(lifecycle.provenance(totals))
    runner.run_to_store(checked, Location.of(store), options)
    return open_dataset(Location.of(store))


def load(sweep: SweepSource) -> LoadedSweep:
    """Check a sweep and read its files once, for many calls.

    Parameters
    ----------
    sweep
        As for `run`. It needs no table of an analysis.

    Returns
    -------
    object
        What every function takes in place of a path or a dict. Later changes to the sweep or to its
        files do not reach it.

    Examples
    --------
    >>> ilcsweep.load(sweep)
    <sweep, loaded, over g (3)>
    """
    return LoadedSweep(load_and_warn(sweep))


def evaluate(
    sweep: SweepSource, points: Any, client: Any = None, *, backend: str = "auto"
) -> Dataset:
    """Run a sweep's analyses at a list of points, on its grid or not.

    Parameters
    ----------
    sweep
        As for `run`. For many calls, `load` it first.
    points
        A dict or a DataFrame of equally long columns, named as axes or as names of the cases.
    client
        A `dask.distributed.Client`. With none, this machine computes.
    backend
        "auto", "cpu" or "cuda".

    Returns
    -------
    xarray.Dataset
        The variables of `run` along `point`, with the columns as coordinates. Axes that are left
        out keep their own dimensions.

    Examples
    --------
    >>> ilcsweep.evaluate(sweep, {"g": [0.4, 2.5]}).region.values.tolist()
    [2, 0]
    """
    backends.require_known(backend)
    return evaluate_points(load_and_warn(sweep), points, Options(client, backend=backend))


def operators(sweep: SweepSource, at: Mapping[str, Any] | None = None) -> LoopOperators:
    """Give the loop at one point as linear operators, whose products cost O(N).

    The error is `e = e0 - P @ u`, and the next input `Q @ (R @ u + L @ e)`. With a padding of K,
    u has N samples, e has N + K, and `R @ u` and `L @ e` have N + 2K. Several channels are stacked
    sample by sample.

    Parameters
    ----------
    sweep
        As for `run`. It needs no table of an analysis.
    at
        The value of each axis, by name.

    Returns
    -------
    object
        `P`, `L`, `Q`, `R` and `F`: SciPy's `LinearOperator`, with an adjoint `H` and `toarray()`.
        `e0`: the error with no learned input, or None without [tracking].
        `response(theta)`: the whole law's F(z) at z = exp(i theta), if it has one.
        `at`: the point.

    Examples
    --------
    >>> ilcsweep.operators(sweep, {"g": 0.5}).F.toarray()[:2, :2].round(3).tolist()
    [[0.5, 0.0], [-0.1, 0.5]]
    """
    return operators_at(load_and_warn(sweep), at or {})


def info(store: StorePath, *, verify: bool = False) -> dict[str, Any]:
    """Say what a store holds, and how far its run has got.

    Parameters
    ----------
    store
        Its folder or URL.
    verify
        Also read every chunk. The next run computes those that are damaged again.

    Returns
    -------
    dict
        `store`, `format_version`, `versions` and `fingerprint`: where it is, and what made it.
        `axes` (their sizes) and `variables`.
        `points`, `points_done`, `share_done`, `tiles`, `tiles_done`: the progress.
        `counts`: the points that pass or fail each test.
        `status`, `verdict_doubt` and `status_examples`: those that are flagged, by cause.
        `padding_needed`: a padding that cures the boundary effects, or None.
        `seconds` and `ran_on`: each analysis's time and back end.
        `reused`: the points at which each analysis was copied from an earlier store.
        `notes`: what was understood of the plant.
        `damage`: with `verify`, the chunks that are missing or corrupt.

    Examples
    --------
    >>> maps = ilcsweep.run(sweep, "map.zarr")
    >>> ilcsweep.info("map.zarr")["counts"]["sigma_pass"]
    2
    """
    if not isinstance(store, str | os.PathLike):
        raise SweepError("info needs the path of a store, not a dataset.")
    if (found := timings_in(store)) is not None:
        return Answer(timings.as_facts(found), timings.in_words(found))
    facts = summary.describe(Location.of(store), verify)
    return Answer(facts, summary.results(facts) or summary.report(facts))


def plot(
    maps: Dataset | xarray.DataArray | StorePath,
    variable: str | None = None,
    *,
    at: Mapping[str, Any] | None = None,
    ax: Any = None,
    worst_over: Sequence[str] = (),
    mark_best: bool = False,
    cmap: Any = None,
) -> Axes | Any:
    """Draw one variable, with the boundary of monotonic convergence.

    Parameters
    ----------
    maps
        A dataset from `run` or `boundary`, one of its variables, or a store's path. A variable that
        has been computed from those, such as a difference, is drawn without a boundary.
    variable
        By default `region`, or else the first of the error, `sigma` and `z_peak` that is there.
    at
        Values at which to hold some dimensions, by name. Beyond two, the others make panels.
    ax
        Matplotlib axes to draw on, one for each panel.
    worst_over
        Axes over which to take the worst case, besides the uncertain ones.
    mark_best
        Put a star on the setting that `tune` chooses.
    cmap
        A colour map of Matplotlib's, or its name.

    Returns
    -------
    matplotlib.axes.Axes
        Or for panels an array of them.

    Examples
    --------
    >>> ilcsweep.plot(ilcsweep.run(sweep), "sigma").get_xlabel()
    'g'
    """
    from ilcsweep._presentation.plots import boundary_figure, figures  # slow to import

    if isinstance(maps, xarray.DataArray):
        variable = variable or str(maps.name or "value")
    if isinstance(maps, Dataset) and trace.MARK in maps.attrs:
        return boundary_figure.draw_boundaries(
            ax or figures.new_figure(layout="constrained").subplots(), maps
        )
    return figures.plot(
        open_maps(_whole(maps), or_timings=True),
        figures.Request(variable, at or {}, _names(worst_over), mark_best, cmap),
        ax,
    )


def check(
    sweep: SweepSource,
    at: Mapping[str, Any] | None = None,
    *,
    signals: bool = False,
    figure: bool = False,
) -> dict[str, Any]:
    """Judge one operating point, on the grid or not.

    Parameters
    ----------
    sweep
        As for `run`.
    at
        The value of each axis, by name.
    signals
        Also give the signals of the tracked trials.
    figure
        Also give the figure that `ilcsweep check -o` saves.

    Returns
    -------
    dict
        Each variable of `run` at that point, with the labels `seed`, `n`, `theta` and `output` of
        any further dimensions; and these.
        `at`: the point.
        `verdict`: "monotonic", "transient", "not convergent", or without rho "not monotonic".
        `limit`: the p, the theta and the peak of the z-domain condition that is nearest to failing,
        or None for a loop with no response in z.
        `wave`: the theta, decay and speed of the least damped wave, or None.
        `padding_needed`: a padding that cures the boundary effects, or None.
        `zeros_left`: the zeros that an inverse law leaves alone, as (real, imaginary).
        `least_gain`: with a schedule, its least share of the gain, and sigma there.
        `coefficients`: with the basis law, those of the last input, for `initial_input`.
        `signals`: a dataset of the reference, the first and the last error, and the last input.
        `figure`: a Matplotlib figure.

    Examples
    --------
    >>> ilcsweep.check(sweep, {"g": 0.8})["verdict"]
    'monotonic'
    """
    point = examine(load_and_warn(sweep), at or {})
    facts = Answer(point.facts(), headline(point))
    if signals:
        facts["signals"] = as_dataset(point)
    if figure:
        from ilcsweep._presentation.plots.point_figure import point_figure

        facts["figure"] = point_figure(point)
    return facts


def tune(
    maps: Dataset | StorePath | SweepSource,
    *,
    worst_over: Sequence[str] = (),
    at: Mapping[str, Any] | None = None,
    test: str | None = None,
    rate: float | None = None,
    max_input: float | None = None,
    max_drive: float | None = None,
    max_error: float | None = None,
    within: int | None = None,
    top: int = 5,
    tie: float = 0.1,
    progress: bool = False,
) -> dict[str, Any]:
    """Choose the safe setting that leaves the least error, in the worst case.

    Without [tracking] it is the one whose error is guaranteed to shrink fastest.

    Parameters
    ----------
    maps
        A dataset from `run`, or a store's path. Or a sweep, as for `run`, whose grid is then
        searched and not computed whole. A search can miss the best setting.
    worst_over
        Axes that cannot be chosen, besides the uncertain ones.
    at
        Values at which to hold some axes, by name.
    test
        What safe means: "sigma" for sigma <= 1, which is the default, or "zdomain".
    rate
        The most that a trial may multiply the norm by, which is the square root of sigma.
    max_input
        The most that the learned input may reach.
    max_drive
        The most that the actuator's command may reach, with the feedback's share.
    max_error
        The most that the last trial's error may reach.
    within
        The trial by which the error must have settled.
    top
        How many of the best settings to list.
    tie
        The share by which an error may exceed the least, for its setting to be recommended.
    progress
        Report on a search on standard error.

    Returns
    -------
    dict
        `parameters`: the setting, or None if there is none.
        `objective` and `measure`: the variables that ranked the settings, and judged their safety.
        `worst_over` and `worst_case`: those axes, and where along them it does worst.
        `contraction`, `monotonic`: its worst rate, and whether that is at most 1.
        `trials_to_tenth`: the trials in which that rate guarantees a tenfold drop of any error.
        `settled_at`: the trial from which the error for this reference stays within its target.
        `error` in its `unit`, and `input_peak` in its `input_unit`; or else any `residual`.
        `drive_peak` in its `drive_unit`, and `error_peak`, if the maps have them.
        `sigma`: if the z-domain test judged it.
        `requirements`, `settings`, `passing`: the demands, and how many settings met each in turn.
        `set_aside`, `z_only`, `padding_needed`: those lost to doubt or to the ends, and the cure.
        `full_gain_only`: there with a schedule, under which the rates hold only at the full gain.
        `on_edge`: the axes on whose end it lies.
        `top`: the best settings, each with its `parameters` and its figures as above.
        `recommended`: likewise, the one with the least sigma of those within `tie` of the best.
        `tried`, `checked`: the settings that a search looked at, and those that it took at every
        uncertain value. `passing` and `set_aside` then count only the latter.

    Examples
    --------
    >>> ilcsweep.tune(ilcsweep.run(sweep))["parameters"]
    {'g': 0.5}
    """
    needs = Requirements(test, rate, max_input, max_drive, max_error, within, top, tie)
    best, fingerprint = choose(_whole(maps), _names(worst_over), at or {}, needs, progress)
    return Answer(best, choice.in_words(best, fingerprint))


def boundary(
    sweep: SweepSource,
    test: str | Sequence[str] | None = None,
    at: Mapping[str, Any] | None = None,
    worst_over: Sequence[str] = (),
    tolerance: float = 1e-6,
) -> Dataset:
    """Trace where a test stops passing, over two axes or along one.

    The sweep's grid finds the crossings, so an island smaller than one of its cells can be missed.
    Axes of whole numbers are not refined.

    Parameters
    ----------
    sweep
        As for `run`. It needs no table of an analysis.
    test
        "zdomain", "sigma" or "rho", or a list of them. By default it is that of `tune`.
    at
        Values at which to hold the other axes, by name.
    worst_over
        Axes over which to take the worst case, besides the uncertain ones.
    tolerance
        How near each point is to the boundary, as a share of each axis's span.

    Returns
    -------
    xarray.Dataset
        Each free axis and the number `curve`, along `point`, in order along each curve. With one
        axis, each curve is the two ends of an interval that passes. The attribute `share` is the
        part of the box that passes, and `area` the same in the axes' units. For a list of tests
        there is also `test`, and the attributes are `share_sigma` and so on.

    Examples
    --------
    >>> ilcsweep.boundary(sweep, "rho").g.values.round(4).tolist()
    [0.25, 2.0]
    """
    return trace.boundary(load_and_warn(sweep), test, at or {}, _names(worst_over), tolerance)


def design(
    sweep: SweepSource, path: StorePath | None = None, *, at: Mapping[str, Any] | None = None
) -> Any:
    """Make the law at one setting, as a stand-alone `update(u, e)`.

    Parameters
    ----------
    sweep
        As for `run`.
    path
        A .py, .h or .m file to write.
    at
        The values of the axes that the law and the filter use, such as `tune`'s parameters.

    Returns
    -------
    function or None
        With no `path`, the function that takes a trial's input and error to the next input. It has
        the attributes `SAMPLES`, `PADDING`, `SHIFT` and `DT`. With a schedule, its third argument
        is the trial's number, from 0.

    Examples
    --------
    >>> update = ilcsweep.design(sweep, at={"g": 0.5})
    >>> float(update([0] * 20, [1] * 20)[0])
    0.5
    """
    if path is None:
        return law.as_function(load_and_warn(sweep), at or {})
    law.design(load_and_warn(sweep), path, at or {})
    return None


def replay(
    sweep: SweepSource, log: Any, at: Mapping[str, Any] | None = None, *, figure: bool = False
) -> dict[str, Any]:
    """Compare logged trials with the prediction, and name the likeliest cause of a difference.

    Parameters
    ----------
    sweep
        As for `run`. Without [tracking], the first error and the noise are taken from the log.
    log
        A .npz, .mat or CSV file, or a dict, with `u` and `e`. Each has a row for each trial, as
        `update(u, e)` takes it.
    at
        The value of each axis, by name.
    figure
        Also give the figure that `ilcsweep replay -o` saves.

    Returns
    -------
    dict
        `at`: the point.
        `measured` and `predicted`: each trial's rms error over the counted samples.
        `noise`: the rms of the part of the error that does not repeat, or None for one trial.
        `findings`: the likeliest first, and none if the log agrees with the prediction. Each is a
        dict with a cause, which docs/commands.md explains.
        `coefficients`: with the basis law, those of the log's last input.
        `figure`: a Matplotlib figure.

    Examples
    --------
    >>> log = {"u": [[0] * 20, [1] * 20], "e": [[1] * 20, [0] * 20]}
    >>> ilcsweep.replay(sweep, log, {"g": 0.5})["findings"][0]["gain_factor"]
    2.0
    """
    from ilcsweep._presentation.reports.replay import in_words  # slow to import
    from ilcsweep._tasks.replay import compare

    replayed = compare.replay(load_and_warn(sweep), log, at or {})
    facts = Answer(replayed.facts(), in_words(replayed))
    if figure:
        from ilcsweep._presentation.plots.replay_figure import replay_figure

        facts["figure"] = replay_figure(replayed)
    return facts


def export(
    maps: Dataset | StorePath,
    path: StorePath,
    variables: Sequence[str] = (),
    *,
    at: Mapping[str, Any] | None = None,
    gnuplot: bool = False,
) -> None:
    """Write the maps for another program.

    Parameters
    ----------
    maps
        A dataset from `run`, or a store's path.
    path
        A .csv, .nc or .mat file.
    variables
        Those to write; by default all. The coordinates and `status` always go with them.
    at
        Values at which to hold some dimensions, by name.
    gnuplot
        In a CSV, put a blank line after each run of the last axis, as gnuplot's contours need.

    Returns
    -------
    None

    Examples
    --------
    >>> ilcsweep.export(ilcsweep.run(sweep), "map.csv", ["sigma"])
    """
    exporting.export(
        open_maps(_whole(maps), or_timings=True), path, _names(variables), at or {}, gnuplot
    )


def _whole(maps: Any) -> Any:
    """Wrap a single variable in a dataset. It has no status, so only its gaps can be marked."""
    if not isinstance(maps, xarray.DataArray):
        return maps
    name = str(maps.name or "value")
    axes = [dim for dim in maps.dims if dim not in described(name).dims]
    sizes = [maps.sizes[axis] for axis in axes]
    variables = {"status": (axes, np.zeros(sizes, np.int8)), name: maps}
    return Dataset(variables, attrs={"axes": axes, "tile": sizes, "variables": list(variables)})


def _names(names: Sequence[str]) -> Sequence[str]:
    return [names] if isinstance(names, str) else names
