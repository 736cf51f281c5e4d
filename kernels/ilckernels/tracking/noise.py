"""The rms error that white measurement noise leaves after n updates, over the noise's own.

    noise_gain^2 = 1 + |T|^2 / rows(C),      T = C P [G, F G, ..., F^(n-1) G],      G = Q L E

with Frobenius's norm; under a schedule, each update has its own F and G. Trials on noise alone give
y = T w, and |y|^2 is |T|^2 on average. But the ends of a trial put much of T in a few directions,
where one such sample says little. So, as in Hutch++, each y also gives a new direction q, whose
share |T^H q|^2 is then found exactly, and later samples count only what lies outside those. Rounds
go on until the estimate's scatter is small.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ilckernels.arrays import Array
from ilckernels.backends import Backend
from ilckernels.loops import Loops
from ilckernels.stages.base import added
from ilckernels.stages.products import prepared
from ilckernels.stages.signals import Signal, Trial, Workspace
from ilckernels.tracing.arguments import Count
from ilckernels.tracing.code import Code, Rows, Whole
from ilckernels.tracing.values import Index, Value, abs2, conj, sqrt, sum_of_squares, where
from ilckernels.tracking.trials import Stages, Task, scheduled

_FEWEST_ROUNDS = 6
_MOST_ROUNDS = 48
_MOST_DIRECTIONS = 16
#: The standard deviation that is allowed in noise_gain^2, of which 20% would be too much.
_SCATTER = 0.025
#: The number of pilot runs that show how long noise is remembered.
_PILOTS = 2
#: The noise of early trials is left out if it adds less than this share in those.
_FORGOTTEN = 3e-5
_DIED_AWAY = 1e-14  # of its first sum of squares, for the input in a pilot run
_USUAL_TRIALS = 10
#: A cubic modulo a prime makes any four of its values independent, which is all that counts here.
_PRIME = 2**31 - 1
_CUBIC = (1_103_515_245, 742_938_285, 1_343_714_438, 950_706_376)


def _white(code: Code, number: Index) -> Value:
    """Return noise of unit variance, which is the same on every run and on both back ends."""
    number = number % _PRIME
    mixed: Whole = _CUBIC[0]
    for coefficient in _CUBIC[1:]:
        mixed = (mixed * number + coefficient) % _PRIME
    return (code.real(mixed) - _PRIME / 2) * (12**0.5 / _PRIME)


class _Trials:
    """The products with T and with its adjoint. `y` holds a signal on the counted samples."""

    def __init__(
        self, space: Workspace, loop: Stages, updates: Whole, schedule: Rows | None
    ) -> None:
        self.schedule = schedule
        self.space, self.code, self.loop, self.updates = space, space.code, loop, updates
        self.u, self.next_u = space.vector(loop.inputs), space.vector(loop.inputs)
        self.y, self.e = space.vector(loop.outputs), space.vector(loop.outputs)

    def _noise(self, draw: Index, size: Value) -> Signal:
        channels = self.loop.outputs

        def read(i: Index) -> list[Value]:
            first = (draw * self.space.samples + i) * channels
            return [size * _white(self.code, first + k) for k in range(channels)]

        return Signal(channels, lambda: read)

    def _rest(self) -> None:
        for vector in (self.u, self.y):
            for i in self.space.entries(vector):
                vector.rows[i] = 0

    def _trial(self, noise: Signal, number: Index) -> Value:
        """Update u from the last trial's y and some noise, and find the next y. Returns |u|^2."""
        space, loop = self.space, self.loop
        error = loop.learnt_from.apply(space, added(space, noise, self.y, -1))
        change = scheduled(loop.learning.apply(space, error), self.schedule, number)
        update = added(space, loop.memory.apply(space, self.u), change, 1)
        space.assign(self.next_u, loop.filter.apply(space, update))
        size = space.assign(self.u, self.next_u)
        space.assign(self.y, loop.plant.apply(space, self.u))
        return size

    def _count(self) -> Value:
        """Put C y in e, and return its sum of squares."""
        counted = self.loop.counted @ self.loop.learnt_from
        return self.space.assign(self.e, counted.apply(self.space, self.y))

    def horizon(self, rows: Value) -> Value:
        """Return the number of trials for which noise is remembered."""
        code = self.code
        if self.schedule is not None:  # how the first noise dies away says nothing of the last
            return code.real(self.updates)
        v = code.variables(horizon=1.0, total=0.0, first=0.0, going=1.0)
        for pilot in code.range(_PILOTS):
            self._rest()
            v.total, v.going = rows, 1.0
            for k in code.repeat(self.updates, _USUAL_TRIALS):
                number, going = code.real(k), v.going > 0.0
                size = self._trial(self._noise(pilot, where(number < 0.5, 1.0, 0.0)), k)
                term, v.first = self._count(), where(number < 0.5, size, v.first)
                matters = going & ~(term <= _FORGOTTEN * v.total) & (number >= v.horizon)
                v.horizon, v.total = where(matters, number + 1.0, v.horizon), v.total + term
                v.going = where(going & (size > _DIED_AWAY * v.first) & (size < np.inf), 1.0, 0.0)
                code.leave_unless(v.going > 0.0)
        return v.horizon

    def sample(self, turn: Index, horizon: Value) -> None:
        """Put T w in e."""
        code = self.code
        self._rest()
        for k in code.repeat(self.updates, _USUAL_TRIALS):
            age = self.updates - 1 - k
            is_remembered = code.real(age) < horizon
            with code.when(is_remembered):
                draw = _PILOTS + age * _MOST_ROUNDS + turn
                self._trial(self._noise(draw, where(is_remembered, 1.0, 0.0)), k)
        self._count()

    def share(self, loop: Stages, horizon: Value) -> Value:
        """Return |T^H e|^2, from a `loop` of adjoints. Spoils e."""
        code, space = self.code, self.space
        self._rest()
        v = code.variables(total=0.0)
        for k in code.repeat(self.updates, _USUAL_TRIALS):
            is_remembered = code.real(k) < horizon
            code.leave_unless(is_remembered)
            back = loop.plant.apply(space, self.e)
            back = added(space, loop.memory.apply(space, self.u), back, -1)
            space.assign(self.next_u, loop.filter.apply(space, back))
            space.assign(self.u, self.next_u)
            to_error = (loop.learnt_from @ loop.learning).apply(space, self.u)
            size = space.assign(self.e, scheduled(to_error, self.schedule, self.updates - 1 - k))
            v.total += where(is_remembered, size, 0.0)
        return v.total


def _take_out(space: Workspace, e: Signal, directions: Iterator[Signal]) -> Value:
    """Remove from e its part along each of some unit vectors. Returns what is left of |e|^2."""
    for direction in directions:
        along = space.code.local([0], space.is_complex)
        for i in space.entries(e):
            along[0] += conj(direction.rows[i]) * e.rows[i]
        for i in space.entries(e):
            e.rows[i] -= direction.rows[i] * along[0]
    v = space.code.variables(left=0.0)
    for i in space.entries(e):
        v.left = sum_of_squares([e.rows[i]], v.left)
    return v.left


def _noise(
    code: Code, out: Rows, trial: Trial, loop: Stages, adjoints: Stages, updates: Whole,
    rows: Whole, schedule: Rows | None,
) -> None:  # fmt: skip
    """Estimate the noise's sum of squares.

    Each round gives an estimate and its variance. The later half of the rounds is averaged.
    """
    space = Workspace(code, trial)
    trials = _Trials(space, loop, updates, schedule)
    directions = space.ring(loop.outputs, _MOST_DIRECTIONS + 1)
    horizon, e = trials.horizon(code.real(rows)), trials.e
    estimates, variances = code.scratch(_MOST_ROUNDS), code.scratch(_MOST_ROUNDS)
    v = code.variables(known=code.real(rows), going=1.0)
    for turn in code.repeat(_MOST_ROUNDS, _FEWEST_ROUNDS):
        going, count = v.going > 0.0, turn.at_most(_MOST_DIRECTIONS)
        trials.sample(turn, where(going, horizon, 0.0))
        remainder = _take_out(space, e, map(directions, code.range(count)))
        # What is left may be only rounding, and then is no new direction.
        scale = where(remainder > _DIED_AWAY * v.known, 1.0 / sqrt(remainder), 0.0)
        for i in space.entries(e):
            e.rows[i] = directions(count).rows[i] = e.rows[i] * scale
        share = trials.share(adjoints, where(going, horizon, 0.0))
        estimates[turn], variances[turn] = v.known + remainder, 2.0 * share * remainder
        v.known += where(code.real(turn) < _MOST_DIRECTIONS, share, 0.0)
        sums = code.variables(count=0.0, estimate=0.0, variance=0.0)
        for k in code.range(turn + 1):
            with code.when(code.real(2 * k) >= code.real(turn)):
                sums.count, sums.estimate = sums.count + 1.0, sums.estimate + estimates[k]
                sums.variance += variances[k]
        out[0] = where(going, sums.estimate / sums.count, out[0])
        is_scattered = sums.variance > abs2(_SCATTER * sums.estimate)
        v.going = where(going & (is_scattered | (code.real(turn + 1) < _FEWEST_ROUNDS)), 1.0, 0.0)
        code.leave_unless(v.going > 0.0)


def noise_gain(loops: Loops, task: Task, backend: Backend) -> Array:
    """Return each loop's noise gain to within 10%, or inf on overflow."""
    rows = (task.counted.stop - task.counted.start) * loops.outputs
    stages, counts = Stages.of(loops, task.counted), (Count(task.updates), Count(rows))
    arguments = prepared(loops.samples, stages, stages.adjoints(), *counts, task.schedule, fft=True)
    (total,) = backend.run(_noise, len(loops), 1, *arguments, wide=True)
    return np.sqrt(np.nan_to_num(total, nan=np.inf, posinf=np.inf) / rows)
