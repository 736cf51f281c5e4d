"""`ilcsweep bench`: timing the methods, and writing their store, their table and their picture."""

from __future__ import annotations

from pathlib import Path

from matplotlib.figure import Figure

from ilcsweep._common.host import hardware
from ilcsweep._engine.backends import resolve
from ilcsweep._engine.worker import one_thread
from ilcsweep._input.sweep import Sweep
from ilcsweep._presentation.plots import saving
from ilcsweep._presentation.plots.bench_figure import draw_timings
from ilcsweep._presentation.reports.timings import in_words
from ilcsweep._store.location import Location
from ilcsweep._tasks.bench import store
from ilcsweep._tasks.bench.measure import ALWAYS_ON_CPU, measure
from ilcsweep._tasks.selection import output_file
from ilcsweep._version import __version__


def _paths(output: str) -> tuple[str, Path]:
    """Return the store's path and the picture's. `output` is one, and the other lies beside it."""
    if output.lower().endswith(saving.PICTURES):
        return str(Path(output).with_suffix(".zarr")), Path(output)
    name = output if Location.of(output).is_local else output.rstrip("/").rpartition("/")[2]
    return output, Path(name).with_suffix(".png")


def bench(
    output: str, max_samples: int, limit: float, repeats: int, choice: str,
    sweep: Sweep | None = None,
) -> list[str]:  # fmt: skip
    (path, picture), backend = _paths(output), resolve(choice)
    store.require_free(location := Location.of(path))
    with output_file(picture, saving.PICTURES) as draft, one_thread():
        timings = measure(sweep, max_samples, limit, repeats, backend)
        timings.attrs = {
            store.MARK: __version__,
            "loop": Path(sweep.name).name if sweep else "the paper's loop",
            **({"sweep": sweep.text} if sweep else {}),
            "backend": backend,
            "repeats": repeats,
            "hardware": hardware(backend) + f"; {ALWAYS_ON_CPU} on the CPU" * (backend == "cuda"),
        }
        store.save(timings, location)
        figure = Figure(figsize=(6.6, 4.8), layout="constrained")
        saving.save(draw_timings(figure.subplots(), timings).figure, draft)
    return [*in_words(timings), f"wrote {path} and {picture}"]
