"""An analysis that a user gives as a Python function of the loop's operators."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._common.errors import RunError, SweepError, listed, shown
from ilcsweep._problem.analyses.base import Analysis, Cost, Outcome, product_cost
from ilcsweep._problem.expressions.grid import Points, Values
from ilcsweep._problem.expressions.parser import CASE
from ilcsweep._problem.function_key import digest_of, ingredients
from ilcsweep._problem.linear_operators import LoopOperators, with_own_gains
from ilcsweep._problem.loop import Loop
from ilcsweep._problem.operators import Operators
from ilcsweep._problem.signals import Signal
from ilcsweep._problem.variables import Accuracy, Variable

#: What a function costs is not known. It is taken to be this many seconds, and a dense matrix.
_CALL_SECONDS = 2e-3
#: The function is first called at the first of so many points that has an answer.
_POINTS_TRIED = 256


class UsersAnalysis(Analysis):
    """A function that returns a number, which takes the analysis's name, or a dict of numbers.

    It is called at one point here, to learn which. `cases` has the values of the names of [cases],
    by the number of the case.
    """

    memory_advice = "Lower trial.samples."

    def __init__(
        self, name: str, function: Callable[[LoopOperators], Any], loop: Loop, axes: Values,
        cases: Values, signals: Mapping[str, Signal],
    ) -> None:  # fmt: skip
        self.name, self.function, self.cases, self.signals = name, function, cases, signals
        self.axes, self.names = list(axes), frozenset(axes)
        product = product_cost(loop)
        self.cost = Cost(
            point_seconds=_CALL_SECONDS + product.point_seconds * loop.longest,
            point_bytes=1000 + 2 * product.point_bytes,
            fixed_bytes=product.fixed_bytes,
        )
        before = ingredients(function)
        first = next(self._results(loop, Points.sample(axes, _POINTS_TRIED)), None)
        if first is None:
            raise SweepError(
                f"{self._title} cannot be tried, since no point that was looked at has finite "
                "coefficients and stable feedback. Run the sweep without it to see why."
            )
        # What a call changes, such as a count of the calls, is no part of what the function is.
        self.settings = {"function": digest_of(before.items() & ingredients(function).items())}
        # Nothing is known of their accuracy, so two back ends are not compared on them.
        self.variables = {key: Variable(key, accuracy=Accuracy(floor=np.inf)) for key in first[1]}

    @property
    def _title(self) -> str:
        return f'analyses["{self.name}"]'

    def _numbers(self, returned: Any, place: str) -> dict[str, float]:
        numbers = dict(returned) if isinstance(returned, Mapping) else {self.name: returned}
        for value in numbers.values() or [returned]:
            is_array = isinstance(value, np.ndarray | np.generic | int | float | complex)
            if is_array and np.size(value) == 1 and np.asarray(value).dtype.kind in "biuf":
                continue
            what = f"an array of shape {value.shape}" if np.ndim(value if is_array else 0) else None
            parts = " Return its parts in a dict." if is_array and np.iscomplexobj(value) else ""
            raise SweepError(
                f"{self._title} returned {what or shown(value)}{place}, but must return a real "
                f"number, or a dict of them.{parts}"
            )
        if self.variables and set(numbers) != set(self.variables):
            raise SweepError(
                f"{self._title} returned {', '.join(map(str, numbers))}{place}, but at first "
                f"{', '.join(self.variables)}. Return the same keys at every point, with NaN for "
                "what is missing."
            )
        return {key: float(np.ravel(value)[0]) for key, value in numbers.items()}

    def _results(self, loop: Loop, points: Points) -> Iterator[tuple[int, dict[str, float]]]:
        """Yield the row and the function's numbers, for each of the points that has an answer."""
        operators = with_own_gains(loop, points)
        is_valid = True if operators.valid is None else operators.valid[:, 0]
        for row in np.flatnonzero(is_valid & ~operators.unstable).tolist():
            at = {name: float(points.values[name][row]) for name in self.axes}
            at |= {name: float(values[int(at[CASE])]) for name, values in self.cases.items()}
            place = f" at {listed(at)}" * bool(at)
            try:
                returned = self.function(LoopOperators(operators, row, self.signals, at))
            except Exception as error:
                cause = f"{type(error).__name__}: {error}".rstrip(". ")
                raise RunError(f"{self._title} raised {cause}{place}.") from error
            yield row, self._numbers(returned, place)

    def compute(self, operators: Operators, outcome: Outcome) -> None:
        points, rows = operators.distinct(self.names)
        columns: dict[str, Array] = {key: np.full(points.count, np.nan) for key in self.variables}
        for row, numbers in self._results(operators.loop, points):
            for key, number in numbers.items():
                columns[key][row] = number
        outcome.values |= {key: column[rows] for key, column in columns.items()}
        outcome.ran_on[self.name] = {"cpu"}
