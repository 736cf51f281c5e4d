"""The tracked trials, repeated with other rounding wherever rounding may have decided them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ilckernels.accuracy import AccuracyFlags
from ilckernels.arrays import Array
from ilckernels.backends import Backend
from ilckernels.loops import Loops
from ilckernels.stages.fft import has_long_taps
from ilckernels.tracing.arguments import PointData, taken
from ilckernels.tracking import noise, on_span, trials
from ilckernels.tracking.trials import Task, Tracked

#: Rounding may matter once the error has risen by this factor and come back.
_RISEN = 1e3
#: It may also matter once the error has fallen by this factor and risen again.
_FALLEN = 1e-8
#: A change of direction counts only if it is by this factor.
_TURNED = 10.0
_SECOND_SCALE = 1.37  # of e0, u[0] and the limit, which makes every operation round differently
#: Two runs' last errors must agree to this share for their digits to be trusted.
_SAME = 1e-6
#: They must agree to this share for the verdict to be trusted.
_ALIKE = 1e-2
#: Differences below this share of the first error do not count.
_FLOOR = 1e-12
#: The numbers of updates for which a law on a span is run in its coordinates. For fewer, a product
#: on each trial costs less than their set-up; for more, they would take too much memory.
_WORTH_A_SPAN = range(40, 100_001)


def _scaled(table: PointData | None) -> Any:
    return table and PointData(table.values * _SECOND_SCALE, table.index)


def run(loops: Loops, task: Task, history: bool, backend: Backend) -> tuple[Tracked, AccuracyFlags]:
    """Run the trials, and return their results and accuracy flags.

    The verdict is the error that is left, to 1%.
    """

    is_on_span = loops.on_span and task.limit is None and task.updates in _WORTH_A_SPAN

    def track(loops: Loops, task: Task, fft: bool) -> Tracked:
        if not is_on_span:
            return trials.track(loops, task, history, backend, fft)
        backend.used.add("cpu")
        return on_span.track(loops, task, history)

    def again(points: Array, task: Task) -> Tracked:
        return track(loops.take(points), taken(task, points), fft=False)

    fft = has_long_taps(loops.iteration) and not is_on_span
    tracked = track(loops, task, fft)
    # An FFT spreads its rounding errors to the early samples, from where they grow the most.
    risen = ~(tracked.largest <= _RISEN * tracked.start)
    if fft and risen.any():
        tracked.update(np.flatnonzero(risen), again(np.flatnonzero(risen), task))
    came_back = risen & (tracked.final * _TURNED < tracked.largest)
    rose_again = (tracked.least < _FALLEN * tracked.start) & (
        tracked.final > _TURNED * tracked.least
    )
    points, accuracy = (
        np.flatnonzero(came_back | rose_again),
        AccuracyFlags.of_loss(loops.rounding.loss),
    )
    if len(points):
        sizes = "first_error", "first_input", "limit"
        other = replace(task, **{name: _scaled(getattr(task, name)) for name in sizes})
        final, floor = again(points, other).final / _SECOND_SCALE, _FLOOR * tracked.start[points]
        for flags, share in zip(accuracy, (_SAME, _ALIKE), strict=True):
            flags[points] |= ~np.isclose(final, tracked.final[points], share, floor)
    return tracked, accuracy


def noise_gain(loops: Loops, task: Task, backend: Backend) -> Array:
    """Return each loop's noise gain, to within 10% and on a span exactly."""
    if not loops.on_span:
        return noise.noise_gain(loops, task, backend)
    backend.used.add("cpu")
    return on_span.noise_gain(loops, task)
