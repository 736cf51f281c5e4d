"""Checking a plant or a model whose table uses t or time."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from ilcsweep._common import limits
from ilcsweep._common.errors import SweepError
from ilcsweep._problem.blocks.scaled import Scaled
from ilcsweep._problem.blocks.varying import Varying
from ilcsweep._problem.expressions.clock import CLOCK, PHASE, SAMPLE, SHARE, TIME
from ilcsweep._problem.expressions.parser import Expression, Scope, constant, parse
from ilcsweep._problem.tables.fields import Table

_MAY_VARY = ("a", "b", "c", "d", "gain")
_AMBIGUOUS = ("num", "den", "zeros", "poles", "series")


def _expressions(value: Any) -> Iterator[Expression]:
    if isinstance(value, Expression):
        yield value
    elif isinstance(value, list | Table):
        for entry in vars(value).values() if isinstance(value, Table) else value:
            yield from _expressions(entry)


@dataclass(frozen=True)
class Clock:
    """The time in a trial of some `length`. Its `names` are t and time, unless those are axes."""

    names: frozenset[str]
    length: Expression | None

    @classmethod
    def of(cls, scope: Scope, length: Expression | None) -> Clock:
        return cls(frozenset({PHASE, TIME} - set(scope.names)), length)

    def _last_sample(self, key: str) -> Expression:
        if self.length is None:
            raise SweepError(
                f"{key} varies along the trial, so it needs the trial's length. Add trial.samples."
            )
        return self.length - constant(1)

    def scope_for(self, given: Any, scope: Scope) -> Scope:
        """Return the names that a plant's table may use. Any that `scope` has keeps its meaning."""
        try:
            dt = parse(given["dt"], scope)
        except (SweepError, LookupError, TypeError):  # which checking the table will report
            dt = constant(1)
        running = {PHASE: Expression((SHARE,)), TIME: Expression((SAMPLE,)) * dt}
        return replace(
            scope, names=scope.names | {k: running[k] for k in running if k not in scope.names}
        )

    def require_unambiguous(self, table: Any) -> None:
        """Refuse t and time wherever a plant's table may not have them."""
        for key, value in vars(table).items():
            used = CLOCK & {name for entry in _expressions(value) for name in entry.names}
            place = f"{table.KEY}.{key} uses {TIME if SAMPLE in used else PHASE}"
            if used and key in _AMBIGUOUS:
                raise SweepError(
                    f"{place}, but a transfer function that varies is ambiguous, since each "
                    f"realisation of it behaves differently. Give {table.KEY} as one set of a, b, "
                    "c and d, in the machine's own states."
                )
            if used and key not in _MAY_VARY:
                raise SweepError(f"{place}, but only a, b, c, d and gain may vary along the trial.")
            if SAMPLE in used and table.dt is None:
                raise SweepError(
                    f"{place}, which needs the sample time. Add {table.KEY}.dt, or use t."
                )

    def bound(self, plant: Scaled) -> Scaled:
        """Return a plant as one that varies, if it uses t or time."""
        if not plant.names & CLOCK:
            return plant
        if not plant.is_rational or plant.theta is not None:
            raise SweepError(
                f"{plant.table}.gain varies along the trial, which needs a model in state space. "
                f'Add {plant.table}.fit = "auto".'
            )
        what = f"the order of {plant.table}, which varies along the trial,"
        limits.require(plant.order, limits.VARYING_ORDER, what, "Reduce it.")
        parts = {field.name: getattr(plant, field.name) for field in fields(plant) if field.init}
        return Varying(**parts, last=self._last_sample(plant.table))

    def stopped(self, at: Mapping[str, Expression], dt: Expression | None) -> dict[str, Expression]:
        """Return both t and time, if `model.at` holds one of them."""
        held = self.names & set(at)
        if len(held) == 2:
            raise SweepError("model.at has both t and time, and each fixes the other. Remove one.")
        if TIME in held and dt is None:
            raise SweepError(
                "model.at has time, which needs the sample time. Add plant.dt, or hold t."
            )
        if not held or self.length is None or dt is None or len(self.names) < 2:
            return {name: at[name] for name in held}
        if PHASE in held:
            return {PHASE: at[PHASE], TIME: at[PHASE] * self._last_sample("model") * dt}
        return {PHASE: at[TIME] / (self._last_sample("model") * dt), TIME: at[TIME]}
