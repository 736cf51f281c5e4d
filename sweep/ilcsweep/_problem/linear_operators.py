"""The loop at one point, as SciPy's linear operators. This is what users' code is given."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ilckernels.arrays import Array
from ilckernels.loops import Loops
from ilckernels.stages import Stage
from ilckernels.stages.products import product
from ilcsweep._common.errors import SweepError
from ilcsweep._problem.expressions.grid import Points
from ilcsweep._problem.loop import Loop
from ilcsweep._problem.operators import Operators
from ilcsweep._problem.signal_paths import padded, total
from ilcsweep._problem.signals import Signal

#: The most numbers in the columns that are multiplied at once.
_NUMBERS_AT_ONCE = 1 << 22
_Side = tuple[range, int]


class StageOperator(LinearOperator):
    """Some rows and columns of a stage's matrix over a padded trial of so many `samples`.

    `output` and `input` each give the samples that are kept, and the number of channels. Channels
    are stacked sample by sample.
    """

    def __init__(
        self, stage: Stage, samples: int, output: _Side, input: _Side, is_complex: bool
    ) -> None:
        shape = tuple(len(kept) * channels for kept, channels in (output, input))
        super().__init__(complex if is_complex else float, shape)
        self._stage, self._samples, self._output, self._input = stage, samples, output, input

    def _apply(self, columns: Array, fft: bool) -> Array:
        (rows, outputs), (given, inputs) = self._output, self._input
        count = columns.shape[1]
        signals = np.zeros((count, self._samples, inputs), np.result_type(columns, self.dtype))
        signals[:, given.start : given.stop] = columns.T.reshape(count, len(given), inputs)
        images = product(self._stage.take(np.zeros(count, int)), signals, count, outputs, fft)
        return images[:, rows.start : rows.stop].reshape(count, self.shape[0]).T

    def _matmat(self, columns: Any, fft: bool = True) -> Array:
        columns, step = np.asarray(columns), max(_NUMBERS_AT_ONCE // max(self.shape), 1)
        images = np.empty((self.shape[0], columns.shape[1]), np.result_type(columns, self.dtype))
        for first in range(0, columns.shape[1], step):
            images[:, first : first + step] = self._apply(columns[:, first : first + step], fft)
        return images

    @cached_property
    def _its_adjoint(self) -> StageOperator:
        sides, is_complex = (self._input, self._output), self.dtype.kind == "c"
        return StageOperator(self._stage.adjoint(), self._samples, *sides, is_complex)

    def _adjoint(self) -> StageOperator:
        return self._its_adjoint

    def _transpose(self) -> LinearOperator:
        return super()._transpose() if self.dtype.kind == "c" else self._its_adjoint

    def toarray(self) -> Array:
        """Return the dense matrix. No FFT is used, so that its zeros are exact."""
        return self._matmat(np.eye(self.shape[1]), fft=False)


def with_own_gains(loop: Loop, points: Points) -> Operators:
    """Return the operators at a list of points, with the plant's gain in P and the law's in L."""
    return Operators(replace(loop, shows_input=True), points)


class LoopOperators:
    """The learning loop at one point: `e = e0 - P @ u`, and the next input is `Q @ (R @ u + L @
    e)`.

    With N samples and a padding of K, u has N samples, e has N + K, and `R @ u` and `L @ e` have
    N + 2K. Several channels are stacked sample by sample. Each of `P`, `L`, `Q`, `R` and `F` is a
    `scipy.sparse.linalg.LinearOperator`, with an adjoint `H` and a method `toarray`. `at` has the
    value of each axis.
    """

    def __init__(
        self, operators: Operators, row: int, signals: Mapping[str, Signal], at: dict[str, float]
    ) -> None:
        self._operators, self._row, self._signals, self.at = operators, np.array([row]), signals, at

    def __repr__(self) -> str:
        return f"<the operators of a learning loop at {self.at}>"

    @cached_property
    def _loop(self) -> Loops:
        operators, loop = self._operators, self._operators.loop
        if not loop.is_known_in_time:
            raise SweepError(
                "the matrices need the plant in time, which a frequency response does not give. "
                'Add plant.fit = "auto", or use only response(theta).'
            )
        if loop.samples is None:
            raise SweepError("trial.samples is missing. The matrices need the trial's length.")
        unit_loop = operators.loops(self._row, int(operators.padding[self._row[0]]))
        return unit_loop.scaled(operators.gains[self._row, 0])

    def _part(self, stage: Stage, output: str, input: str) -> StageOperator:
        loop = self._loop
        sides = {
            "u": (loop.trial, loop.inputs),
            "e": (range(loop.padding, loop.samples), loop.outputs),
            "padded": (range(loop.samples), loop.inputs),
        }
        is_complex = self._operators.loop.is_complex
        return StageOperator(stage, loop.samples, sides[output], sides[input], is_complex)

    @cached_property
    def P(self) -> StageOperator:
        """The map from the learned input to the output, with any feedback and the shift."""
        return self._part(self._loop.plant, "e", "u")

    @cached_property
    def L(self) -> StageOperator:
        """The learning law, with its gain. It takes nothing from any samples that are skipped."""
        return self._part(self._loop.learning @ self._loop.learnt_from, "padded", "e")

    @cached_property
    def Q(self) -> StageOperator:
        """The filter on the whole update."""
        return self._part(self._loop.filter, "u", "padded")

    @cached_property
    def R(self) -> StageOperator:
        """The filter on the last input alone."""
        return self._part(self._loop.memory, "padded", "u")

    @cached_property
    def F(self) -> StageOperator:
        """The map from one trial to the next, of the signal that `trial.map` names.

        In the error's map, the rows and columns of any samples that are skipped are zero.
        """
        signal = "u" if self._loop.of_input else "e"
        return self._part(self._loop.iteration, signal, signal)

    @cached_property
    def e0(self) -> Array | None:
        """The error with u = 0, or None if the sweep has no [tracking]."""
        causes = [signal for key, signal in self._signals.items() if key != "initial_input"]
        if not causes:
            return None
        error = total([padded(signal, self._operators, self._row) for signal in causes])
        return error.by_point()[0, self._loop.padding :].ravel()

    def response(self, theta: Any) -> Array:
        """Return the whole law's F(z) at z = exp(i theta), with theta in radians a sample.

        The result has the shape of `theta`, and for several channels two more dimensions.
        """
        if reason := self._operators.loop.lacks_z:
            raise SweepError(f"F has no response in z, since {reason}. Use the matrix F.")
        spectra, z = self._operators.spectra.take(self._row), np.exp(1j * np.ravel(theta))
        measured = self._operators.loop.theta
        if (
            measured is not None
            and not np.isclose(np.c_[np.ravel(theta)], measured, 0, 1e-12).any(1).all()
        ):
            raise SweepError(
                "the plant is known only at the frequencies of plant.frequency_response. Ask for "
                'those, or add plant.fit = "auto".'
            )
        kept, correction = spectra.terms(z)
        values = (kept - spectra.gains[0, 0] * correction)[0]
        return values.reshape(
            np.shape(theta) + (() if spectra.has_one_channel else values.shape[1:])
        )
