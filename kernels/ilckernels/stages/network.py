"""A stage's equations for one step in time, which is what a Riccati recursion works on.

At step t a node holds sample t - delay of its signal. A stage that looks k samples ahead so
becomes causal, at k more steps of delay. A recursion that runs backwards becomes a constraint:
its output w is an unknown, tied to its input v by the term 2 Re m^H (w - A v) with a multiplier m,
and A^H m runs forwards.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from ilckernels.tracing.code import Code, Whole
from ilckernels.tracing.values import Condition, Index, Value, conj, where


class Wire:
    """A value that is linear in the states and the unknowns. It remembers its terms."""

    __array_ufunc__ = None  # so that a NumPy array times a wire is a wire

    def __init__(self, tape: list[Wire], terms: Sequence[tuple[Value, Wire]] = ()) -> None:
        self.tape, self.terms = tape, terms
        tape.append(self)

    def __rmul__(self, weight: Value) -> Any:
        if isinstance(weight, int) and weight in (0, 1):
            return self if weight else 0
        return Wire(self.tape, [(weight, self)])

    def __add__(self, other: Any) -> Wire:
        return Wire(self.tape, [(1, self), (1, other)]) if isinstance(other, Wire) else self

    __radd__ = __add__


@dataclass
class Node:
    """A signal's channels. It is zero before the trial, and if `ends` also after it."""

    wires: list[Any]
    delay: int
    ends: bool = False
    earlier: list[list[Wire]] = field(default_factory=list)


@dataclass
class Unknown:
    """A variable to eliminate in one step: a free one, or a constrained one and its multiplier."""

    wires: list[Wire]
    is_active: Condition
    weight: Value = 0  # of its own square in the quadratic form


class Network:
    def __init__(self, code: Code, step: Index, samples: Whole) -> None:
        self.code, self.step, self.samples = code, step, samples
        self.tape: list[Wire] = []
        self.states: list[Wire] = []
        self.following: dict[Wire, Any] = {}
        self.unknowns: list[Unknown] = []
        #: The quadratic form has weight (conj(left) right + conj(right) left) for each of these.
        self.couplings: list[tuple[Any, Any, Value]] = []

    def sample(self, delay: int) -> Index:
        return self.step - delay

    def in_trial(self, delay: int) -> Condition:
        return self.code.inside(self.sample(delay), 0, self.samples)

    def new_states(self, count: int) -> list[Wire]:
        """Give their next values with `advance`."""
        self.states += [Wire(self.tape) for _ in range(count)]
        return self.states[len(self.states) - count :]

    def advance(self, states: list[Wire], following: list[Any]) -> None:
        self.following.update(zip(states, following, strict=True))

    def past(self, node: Node, steps: int) -> list[Any]:
        """Return what a node held some steps ago. All callers share one delay line."""
        while len(node.earlier) < steps:
            states = self.new_states(len(node.wires))
            self.advance(states, node.earlier[-1] if node.earlier else node.wires)
            node.earlier.append(states)
        return node.earlier[steps - 1] if steps else node.wires

    def free(self, channels: int, delay: int, weight: Value) -> Node:
        """Add a signal over which the form is minimised, with `weight` on its square."""
        wires = [Wire(self.tape) for _ in range(channels)]
        is_active = self.in_trial(delay)
        self.unknowns += [Unknown([wire], is_active, weight) for wire in wires]
        return Node(wires, delay, ends=True)

    def constrained(self, channels: int, delay: int, weight: Value = 1.0) -> tuple[Node, Node]:
        """Add an unknown signal w and its multiplier m, with 2 weight Re m^H w in the form."""
        pairs = [[Wire(self.tape), Wire(self.tape)] for _ in range(channels)]
        is_active = self.in_trial(delay)
        self.unknowns += [Unknown(pair, is_active) for pair in pairs]
        w, m = (Node([pair[k] for pair in pairs], delay, ends=True) for k in range(2))
        self.couple(m, w, weight)
        return w, m

    def couple(self, left: Node, right: Node, weight: Value) -> None:
        """Add 2 weight Re left^H right, over the trial, to the form. Their delays are the same."""
        scale = where(self.in_trial(left.delay), weight, 0.0)
        self.couplings += [(*pair, scale) for pair in zip(left.wires, right.wires, strict=True)]

    def pull_back(self, ends: list[Any], weights: list[Value], starts: list[Wire]) -> list[Value]:
        """Return W^H weights, where W takes the wires `starts` to the wires `ends`."""
        totals: dict[Wire, Value] = {}
        for wire, weight in zip(ends, weights, strict=True):
            totals[wire] = totals.get(wire, 0) + weight
        for wire in reversed(self.tape):
            for coefficient, source in wire.terms if wire in totals else ():
                totals[source] = totals.get(source, 0) + conj(coefficient) * totals[wire]
        return [totals.get(wire, 0) for wire in starts]
