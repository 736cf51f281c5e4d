"""`ilcsweep doctor --full`: every kernel checked on the GPU, and the main jobs timed there."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from ilckernels.cuda import device
from ilcsweep._common.errors import RunError, SweepError, counted
from ilcsweep._common.host import cores, hardware
from ilcsweep._tasks.doctor import gpu, sweeps
from ilcsweep._tasks.doctor.sweeps import machine, paper

#: The values along each axis of a sweep that is checked.
SIDE = 16
#: The gains of a sweep that is timed.
GAINS = 128
#: A step is begun only if so many times the longest of its kind so far is left of the limit.
_ROOM = 1.5
_HEAD = "{:<30}{:>11}{:>9}{:>11}{:>9}{:>9}{:>8}  {}"
Row = dict[str, Any]


def _timings() -> tuple[dict[str, gpu.Job], dict[str, gpu.Job]]:
    """Return the jobs of the paper's loop, and those of the machine."""
    from ilcsweep._tasks.doctor import plain  # which imports CuPy

    sampled = {"exact": False, "theta": sweeps.THETA}
    simulated, alone = {"seeds": ["ones"], "iterations": sweeps.TRIALS}, {"radius": False}
    moved = {"reference": "smooth(2 * t)", "iterations": 20}
    return {
        "200 trials": gpu.Job(partial(paper, GAINS, simulate=simulated), "log_final", plain.trials),
        "sigma": gpu.Job(partial(paper, GAINS, eigen=alone), "sigma", plain.sigma),
        "peaks over A, B, v, theta": gpu.Job(
            partial(paper, GAINS, weights=SIDE, zdomain=sampled), "z_peak", plain.peaks
        ),
        "sigma by eigvalsh": gpu.Job(
            partial(paper, GAINS, eigen=alone | {"method": "dense"}), "sigma"
        ),
    }, {
        "40 states: sigma": gpu.Job(partial(machine, GAINS, eigen=alone), "sigma"),
        "40 states: tracking": gpu.Job(partial(machine, GAINS, tracking=moved), "error_final"),
    }


def _steps(rate: float) -> Iterator[tuple[str, str, Callable[[], Row]]]:
    """Yield each step's kind, name and work, with the most important first."""
    checks = sweeps.of_the_paper(SIDE), sweeps.of_the_machine(SIDE)
    for to_check, to_time in zip(checks, _timings(), strict=True):
        for name, tables in to_check.items():
            yield "check", name, partial(gpu.check, tables)
        for name, job in to_time.items():
            yield "time", name, partial(gpu.time_beside_peers, job, rate)


def _line(row: Row) -> str:
    label = f"{row['kind']} {row['name']}"
    if "failure" in row or "skipped" in row:
        return f"{label:<38}" + (
            f"FAILED: {row['failure']}" if "failure" in row else row["skipped"]
        )
    if row["kind"] == "check":
        kernels = ", ".join(row["kernels"])
        return _HEAD.format(f"{label:<38}", f"{row['points']:,}", *[""] * 5, f"agree: {kernels}")
    ours, peers = row["gpu_seconds_a_point"], ("cores_seconds_a_point", "cupy_seconds_a_point")
    return _HEAD.format(
        f"{label:<38}",
        f"{row['points']:,}",
        f"{row['median_threads']:,}",
        f"{ours * 1e6:.3g}",
        *(f"{row[peer] / ours:.3g}x" if row[peer] else "" for peer in peers),
        f"{row['share_on_device']:.0%}",
        ", ".join(f"{name} {share:.1%}" for name, share in row["share_of_rate"].items()),
    )


def examine(limit: float, say: Callable[[str], None]) -> dict[str, Any]:
    """Go through the steps for up to about `limit` seconds, saying each result as it comes.

    A step that fails is reported, and the others go on, so that one visit to a card shows all.
    """
    if reason := device.obstacle():
        raise SweepError(f"doctor --full is for a GPU, but {reason}.")
    deadline, rate = time.monotonic() + limit, gpu.float64_rate()
    say(f"{hardware('cuda')}: {rate / 1e12:.3g} x 10^12 operations a second in float64")
    titles = "points", "threads", "µs a point", "/ cores", "/ CuPy", "on GPU"
    say(_HEAD.format(" " * 38, *titles, "kernels, and their shares of that rate"))
    rows, longest = list[Row](), {"check": 0.0, "time": 0.0}
    for kind, name, work in _steps(rate):
        row, started = {"kind": kind, "name": name}, time.monotonic()
        if started + _ROOM * longest[kind] > deadline:
            row["skipped"] = "not run, for lack of time"
        else:
            try:
                row |= work()
            except Exception as error:  # CuPy has a dozen kinds, with no common base
                row["failure"] = str(error) if isinstance(error, RunError) else repr(error)
            longest[kind] = max(longest[kind], time.monotonic() - started)
        rows.append(row)
        say(_line(row))
    failed, skipped = (sum(key in row for row in rows) for key in ("failure", "skipped"))
    if skipped:
        say(
            f"{counted(skipped, 'step')} did not fit in {limit:g} s. Raise --limit to run them all."
        )
    elif not failed:
        say("Every kernel agrees with the CPU.")
    return {
        "gpu": hardware("cuda"),
        "cpu": hardware("cpu"),
        "cores": cores(),
        "operations_a_second": rate,
        "steps": rows,
        "failed": failed,
        "skipped": skipped,
    }
