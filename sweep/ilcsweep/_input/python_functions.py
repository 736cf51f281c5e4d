"""A system that a Python function gives for each combination of some axes, or a list by case."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ilcsweep._common import limits
from ilcsweep._common.errors import SweepError, listed, shown, suggestion
from ilcsweep._input.python_systems import system_table
from ilcsweep._problem.expressions.clock import PHASE, TIME
from ilcsweep._problem.expressions.grid import Points, Values, names_in
from ilcsweep._problem.expressions.parser import CASE, Scope

#: What a sweep's text has in place of one.
FROM_PYTHON = "given in Python"


def _is_function(given: Any) -> bool:
    return callable(given) and not hasattr(given, "dt")  # a python-control system is callable too


def _is_list(given: Any) -> bool:
    return isinstance(given, list | tuple) and any(hasattr(entry, "dt") for entry in given)


class Generated:
    """A system that a Python function or a list gives.

    `rest` are the keys beside it in its table. `count` is the length of a list, or 0.
    """

    def __init__(self, key: str, given: Callable[..., Any] | Sequence[Any], rest: Mapping) -> None:
        self.key, self.rest = key, rest
        self.count = len(given) if isinstance(given, Sequence) else 0
        self.function = (lambda case: given[int(case)]) if isinstance(given, Sequence) else given
        self._returned: dict[tuple[float, ...], Any] = {}

    @classmethod
    def or_table(cls, given: Any, key: str) -> Any:
        """Wrap a function or a list.

        Otherwise return `given`, with any system written out as keys.
        """
        table = given if isinstance(given, Mapping) else {"system": given}
        if _is_function(table.get("system")) or _is_list(table.get("system")):
            return cls(key, table["system"], {k: v for k, v in table.items() if k != "system"})
        return system_table(given, key)

    def as_text(self) -> dict[str, Any]:
        return {"system": FROM_PYTHON, **self.rest}

    def _parameters(self, scope: Scope) -> list[str]:
        """Return the function's parameters that are axes. Any other must have a default."""
        names = []
        for name, parameter in inspect.signature(self.function).parameters.items():
            if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
                continue
            if name in scope.names:
                names.append(name)
            elif parameter.default is parameter.empty:
                hint = suggestion(name, scope.names) or " Add it to [axes], or give it a default."
                if name in (PHASE, TIME):
                    hint = " To vary along the trial, give a, b, c and d as expressions of t."
                raise SweepError(
                    f"{self.key} is a function of {shown(name)}, which is not an axis "
                    f"({', '.join(scope.names) or 'none'}).{hint}"
                )
        return names

    def _table(self, arguments: dict[str, float]) -> Any:
        values = tuple(arguments.values())
        if self.count and arguments[CASE] not in range(self.count):
            raise SweepError(f"{self.key} is a list of {self.count:,}, which has no such case.")
        if values not in self._returned:
            try:
                self._returned[values] = self.function(**arguments)
            except Exception as error:
                cause = f"{type(error).__name__}: {error}".rstrip(".")
                raise SweepError(f"{self.key} is a function that raised {cause}.") from error
        system = self._returned[values]
        if not hasattr(system, "dt") or hasattr(system, "omega"):
            raise SweepError(
                f"{self.key} gives a {type(system).__name__}, but must give a python-control or "
                "scipy.signal model."
            )
        return system_table({"system": system, **self.rest}, self.key)

    def over(
        self, scope: Scope, axes: Values, read: Callable[[Any], Any]
    ) -> tuple[Points, list[Any]]:
        """Return each combination of the axes that it uses, and what `read` makes of its table
        there.
        """
        parameters = {name: scope.meaning(name) for name in self._parameters(scope)}
        names = names_in(*parameters.values())
        count, what = math.prod(len(axes[name]) for name in names), f"calls of {self.key}"
        limits.require(count, limits.CASES, f"the number of {what}", "Use fewer, or [cases].")
        at, members = Points.mesh(axes, names), []
        for row in np.real(at.table(list(parameters.values()))).tolist():
            arguments = dict(zip(parameters, row, strict=True))
            try:
                members.append(read(self._table(arguments)))
            except SweepError as error:
                place = f"at {listed(arguments)}, " if arguments else ""
                raise SweepError(f"{place}{error}") from error.__cause__
        return at, members
