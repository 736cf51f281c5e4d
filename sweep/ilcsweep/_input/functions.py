"""Adding users' own analyses to a sweep."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ilcsweep._common.errors import SweepError, shown
from ilcsweep._problem.analyses import ANALYSES
from ilcsweep._problem.analyses.tracking import signals_of
from ilcsweep._problem.tables.axes import check_name
from ilcsweep._problem.variables import FLAGS

if TYPE_CHECKING:
    from ilcsweep._input.sweep import Sweep

_TABLES = ("axes", "cases", "plant", "controller", "model", "learning", "filter", "trial")


def with_functions(sweep: Sweep, functions: Any) -> Sweep:
    """Return the sweep with an analysis for each of some functions, by name."""
    from ilcsweep._problem.analyses.users import UsersAnalysis  # which imports scipy.sparse

    if not isinstance(functions, Mapping):
        raise SweepError(
            f"analyses is {shown(functions)}, but must be a dict of functions by their names, "
            'such as {"norm": function}.'
        )
    of_ours = (kind.reserved_names() | set(kind.VARIABLES) for kind in ANALYSES.values())
    taken = {*sweep.coordinates, *FLAGS, "progress"}.union(*of_ours)
    cases = {name: entry["values"] for name, entry in sweep.tables.get("cases", {}).items()}
    analyses, signals = dict(sweep.analyses), signals_of(sweep.analyses)
    for name, function in functions.items():
        check_name("analyses", name, (), {*taken, *ANALYSES, *analyses, *_TABLES})
        if not callable(function):
            raise SweepError(
                f'analyses["{name}"] is {shown(function)}, but must be a function of the operators.'
            )
        analyses[name] = UsersAnalysis(name, function, sweep.loop, sweep.axes, cases, signals)
        for key in analyses[name].variables:
            check_name(f'the dict of analyses["{name}"]', key, (), taken)
            taken.add(key)
    return replace(sweep, analyses=analyses)
