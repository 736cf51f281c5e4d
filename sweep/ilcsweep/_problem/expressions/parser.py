"""Arithmetic on the axes. Expressions are parsed here, and never given to eval."""

from __future__ import annotations

import numbers
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ilcsweep._common import limits
from ilcsweep._common.errors import SweepError, shown, suggestion
from ilcsweep._problem.expressions.clock import CLOCK

CONSTANTS = {"pi": np.pi}


class Operation(NamedTuple):
    function: Callable[..., Any]
    operands: int = 1
    takes_complex: bool = True


def _smooth(x: Any) -> Any:
    """Return the move of least jerk from 0 to 1."""
    c = np.clip(x, 0, 1)
    return c**3 * (10 - 15 * c + 6 * c**2)


#: No axis may be named after one of these. One that is named after another function hides nothing,
#: since a function is known by its bracket.
RESERVED = ("exp", "log", "sqrt", "sin", "cos", "abs")
FUNCTIONS = {
    **{name: Operation(getattr(np, name)) for name in (*RESERVED, "tanh")},
    "min": Operation(np.minimum, 2, takes_complex=False),
    "max": Operation(np.maximum, 2, takes_complex=False),
    "clip": Operation(np.clip, 3, takes_complex=False),
    "sign": Operation(np.sign, takes_complex=False),
    "step": Operation(lambda x: np.heaviside(x, 1.0), takes_complex=False),
    "smooth": Operation(_smooth, takes_complex=False),
}
_ARITHMETIC = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power}
OPERATIONS = {
    **FUNCTIONS,
    **{sign: Operation(function, 2) for sign, function in _ARITHMETIC.items()},
    "negate": Operation(np.negative),
}

NAME = re.compile(r"[^\W\d]\w*")
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?[jJ]?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|{NAME.pattern}|\*\*|\S")
_HINTS = {"^": " Write a power as **.", ",": " Write a decimal with a point."}

_ALONG_THE_TRIAL = " Only signals, and a plant's a, b, c, d and gain, may vary along the trial."
#: What to say of some names where they have no meaning. To make them axes would not be a remedy.
MISPLACED = {
    **dict.fromkeys(("i", "j"), " The imaginary unit is written 1j."),
    **dict.fromkeys(("t", "time"), _ALONG_THE_TRIAL),
    "trial": " For a gain that changes from trial to trial, use learning.schedule.",
}

#: The axis that [cases] makes.
CASE = "case"


@dataclass(frozen=True, eq=False)
class Lookup:
    """A name whose values are listed along an axis that counts from 0, as those of [cases] are."""

    name: str
    values: Any
    axis: str = CASE

    def __call__(self, position: Any) -> Any:
        index = np.clip(position, 0, len(self.values) - 1).astype(int)
        return np.where(index == position, self.values[index], np.nan)

    def __str__(self) -> str:
        return self.name


#: In postfix order: a number, an axis name, a name with listed values, or (operation,).
Step = float | complex | str | Lookup | tuple[str]


@dataclass(frozen=True)
class Expression:
    steps: tuple[Step, ...]

    @property
    def names(self) -> frozenset[str]:
        """The axes that it varies along."""
        axes = (step.axis if isinstance(step, Lookup) else step for step in self.steps)
        return frozenset(step for step in axes if isinstance(step, str))

    @property
    def is_zero(self) -> bool:
        return self.steps == (0,)

    @property
    def as_whole(self) -> int | Expression:
        """The whole number that it is, or itself if it varies. That is how a key spells it."""
        return self if self.names else round(float(self({})))

    @property
    def is_complex(self) -> bool:
        return bool(np.iscomplexobj(self(dict.fromkeys(self.names, 1.0))))

    def __call__(self, values: Mapping[str, Any]) -> Any:
        """Return the value, in float64 or complex128. What is undefined comes out as NaN or inf."""
        stack: list[Any] = []
        with np.errstate(all="ignore"):
            for step in self.steps:
                if isinstance(step, tuple):
                    function, count, _ = OPERATIONS[step[0]]
                    stack[-count:] = [function(*stack[-count:])]
                elif isinstance(step, Lookup):
                    stack.append(step(values[step.axis]))
                else:
                    stack.append(values[step] if isinstance(step, str) else step)
        return np.asarray(stack[0])

    def __sub__(self, other: Expression) -> Expression:
        return Expression((*self.steps, *other.steps, ("-",)))

    def __mul__(self, other: Expression) -> Expression:
        return Expression((*self.steps, *other.steps, ("*",)))

    def __truediv__(self, other: Expression) -> Expression:
        return Expression((*self.steps, *other.steps, ("/",)))

    def __repr__(self) -> str:
        stack: list[str] = []
        for step in self.steps:
            if not isinstance(step, tuple):
                stack.append(str(step))
            elif step[0] in _ARITHMETIC:
                stack[-2:] = [f"({stack[-2]} {step[0]} {stack[-1]})"]
            else:
                count, name = OPERATIONS[step[0]].operands, step[0].replace("negate", "-")
                stack[-count:] = [f"{name}({', '.join(stack[-count:])})"]
        return stack[0]


@dataclass(frozen=True)
class Scope:
    """The expression that each name stands for. `used` collects the names that are looked up."""

    names: dict[str, Expression] = field(default_factory=dict)
    used: set[str] = field(default_factory=set)

    @classmethod
    def of(cls, axes: Iterable[str]) -> Scope:
        return cls({name: Expression((name,)) for name in axes})

    def meaning(self, name: str) -> Expression:
        self.used.add(name)
        return self.names[name]


def is_number(value: Any, kind: type) -> bool:
    """Say whether a value is a number of some kind.

    Python counts True as one, and a sweep does not.
    """
    return isinstance(value, kind) and not isinstance(value, bool)


def constant(value: complex) -> Expression:
    value = complex(value)
    return Expression((value if value.imag else value.real,))


def parse(source: Any, scope: Scope | None = None) -> Expression:
    """Parse a number, or a string of arithmetic. Errors read on from the name of its key."""
    if isinstance(source, np.ndarray) and source.ndim == 0:
        source = source.item()
    if isinstance(source, str):
        if len(source) > limits.EXPRESSION_LENGTH:
            raise SweepError(
                f"is {len(source):,} characters long, over the limit of "
                f"{limits.EXPRESSION_LENGTH:,}. Shorten it."
            )
        expression = _Parser(source, scope or Scope()).parse()
    elif is_number(source, numbers.Complex):
        expression = constant(complex(source) if abs(source) < 1e308 else np.inf)
    else:
        raise SweepError(
            f'is {shown(source)}, but must be a number or an expression such as "1/3".'
        )
    if expression.names:
        return expression
    if not np.isfinite(value := expression({})):
        raise SweepError(f"is {shown(source)}, which is not a finite number. Give one that is.")
    return constant(value)


class _Parser:
    """Recursive descent, with Python's precedence."""

    def __init__(self, text: str, scope: Scope) -> None:
        self.text, self.scope, self.axes = text, scope, scope.names
        self.tokens = ["", *reversed(_TOKEN.findall(text.replace("\N{MINUS SIGN}", "-")))]
        self.steps: list[Step] = []

    def parse(self) -> Expression:
        self.sum(0)
        self.expect("")
        return Expression(tuple(self.steps))

    def fault(self, problem: str) -> SweepError:
        return SweepError(f"is {shown(self.text)}, {problem}")

    def unexpected(self, token: str) -> SweepError:
        if not token:
            return self.fault("which ends too soon. Complete it, and close every bracket.")
        hint = _HINTS.get(token, " Use numbers, axes, + - * / ** and brackets; write 2*x, not 2x.")
        return self.fault(f"which cannot be read at {shown(token)}.{hint}")

    def expect(self, token: str) -> None:
        if (actual := self.tokens.pop()) != token:
            raise self.unexpected(actual)

    def sum(self, depth: int) -> None:
        self.product(depth)
        while self.tokens[-1] in ("+", "-"):
            operation = self.tokens.pop()
            self.product(depth)
            self.steps.append((operation,))

    def product(self, depth: int) -> None:
        self.factor(depth)
        while self.tokens[-1] in ("*", "/"):
            operation = self.tokens.pop()
            self.factor(depth)
            self.steps.append((operation,))

    def factor(self, depth: int) -> None:
        if depth > limits.NESTING:
            raise self.fault(f"which is nested over the limit of {limits.NESTING}. Flatten it.")
        if self.tokens[-1] in ("+", "-"):
            sign = self.tokens.pop()
            self.factor(depth + 1)
            if sign == "-":
                self.steps.append(("negate",))
            return
        self.atom(depth)
        if self.tokens[-1] == "**":
            self.tokens.pop()
            start = len(self.steps)
            self.factor(depth + 1)
            exponent = Expression(tuple(self.steps[start:]))
            if not exponent.names and abs(exponent({})) > limits.EXPONENT:
                raise self.fault(f"which has a power over the limit of {limits.EXPONENT:,}.")
            self.steps.append(("**",))

    def call(self, name: str, depth: int) -> None:
        _, wanted, takes_complex = FUNCTIONS[name]
        start, given = len(self.steps), 0
        self.expect("(")
        while not given or (wanted > 1 and self.tokens[-1] == ","):
            if given:
                self.expect(",")
            self.sum(depth + 1)
            if not takes_complex and Expression(tuple(self.steps[start:])).is_complex:
                raise self.fault(f"but {name} takes real numbers only. Use abs.")
            start, given = len(self.steps), given + 1
        self.expect(")")
        takes_more = name in ("min", "max")
        if given < wanted or (given > wanted and not takes_more):
            raise self.fault(f"but {name} takes {wanted} arguments, with commas between them.")
        self.steps += [(name,)] * (given - wanted + 1)

    def atom(self, depth: int) -> None:
        token = self.tokens.pop()
        if token == "(":
            self.sum(depth + 1)
            self.expect(")")
        elif token in RESERVED or (token in FUNCTIONS and self.tokens[-1] == "("):
            self.call(token, depth)
        elif _NUMBER.fullmatch(token):
            self.steps.append(complex(token) if token[-1] in "jJ" else float(token))
        elif token in CONSTANTS:
            self.steps.append(CONSTANTS[token])
        elif token in self.axes:
            self.steps += self.scope.meaning(token).steps
        elif not NAME.fullmatch(token):
            raise self.unexpected(token)
        elif self.tokens[-1] == "(":
            known = ", ".join(FUNCTIONS)
            raise SweepError(f"calls {shown(token)}, which is not one of the functions {known}.")
        elif not self.axes:
            raise self.fault(f"but must be a constant: {shown(token)} has no value here.")
        else:
            hint = MISPLACED.get(token) or suggestion(token, [*self.axes, *CONSTANTS])
            hint = hint or " Add it to [axes]."
            axes = [name for name, meaning in self.axes.items() if not meaning.names & CLOCK]
            raise SweepError(
                f"uses {shown(token)}, which is not an axis ({', '.join(axes) or 'none'}).{hint}"
            )
