"""A schedule's expression as assignments that any of the languages can spell."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ilcsweep._problem.expressions.parser import OPERATIONS, Expression, constant
from ilcsweep._problem.schedule import TRIAL

#: The name of the result.
SHARE = "share"
#: What every language spells alike. Each has its own "**", "abs", "min" and "max", and says under
#: "call" how it calls any other function.
_ALIKE = {
    **{sign: f"{{0}} {sign} {{1}}" for sign in "+-*/"},
    "negate": "-{0}",
    "step": "1.0 * ({0} >= 0)",
    "sign": "1.0 * ({0} > 0) - 1.0 * ({0} < 0)",
    "quintic": "{0} * {0} * {0} * (10 - 15 * {0} + 6 * {0} * {0})",
}


def at_setting(schedule: Expression, axes: Mapping[str, Any]) -> Expression:
    """Return a schedule with a number in place of each axis, of which `axes` has one value."""

    def fixed(step: Any) -> Any:
        is_kept = isinstance(step, tuple) or step == TRIAL
        return step if is_kept else constant(Expression((step,))(axes).item()).steps[0]

    return Expression(tuple(map(fixed, schedule.steps)))


def assignments(schedule: Expression, spelling: Mapping[str, str]) -> list[str]:
    """Return "name = value" for each operation. The last holds the result from 0 to 1."""
    lines, stack, spelling = list[str](), list[str](), {**_ALIKE, **spelling}

    def assign(operation: str, *operands: str) -> str:
        if operation == "clip":
            return assign("min", assign("max", *operands[:2]), operands[2])
        if operation == "smooth":
            return assign("quintic", assign("clip", *operands, "0.0", "1.0"))
        value = spelling.get(operation, spelling["call"]).format(*operands, name=operation)
        lines.append(f"s{len(lines) + 1} = {value}")
        return f"s{len(lines)}"

    for step in schedule.steps:
        if isinstance(step, tuple):
            count = OPERATIONS[step[0]].operands
            stack[-count:] = [assign(step[0], *stack[-count:])]
        else:
            stack.append(f"({step})" if str(step).startswith("-") else str(step))
    held = assign("clip", stack[0], "0.0", "1.0")
    return [*lines, f"{SHARE} = {held}"]
