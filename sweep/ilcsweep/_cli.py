"""The command line. Each command imports what it needs when it runs, so that --help is quick."""

from __future__ import annotations

import contextlib
import json
import math
import os
import signal
import socket
import sys
import threading
import time
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NoReturn

import click

from ilckernels import clock
from ilcsweep._common.errors import (
    RunError,
    SweepError,
    SweepWarning,
    Unreachable,
    first_few,
    in_seconds,
    shown,
)
from ilcsweep._common.process import shun, take_over
from ilcsweep._engine.queues import KINDS, Queue
from ilcsweep._store.outages import is_outage
from ilcsweep._version import __version__

_SCHEDULER_STARTS = 30.0  # seconds, within which its file is there
_HANDLER_RUNS = 1.0  # seconds after a signal, unless the main thread is in a kernel
_backend = click.option(
    "--backend", type=click.Choice(["auto", "cpu", "cuda"]), default="auto", show_default=True,
    help="auto: a GPU where one works, and otherwise the CPU.",
)  # fmt: skip
_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
_at = click.option("--at", multiple=True, metavar="NAME=VALUE", help="Fix an axis. Repeatable.")
_BESIDES = 'Besides the axes declared uncertain, which "none" leaves out. Repeatable.'


def _output(what: str, required: bool = True) -> Any:
    return click.option("-o", "--output", required=required, metavar="PATH", help=what)


class _Stopped(SystemExit):
    """Ctrl-C or SIGTERM. Click would turn a KeyboardInterrupt into exit 1, and asyncio would
    swallow any other exception."""

    advice = ""


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="ilcsweep")
def cli() -> None:
    """Map where an iterative learning controller converges.

    \b
    To begin:  ilcsweep init sweep.toml
               ilcsweep run sweep.toml -o map.zarr
               ilcsweep plot map.zarr -o map.png
    """
    if click.get_current_context().invoked_subcommand in ("boundary", "plot", "tune"):
        shun("dask.array")


@cli.command()
@click.argument("path", default="sweep.toml")
@click.option("--machine", is_flag=True, help="A stage under PID, in place of the paper's loop.")
def init(path: str, machine: bool) -> None:
    """Write a starter sweep file to PATH, or with - to standard output."""
    text = Path(__file__).with_name("stage.toml" if machine else "starter.toml").read_text("utf-8")
    if path == "-":
        click.echo(text, nl=False)
        return
    try:
        with open(path, "x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise SweepError(f"{path} was not written: {error.strerror}. Give another name.") from None
    click.echo(f"wrote {path}; next: ilcsweep run {path} -o map.zarr")


@cli.command()
@click.argument("sweep_file")
@_output("The store: a folder or an fsspec URL.", required=False)
@click.option("--workers", type=click.IntRange(1), help="Cores to use here.  [default: all]")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
@click.option("--scheduler-file", metavar="PATH", help="Likewise, by the file that it wrote.")
@click.option("--queue", type=click.Choice(KINDS), help="Start workers there, by dask-jobqueue.")
@click.option("--jobs", type=click.IntRange(1), help="The most jobs in the queue.  [default: 1]")
@click.option("--max-wait", type=click.FloatRange(0, min_open=True), metavar="SECONDS",
              help="Give up after so long with no workers.  [default: never]")  # fmt: skip
@_backend
@click.option("--overwrite", is_flag=True, help="Replace the store instead of resuming it.")
@click.option("--reuse", multiple=True, metavar="STORE",
              help="Copy what an earlier store has of the same loop. Repeatable.")  # fmt: skip
@click.option("--dry-run", is_flag=True, help="Say what would be done, and write no store.")
@click.option("--draw", metavar="PATH", help="Draw what was understood of each record, as a .png.")
def run(
    sweep_file: str, output: str | None, workers: int | None, scheduler: str | None,
    scheduler_file: str | None, queue: str | None, jobs: int | None, max_wait: float | None,
    backend: str, overwrite: bool, reuse: tuple[str, ...], dry_run: bool, draw: str | None,
) -> None:  # fmt: skip
    """Compute a sweep's maps. Run it again to resume."""
    if output is None and not dry_run:
        raise click.UsageError("Missing option '-o' / '--output'.")
    if sum(option is not None for option in (scheduler, scheduler_file, queue)) > 1:
        raise click.UsageError("Give only one of --scheduler, --scheduler-file and --queue.")
    if jobs and not queue:
        raise click.UsageError("--jobs goes with --queue.")
    started = time.perf_counter()
    from ilcsweep._engine import clusters, runner
    from ilcsweep._engine.setup import Options
    from ilcsweep._input.sweep import load_and_warn
    from ilcsweep._presentation.reports import forecast, summary
    from ilcsweep._store.location import Location

    sweep = load_and_warn(sweep_file).requiring_analyses()
    location = None if output is None else Location.of(output)
    if draw is not None:
        from ilcsweep._presentation.plots.record_figure import save_records

        save_records(sweep.notes.sketches, draw)
        click.echo(f"wrote {draw}")
    if scheduler_file is not None:
        scheduler = clusters.address_in(scheduler_file, max_wait or _SCHEDULER_STARTS)
    jobs_in = Queue(queue, jobs or 1) if queue else None
    with clusters.connect(scheduler) if scheduler else contextlib.nullcontext() as client:
        earlier_stores = tuple(map(Location.of, reuse))
        options = Options(
            client, workers, backend, overwrite, True, max_wait, jobs_in, earlier_stores
        )
        if dry_run or location is None:
            _print([*sweep.notes.facts, *forecast.forecast(sweep, location, options)])
            return
        _Stopped.advice = f" {runner.resuming(options)}"
        computed = runner.run_to_store(sweep, location, options)
    kept = sweep.points - computed
    earlier = f" ({kept:,} were in the store already)" if kept else ""
    elapsed = in_seconds(time.perf_counter() - started)
    facts = summary.describe(location)
    _print([*summary.results(facts), *sweep.notes.facts])
    _print([f"{sweep.points:,} points in {elapsed}{earlier}", *summary.timing(facts)])
    _print([f"store: {output}", summary.next_step(facts, output or "", sweep)])


@cli.command()
@click.argument("sweep_file")
@_output("A sweep file, with the fitted model in place of the record.", required=False)
@click.option("--at", multiple=True, metavar="NAME=VALUE", help="Pick one of several records.")
def fit(sweep_file: str, output: str | None, at: tuple[str, ...]) -> None:
    """Fit a sweep's records, and describe the models."""
    from ilcsweep._input.sweep import load_and_warn
    from ilcsweep._tasks.fit import fitted_in, write_fitted

    sweep = load_and_warn(sweep_file)
    fitted_in(sweep)
    if output is not None:
        write_fitted(sweep, output, _pairs(at))
    _print([*sweep.notes.facts, *([f"wrote {output}"] if output else [])])


@cli.command()
@click.argument("store")
@_json
@click.option("--verify", is_flag=True, help="Read every chunk; mark damage for the next run.")
def info(store: str, as_json: bool, verify: bool) -> None:
    """Describe a store, and compare the methods on it."""
    from ilcsweep._presentation.reports import timings
    from ilcsweep._presentation.reports.summary import describe, report
    from ilcsweep._store.location import Location
    from ilcsweep._tasks.bench.store import timings_in

    if (found := timings_in(store)) is not None:
        return _print([_as_json(timings.as_facts(found))] if as_json else timings.in_words(found))
    facts = describe(Location.of(store), verify)
    _print([_as_json(facts)] if as_json else report(facts))
    if damage := facts.get("damage"):
        raise RunError(
            f"the store is damaged: {first_few(damage, 10)}. "
            "Run the sweep again to recompute what is affected."
        )
    if verify and not as_json:
        click.echo("verified: every finished chunk is whole")
    return None


@cli.command()
@click.argument("store")
@click.argument("variable", required=False)
@_output("A .png, .svg or .pdf file; or an .html page with hover, zoom and sliders.")
@_at
@click.option(
    "--worst-over", multiple=True, metavar="AXIS", help=f"Draw the worst case. {_BESIDES}"
)
@click.option("--mark-best", is_flag=True, help="Mark the setting that tune chooses.")
@click.option("--cmap", metavar="NAME", help="A colour map of Matplotlib's, such as viridis.")
def plot(
    store: str, variable: str | None, output: str, at: tuple[str, ...], worst_over: tuple[str, ...],
    mark_best: bool, cmap: str | None,
) -> None:  # fmt: skip
    """Draw a stored map. The default is the regions, or the nearest thing to them."""
    from ilcsweep._presentation.plots import figures
    from ilcsweep._tasks.selection import open_maps

    request = figures.Request(variable, _pairs(at), worst_over, mark_best, cmap)
    if output.lower().endswith(".html"):
        from ilcsweep._presentation.pages.standalone import save_page

        save_page(open_maps(store), request, output)
    else:
        figures.save_map(open_maps(store, or_timings=True), request, output)
    click.echo(f"wrote {output}")


@cli.command()
@click.argument("sweep_or_store")
@click.option(
    "--port", type=click.IntRange(0, 65535), default=0, help="[default: any that is free]"
)
@click.option("--no-browser", is_flag=True, help="Only print the address.")
def explore(sweep_or_store: str, port: int, no_browser: bool) -> None:
    """Move through a map in the browser. From a sweep file, zooming computes more."""
    from ilcsweep._presentation.pages.server import serve

    serve(sweep_or_store, port, not no_browser, click.echo)


@cli.command()
@click.argument("sweep_file")
@_at
@_json
@_output("Also draw the point, to a .png, .svg or .pdf file.", required=False)
def check(sweep_file: str, at: tuple[str, ...], as_json: bool, output: str | None) -> None:
    """Judge one operating point, on the grid or not."""
    from ilcsweep._input.sweep import load_and_warn
    from ilcsweep._presentation.reports import verdict
    from ilcsweep._tasks.check import examine

    examined = examine(load_and_warn(sweep_file), _pairs(at))
    if output is not None:
        from ilcsweep._presentation.plots.point_figure import save_point

        save_point(examined, output)
    _print([_as_json(examined.facts())] if as_json else verdict.in_words(examined))


@cli.command()
@click.argument("store", metavar="STORE_OR_SWEEP")
@click.argument("more_axes", nargs=-1, metavar="")
@click.option(
    "--worst-over", multiple=True, metavar="AXIS ...", help=f"Take the worst case. {_BESIDES}"
)
@_at
@click.option("--test", type=click.Choice(["sigma", "zdomain"]), help="What makes a setting safe.")
@click.option("--rate", type=float, help="The most that a trial may multiply a norm by, up to 1.")
@click.option("--max-input", type=float, help="The largest learned input that may occur.")
@click.option("--max-drive", type=float, help="The actuator's limit, with the feedback's share.")
@click.option("--max-error", type=float, help="The largest error that the last trial may have.")
@click.option("--within", type=int, metavar="TRIALS", help="The error must settle by then.")
@click.option("--top", type=int, default=5, show_default=True, help="How many settings to list.")
@click.option("--tie", type=float, default=0.1, show_default=True, metavar="SHARE",
              help="Recommend the most margin among errors this near the least.")  # fmt: skip
@_json
def tune(
    store: str, more_axes: tuple[str, ...], worst_over: tuple[str, ...], at: tuple[str, ...],
    as_json: bool, **needs: Any,
) -> None:  # fmt: skip
    """Find the safe setting that leaves the least error; without [tracking], the fastest.

    A store's settings are all compared. Those of a sweep file are searched.
    """
    if not store.lower().endswith(".toml"):
        shun("dask")
    from ilcsweep._presentation.reports import choice
    from ilcsweep._tasks.choose import choose, is_maps
    from ilcsweep._tasks.goal import Requirements
    from ilcsweep._tasks.selection import sweep_file_of

    if more_axes and not worst_over:
        raise click.UsageError(f"Got unexpected extra argument ({more_axes[0]}).")
    demands = worst_over + more_axes, _pairs(at), Requirements(**needs)
    best, fingerprint = choose(store, *demands, progress=True)
    name = sweep_file_of(store) if is_maps(store) else store
    _print([_as_json(best)] if as_json else choice.in_words(best, fingerprint, name))


@cli.command()
@click.argument("sweep_file")
@_output("A .csv or .nc file of the curves, or a .png, .svg or .pdf picture.", required=False)
@click.option("--test", "tests", multiple=True, type=click.Choice(["zdomain", "sigma", "rho"]),
              help="The test to trace. Repeat it to compare them.  [default: tune's]")  # fmt: skip
@_at
@click.option(
    "--worst-over", multiple=True, metavar="AXIS", help=f"Take the worst case. {_BESIDES}"
)
@click.option("--tolerance", type=float, default=1e-6, show_default=True,
              help="As a share of each axis's span.")  # fmt: skip
def boundary(
    sweep_file: str, output: str | None, tests: tuple[str, ...], at: tuple[str, ...],
    worst_over: tuple[str, ...], tolerance: float,
) -> None:  # fmt: skip
    """Trace where a test stops passing, over two axes or along one."""
    from ilcsweep._input.sweep import load_and_warn
    from ilcsweep._presentation import boundaries
    from ilcsweep._presentation.reports.boundaries import in_words
    from ilcsweep._tasks.boundary import trace
    from ilcsweep._tasks.selection import output_file

    file = contextlib.nullcontext() if output is None else output_file(output, boundaries.SUFFIXES)
    with file as draft:
        sweep = load_and_warn(sweep_file)
        traced = trace.boundary(sweep, tests, _pairs(at), worst_over, tolerance, progress=True)
        if draft is not None:
            boundaries.write(traced, draft)
    _print([*in_words(traced), *([f"wrote {output}"] if output else [])])


@cli.command()
@click.argument("sweep_file")
@_at
@_output("A .py, .h or .m file.")
def design(sweep_file: str, at: tuple[str, ...], output: str) -> None:
    """Write one setting's law as a stand-alone update(u, e), in Python, C or MATLAB."""
    from ilcsweep._input.sweep import load_and_warn
    from ilcsweep._presentation.code import law

    law.design(load_and_warn(sweep_file), output, _pairs(at))
    click.echo(f"wrote {output}")


@cli.command()
@click.argument("sweep_file")
@click.argument("log")
@_at
@_json
@_output("Also draw the trials, to a .png, .svg or .pdf file.", required=False)
def replay(
    sweep_file: str, log: str, at: tuple[str, ...], as_json: bool, output: str | None
) -> None:
    """Compare logged trials with the prediction, and name the cause of any difference.

    LOG is a .npz or .mat file with u and e, or a CSV with the columns trial, u and e.
    """
    from ilcsweep._input.sweep import load_and_warn
    from ilcsweep._presentation.reports.replay import in_words
    from ilcsweep._tasks.replay import compare
    from ilcsweep._tasks.selection import output_file

    replayed = compare.replay(load_and_warn(sweep_file), log, _pairs(at))
    if output is not None:
        from ilcsweep._presentation.plots.replay_figure import replay_figure
        from ilcsweep._presentation.plots.saving import PICTURES, save

        with output_file(output, PICTURES) as draft:
            save(replay_figure(replayed), draft)
    _print([_as_json(replayed.facts())] if as_json else in_words(replayed))


@cli.command()
@click.argument("store")
@click.argument("variables", nargs=-1)
@_output("A .csv, .nc or .mat file.")
@_at
@click.option("--gnuplot", is_flag=True, help="Part a CSV's scans by blank lines, for contours.")
def export(
    store: str, variables: tuple[str, ...], output: str, at: tuple[str, ...], gnuplot: bool
) -> None:
    """Write the maps, or the VARIABLES named, as CSV, NetCDF or MATLAB."""
    from ilcsweep._presentation import export as exporting
    from ilcsweep._tasks.selection import open_maps

    exporting.export(open_maps(store, or_timings=True), output, variables, _pairs(at), gnuplot)
    click.echo(f"wrote {output}")


@cli.command()
@click.argument("sweep_file", required=False)
@_output("The store, with a .png beside it; or a .png, .svg or .pdf, with the store beside it.")
@click.option("--max-samples", type=click.IntRange(64, 2**20), default=2**20, show_default=True,
              help="The longest trial.")  # fmt: skip
@click.option("--limit", type=click.FloatRange(0, min_open=True), default=0.25, show_default=True,
              help="Drop a method once a point takes this many seconds.")  # fmt: skip
@click.option("--repeats", type=click.IntRange(2, 100), default=3, show_default=True)
@_backend
def bench(
    sweep_file: str | None, output: str, max_samples: int, limit: float, repeats: int, backend: str
) -> None:
    """Time the z-domain test against the eigenvalue test, over the trial's length N.

    The loop is that of SWEEP_FILE, or else the paper's.
    """
    from ilcsweep._input.sweep import load_and_warn
    from ilcsweep._presentation import bench as report

    sweep = None if sweep_file is None else load_and_warn(sweep_file)
    _print(report.bench(output, max_samples, limit, repeats, backend, sweep))


@cli.command()
@_output("The folder for the figures, the stores and index.html.")
@click.option("--grid", type=click.IntRange(20, 4000), default=200, show_default=True,
              help="Steps along A and along B.")  # fmt: skip
def paper(output: str, grid: int) -> None:
    """Redraw the 22 figures of "Foundations of Iterative Learning Control", and test its claims."""
    from ilcsweep._paper.build import build

    _Stopped.advice = " The finished tiles are kept: run the same command again to resume."
    _print(build(Path(output), grid))


@cli.command()
@click.option("--full", is_flag=True, help="Check every kernel on the GPU, and time the main jobs.")
@click.option("--limit", type=click.FloatRange(0, min_open=True), default=480, show_default=True,
              help="The seconds that --full may take.")  # fmt: skip
@click.option("--json", "as_json", is_flag=True, help="Print what --full finds as JSON.")
def doctor(full: bool, limit: float, as_json: bool) -> None:
    """Print versions and hardware, and check each back end."""
    from ilcsweep._tasks.doctor import full as in_full
    from ilcsweep._tasks.doctor import installation

    if not full:
        if as_json:
            raise SweepError("--json prints what --full finds. Give both.")
        return _print(installation.examine())
    findings = in_full.examine(limit, lambda line: click.echo(line, err=as_json))
    if as_json:
        click.echo(json.dumps(findings, indent=2))
    if findings["failed"]:
        raise RunError("the GPU failed some steps. Use --backend cpu, and please report this.")
    return None


def _print(lines: Iterable[str]) -> None:
    for line in lines:
        click.echo(line)


def _pairs(settings: Iterable[str]) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for setting in settings:
        name, equals, value = (part.strip() for part in setting.partition("="))
        if not equals or name in pairs:
            raise SweepError(f"--at is {shown(setting)}. Give each name once, as in --at v=0.5.")
        pairs[name] = value
    return pairs


def _as_json(value: Any) -> str:
    """Write a value as strict JSON, in which NaN and the infinities become null, "inf" and
    "-inf", and a complex number becomes its two parts."""

    def strict(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: strict(entry) for key, entry in item.items()}
        if isinstance(item, list):
            return list(map(strict, item))
        if isinstance(item, complex):
            return strict([item.real, item.imag])
        if isinstance(item, float) and not math.isfinite(item):
            return None if math.isnan(item) else str(item)
        return item

    return json.dumps(strict(value), indent=1)


def _stop_on_signals() -> None:
    """Make Ctrl-C and SIGTERM raise _Stopped, so that the command tidies up as it ends.

    Python runs a handler only when the main thread is back from compiled code, which can take
    hours. So another thread hears of the signal too, and ends the process if the handler is late.
    """
    kinds, is_handled = (signal.SIGINT, signal.SIGTERM), threading.Event()
    listener, notifier = socket.socketpair()

    def stop(number: int, frame: object) -> NoReturn:
        is_handled.set()
        for kind in kinds:  # a second one ends the process outright
            signal.signal(kind, signal.SIG_DFL)
        raise _Stopped(number)

    def watch() -> None:
        while (number := listener.recv(1)[0]) not in kinds:
            pass
        if not is_handled.wait(_HANDLER_RUNS):
            _leave_stopped(number)

    notifier.setblocking(False)
    signal.set_wakeup_fd(notifier.detach())
    for kind in kinds:
        signal.signal(kind, stop)
    threading.Thread(target=watch, daemon=True).start()


def _leave_stopped(signal_number: int) -> NoReturn:
    _leave(128 + signal_number, f"\nstopped.{_Stopped.advice}")


def _leave(code: int, message: str) -> NoReturn:
    """End the process at once, without waiting for kernels on other threads or for Python's
    tidying.
    """
    with contextlib.suppress(OSError):
        sys.stdout.flush()
        if message:
            print(message, file=sys.stderr)
        sys.stderr.flush()
    os._exit(code)


def main() -> None:
    def show(message: Warning | str, *place: Any, **more: Any) -> None:
        print(f"warning: {message}", file=sys.stderr)

    warnings.showwarning = show
    warnings.simplefilter("always", SweepWarning)
    take_over()
    _stop_on_signals()
    try:
        with clock.telling(lambda line: click.echo(line, err=True)):
            cli()
    except _Stopped as stop:
        _leave_stopped(stop.args[0])
    except SystemExit as end:
        _leave(int(end.code or 0), "")
    except Unreachable as error:
        _leave(3, f"error: {error}")
    except SweepError as error:
        _leave(2, f"error: {error}")
    except (RunError, OSError) as error:
        _leave(3 if is_outage(error) else 1, f"error: {error}")
    except MemoryError:
        _leave(1, "error: out of memory. Use fewer --workers, or a smaller problem.")
    except Exception as error:
        if not is_outage(error):
            raise
        _leave(3, f"error: the store does not answer: {error}")
