"""The low-pass as scipy.signal.filtfilt applies it, with its defaults.

That extends the signal at each end by its odd reflection, and starts each pass at rest for the
first value that it sees. All that the extensions do is to set each pass's state where it enters
the trial, so here those states are further inputs, which act at one sample.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ilckernels.arrays import Array
from ilckernels.stages import Mask, Recursion, Stage, StateSpace, Taps
from ilckernels.stages.state_space import block
from ilckernels.stages.taps import toeplitz
from ilcsweep._control.butterworth import Lowpass


def padding(order: int) -> int:
    return 3 * (order + 1)


def _state_after(t: StateSpace, length: int) -> Array:
    """Return the matrices that take some samples to the state that they leave in the filter.

    The filter starts in the steady state of the first sample. The shape is (batch, states, length).
    """
    columns = [t.b]
    for _ in range(length):
        columns.append(t.a @ columns[-1])
    at_rest = np.linalg.solve(np.eye(t.order) - t.a, columns.pop())
    columns[-1] = columns[-1] + at_rest
    return np.concatenate(columns[::-1], axis=2)


def _entering(t: StateSpace) -> StateSpace:
    """Extend a filter to the inputs (x, a state to add) and the outputs (y, the next state)."""
    return StateSpace(
        t.a, block([[t.b, t.a]]), block([[t.c], [t.a]]), block([[t.d, t.c], [t.b, t.a]])
    )


def _static(matrix: Array) -> Stage:
    return Recursion.of(StateSpace.static(matrix))


@dataclass(frozen=True)
class PaddedLowpass(Lowpass):
    def stage(self, rows: Array, samples: range) -> Stage:
        t = self.state_space(rows)
        n, pad = t.order, padding(t.order)
        # The extension 2 x[0] - x[k], for k = pad down to 1, from x[0] to x[pad].
        reflection = np.concatenate([np.full((pad, 1), 2.0), -np.eye(pad)[::-1]], axis=1)
        settle = _state_after(t, pad)
        # Past the end, the forward pass goes on from its last state, and the other comes back.
        from_state = StateSpace(t.a, t.a, t.c, t.c).impulse(pad)[:, :, 0]
        from_input = toeplitz(t.impulse(pad)[:, ::-1], 1 - pad, pad, 1) @ reflection[::-1, ::-1]
        turn = np.pad(settle[..., ::-1] @ from_state, ((0, 0), (1, 0), (1, 0)))

        def state_from(weights: Array, first: int) -> Stage:
            taps = np.pad(weights, ((0, 0), (1, 0), (0, 0))).swapaxes(1, 2)[..., None]
            return Taps.of(taps, first, len(samples))

        first = Mask.of(0, 1)
        last = Mask.of(len(samples) - 1, len(samples))
        signal = np.eye(1 + n, 1)[None]
        started = _static(signal) + first @ state_from(settle @ reflection, 0)
        forwards = Recursion.of(_entering(t)) @ started
        turned = (_static(signal * np.eye(1 + n)) + last @ _static(turn)) @ forwards
        turned = turned + last @ state_from(settle[..., ::-1] @ from_input, -pad)
        in_reverse = _entering(t).matrix()[:, : n + 1].swapaxes(1, 2)
        return Recursion.of(StateSpace.of_matrix(in_reverse, n)).adjoint() @ turned
