"""Axes that are a common factor of a list of numbers, and so are gains."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from ilcsweep._problem.expressions.parser import OPERATIONS, Expression, constant

ONE = constant(1)


def _power_of(name: str, expression: Expression) -> float:
    """Return the whole k for which the expression is name^k times its value at name = 1; else
    NaN."""
    stack: list[tuple[float, Expression]] = []
    for step in expression.steps:
        if not isinstance(step, tuple):
            leaf = Expression((step,))
            stack.append((1 if step == name else math.nan if name in leaf.names else 0, leaf))
            continue
        count = OPERATIONS[step[0]].operands
        operands, stack = stack[-count:], stack[:-count]
        first, (second, right) = operands[0][0], operands[-1]
        if step[0] in ("*", "/"):
            power = first + second if step[0] == "*" else first - second
        elif step[0] in ("+", "-"):
            power = first if first == second else math.nan
        elif step[0] == "negate":
            power = second
        elif step[0] == "**" and not right.names and not right.is_complex and right({}) % 1 == 0:
            power = first * float(right({}))
        else:
            power = 0 if all(operand_power == 0 for operand_power, _ in operands) else math.nan
        before = (earlier for _, operand in operands for earlier in operand.steps)
        stack.append((power, Expression((*before, step))))
    return stack[0][0]


def common_power(name: str, entries: Sequence[Expression]) -> float:
    """Return the power of an axis that all entries but the zeros share; NaN if they differ."""
    powers = {
        _power_of(name, entry) if name in entry.names else 0
        for entry in entries
        if not entry.is_zero
    }
    return powers.pop() if len(powers) == 1 else math.nan


def whole_powers(powers: Mapping[str, float]) -> dict[str, float]:
    """Keep the powers that make their axes gains."""
    return {name: power for name, power in sorted(powers.items()) if abs(power) > 0}


def product_of(powers: Mapping[str, float]) -> Expression:
    product = ONE
    for name, power in powers.items():
        product = product * Expression((name, float(power), ("**",)))
    return product


def without(powers: Mapping[str, float], expression: Expression) -> Expression:
    """Return an expression with some axes set to 1."""
    return Expression(tuple(1.0 if step in powers else step for step in expression.steps))
