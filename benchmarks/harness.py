"""Running the real command, on chosen cores, and measuring it. Linux only."""

from __future__ import annotations

import contextlib
import itertools
import math
import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from ilcsweep import SweepWarning
from ilcsweep._input.document import write_document

CORES = sorted(os.sched_getaffinity(0))
LIFTS = {0: 1, 1: 1 / 3, 2: 1 / 3, 3: 1 / 3}


class Usage(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_bytes: int  # of all its processes together


def span(start: float, stop: float, num: int) -> dict[str, float]:
    return {"start": start, "stop": stop, "num": num}


def noncausal(gains: int, poles: int, samples: int = 100, **analyses: Any) -> dict[str, Any]:
    """The paper's noncausal loop."""
    return {
        "axes": {"A": span(0.004, 2, gains), "B": span(-0.99, 0.99, poles)},
        "plant": {"gain": "A", "num": [1, 0], "den": [1, "-B"]},
        "learning": {"taps": LIFTS},
        "trial": {"samples": samples},
        **analyses,
    }


@contextlib.contextmanager
def folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as name:
        yield Path(name)


def best_of(*calls: Callable[[], Any], rounds: int = 2) -> list[tuple[float, Any]]:
    """Time some calls in turn, after a round that compiles. Gives each one's seconds and result."""
    results, seconds = [call() for call in calls], [math.inf] * len(calls)
    for _, (k, call) in itertools.product(range(rounds), enumerate(calls)):
        started = time.perf_counter()
        results[k] = call()
        seconds[k] = min(seconds[k], time.perf_counter() - started)
    return list(zip(seconds, results, strict=True))


def run_parts(*parts: Callable[[], None]) -> None:
    """Run, on one core, the parts of a benchmark that the command line names, or else all."""
    os.sched_setaffinity(0, CORES[-1:])
    warnings.simplefilter("ignore", SweepWarning)
    for part in parts:
        if any(word in part.__name__ for word in sys.argv[1:] or [""]):
            print(f"\n{part.__doc__}", flush=True)
            part()


def _children_cpu() -> float:
    times = os.times()
    return times.children_user + times.children_system


def import_seconds() -> float:
    """Return the CPU time of importing the main libraries, a unit that carries between machines.

    Zarr would import CuPy too wherever it is installed, which is left out.
    """
    code = "import sys; sys.modules['cupy'] = None; import numba, xarray, zarr, scipy.linalg"
    times = [_children_cpu()]
    for _ in range(3):
        subprocess.run(["taskset", "-c", str(CORES[-1]), sys.executable, "-c", code], check=True)
        times.append(_children_cpu())
    return min(after - before for before, after in itertools.pairwise(times))


def command(*args: Any, cores: Sequence[int] = CORES, memory: bool = False, **env: str) -> Usage:
    """The whole process, from start to exit. Watching its `memory` takes a little time."""
    with tempfile.TemporaryFile() as log:
        started, cpu_before, peak = time.perf_counter(), _children_cpu(), 0
        process = subprocess.Popen(
            [
                "taskset",
                "-c",
                ",".join(map(str, cores)),
                sys.executable,
                "-m",
                "ilcsweep",
                *map(str, args),
            ],
            stdout=subprocess.DEVNULL,
            stderr=log,
            env=os.environ | env,
        )
        while memory and process.poll() is None:
            with contextlib.suppress(psutil.Error):
                parent = psutil.Process(process.pid)
                family = [parent, *parent.children(recursive=True)]
                peak = max(peak, sum(one.memory_info().rss for one in family))
            time.sleep(0.02)
        failed = process.wait()
        seconds = time.perf_counter() - started
        log.seek(0)
        if failed:
            raise RuntimeError(log.read().decode())
    return Usage(seconds, _children_cpu() - cpu_before, peak)


def run(sweep: Mapping[str, Any], store: Path, workers: int = 1, **options: Any) -> Usage:
    """`ilcsweep run` into a new store, held to as many cores as it has workers."""
    shutil.rmtree(store, ignore_errors=True)
    path = store.with_suffix(".toml")
    path.write_text(write_document(sweep))
    flags = ("--workers", workers, "--backend", "cpu")
    return command("run", path, "-o", store, *flags, cores=CORES[-workers:], **options)
