"""Analyses that show the signals themselves at a single point, and are never stored."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ilckernels.backends import Backend
from ilckernels.simulate.analysis import Trials, errors
from ilckernels.tracking.trials import last_signals
from ilcsweep._problem.analyses.base import Analysis, Outcome
from ilcsweep._problem.analyses.simulate import Simulate, seed_samples
from ilcsweep._problem.analyses.tracking import Tracking
from ilcsweep._problem.operators import Operators
from ilcsweep._problem.variables import Variable


class TrackedSignals(Analysis):
    """The signals that [tracking] gives, then the first error, the last error and the last input.

    Each is (samples, channels), without the padding.
    """

    def __init__(self, tracking: Tracking) -> None:
        self.tracking = tracking
        names = *tracking.signals, "first_error", "last_error", "last_input"
        self.variables = {name: Variable(name, ("sample", "channel"), None) for name in names}

    def compute(self, operators: Operators, outcome: Outcome) -> None:
        ((unit_loops, batch),) = operators.batches
        task, samples = self.tracking.task(operators, unit_loops), len(batch.loops.trial)
        signals = {
            name: signal.at(operators.distinct(signal.names)[0], samples)[0]
            for name, signal in self.tracking.signals.items()
        }
        signals["first_error"] = last_signals(batch.loops, replace(task, updates=0))[0]
        signals["last_error"], signals["last_input"] = last_signals(batch.loops, task)
        for name, signal in signals.items():
            outcome.put(name, unit_loops, signal[None])


class IteratedSignals(Analysis):
    """The sum of squares on every trial of [simulate], and the signal itself from the first seed.

    The signal is given for at most `most_trials`, over its largest sample on each. Of every
    `stride` samples, only the largest is kept.
    """

    def __init__(self, simulate: Simulate, most_trials: int, stride: int) -> None:
        self.simulate, self.stride = simulate, stride
        self.trials = min(simulate.iterations, most_trials)
        self.variables = {
            "log_history": Simulate.VARIABLES["log_history"],
            "signal": Variable("the iterated signal", ("trial", "sample")),
        }

    def compute(self, operators: Operators, outcome: Outcome) -> None:
        ((unit_loops, batch),) = operators.batches
        loop, rows = batch.loops, []
        seeds = [seed_samples(seed, operators, unit_loops, loop) for seed in self.simulate.seeds]
        trials = Trials(loop, self.simulate.iterations, True, Backend())
        outcome.put(
            "log_history", unit_loops, np.stack([trials.run(x)[0].history for x in seeds], 1)
        )
        width = self.stride * loop.channels
        for x in errors(loop, seeds[0], self.trials):
            in_trial = x.reshape(loop.samples, -1)[loop.trial].ravel()
            bins = np.pad(in_trial, (0, -len(in_trial) % width)).reshape(-1, width)
            rows.append(bins[np.arange(len(bins)), np.abs(bins).argmax(axis=1)].real)
        outcome.put("signal", unit_loops, np.array([rows]))
