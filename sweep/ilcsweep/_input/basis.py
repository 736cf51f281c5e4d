"""From `learning.basis` to the basis law."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ilcsweep._common import limits
from ilcsweep._common.errors import SweepError, shown
from ilcsweep._input.files import DataFiles
from ilcsweep._problem.blocks.basis_law import BasisLaw, Span
from ilcsweep._problem.expressions.grid import Points, Values, require, thinned
from ilcsweep._problem.expressions.parser import constant
from ilcsweep._problem.given_signals import SignalReader, basis_key
from ilcsweep._problem.loop import Loop
from ilcsweep._problem.tables.learning import LearningTable

_MOVES_TRIED = 32
_LAW = 'learning.law is "basis"'


def _require_suitable(loop: Loop) -> None:
    if loop.length is None:
        raise SweepError(f"{_LAW}, which needs the trial's length. Add trial.samples.")
    if loop.filter:
        raise SweepError(
            f"{_LAW}, and a filter would take the input out of the span of its functions. Remove "
            "[filter]; learning.change_weight makes the law more cautious."
        )
    if not loop.maps_input:
        raise SweepError(f'{_LAW}, which has no error map. Set trial.map = "input".')
    if not loop.is_known_in_time:
        raise SweepError(f'{_LAW}, which needs the plant in time. Add plant.fit = "auto".')


def _entries(given: Any, samples: int) -> list[Any]:
    """Return each function as it was given. A matrix may have them as its columns or its rows."""
    if isinstance(given, np.ndarray) and given.ndim > 1:
        given = list(np.moveaxis(given, -1, 0) if len(given) == samples else given)
    if not isinstance(given, list | tuple) or not given:
        raise SweepError(
            f"learning.basis is {shown(given)}, but must be a list of signals, such as "
            '["acceleration", "velocity"].'
        )
    limits.require(
        len(given), limits.BASIS, "the number of functions in learning.basis", "Use fewer."
    )
    return list(given)


def _label(entry: Any, place: str) -> str:
    parts = entry if isinstance(entry, list | tuple) else [entry]
    is_text = any(isinstance(part, str) for part in parts) or np.isscalar(entry)
    return ", ".join(map(str, parts)) if is_text and all(map(np.isscalar, parts)) else place


def _require_independent(span: Span, loop: Loop, axes: Values) -> None:
    if len(span.functions) > loop.fewest_samples * loop.inputs:
        raise SweepError(
            f"learning.basis has {len(span.functions)} functions, which cannot be independent over "
            f"{loop.fewest_samples:,} samples. Use fewer."
        )
    used = {name: axes[name] for name in axes if name in span.names}
    moves = Points.mesh(thinned(used, _MOVES_TRIED), used)
    for row in range(moves.count):
        basis = span.basis_at(moves.take(np.array([row])))
        if not basis.is_dependent.any():
            continue
        k = int(basis.is_dependent.argmax())
        place, label = f"learning.basis[{k}]", span.labels[k]
        name = place if label == place else f"{place}, {shown(label)},"
        fault = "zero" if basis.is_zero[k] else "a combination of the functions before it"
        raise SweepError(
            f"{name} is {fault} on this move{moves.place(row)}, so its coefficient cannot be "
            "learnt. Remove it, or choose a move that shows it."
        )


def read_basis_law(
    table: LearningTable, tracking: Any, loop: Loop, axes: Values, files: DataFiles
) -> BasisLaw:
    """Make the law for a loop that has all but its law. `tracking` is any table of that name."""
    _require_suitable(loop)
    assert loop.length is not None
    reader = SignalReader(loop, axes, files)
    if isinstance(tracking, Mapping) and (given := tracking.get("reference")) is not None:
        # What there is to say of the reference is noted when [tracking] reads it.
        reference = replace(reader, data=files.with_fresh_notes()).read("reference", given)
        reader = replace(reader, reference=reference)
    functions, labels = [], []
    for k, entry in enumerate(_entries(table.basis, loop.samples or 0)):
        functions.append(reader.read(basis_key(k), entry, f"learning.basis[{k}]"))
        labels.append(_label(entry, f"learning.basis[{k}]"))
    anywhere = Points.sample(axes, 2)
    span = Span(
        {key: value for function in functions for key, value in function.settings().items()},
        functions=functions,
        labels=labels,
        length=loop.length,
        has_complex_values=any(
            np.iscomplexobj(f.at(anywhere, loop.samples or 0)) for f in functions
        ),
    )
    _require_independent(span, loop, axes)
    weight = table.change_weight or constant(0)
    require(weight, axes, "learning.change_weight", "0 or more", lambda r: r < 0)
    return BasisLaw(span, weight, skip=loop.skip, model=loop.closed(loop.model or loop.plant))
