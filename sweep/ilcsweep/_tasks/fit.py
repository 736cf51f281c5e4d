"""A sweep with its fitted models in place of its records."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ilcsweep._common.errors import SweepError, SweepWarning
from ilcsweep._input.document import write_document
from ilcsweep._input.measured import Fitted
from ilcsweep._input.sweep import Sweep, read_tables
from ilcsweep._problem.blocks.scaled import Scaled
from ilcsweep._problem.expressions.grid import Points
from ilcsweep._problem.tables.model import MODEL_KEYS
from ilcsweep._problem.tables.plant import DATA_KEYS
from ilcsweep._tasks.selection import number_for, output_file, require_among


def _model_table(given: Mapping[str, Any], family: Fitted, row: int) -> dict[str, Any]:
    """Return the table of one fitted model, with the gain, the delay and so on that were given."""
    order, lag = family.orders[row], int(family.lags[row])
    table = {key: given[key] for key in ("dt", "shift", "gain") if key in given}
    table |= {
        "continuous": False,
        "delay": f"{lag} + ({given['delay']})" if "delay" in given else lag,
    }
    if "zeros" not in family.parts:
        a, b, c, d = (family.parts[name][row] for name in "abcd")
        matrices = a[:order, :order], b[:order], c[:, :order], d
        return table | {name: x.tolist() for name, x in zip("abcd", matrices, strict=True)}
    gain = np.real_if_close(family.parts["gains"][row]).item()
    table["gain"] = f"{gain} * ({given['gain']})" if "gain" in given else gain
    for name, roots in (("zeros", family.parts["zeros"]), ("poles", family.poles)):
        table[name] = [root if root.imag else root.real for root in roots[row, :order].tolist()]
    return table


def _rebased(value: Any, source: Path, target: Path) -> Any:
    """Return some tables with the paths of their files as they are seen from another folder."""
    if isinstance(value, list):
        return [_rebased(entry, source, target) for entry in value]
    if not isinstance(value, Mapping):
        return value

    def moved(path: Any) -> Any:
        if isinstance(path, list):
            return list(map(moved, path))
        is_relative = isinstance(path, str) and not Path(path).expanduser().is_absolute()
        return Path(os.path.relpath(source / path, target)).as_posix() if is_relative else path

    return {
        key: moved(entry) if key in {"file", *DATA_KEYS} else _rebased(entry, source, target)
        for key, entry in value.items()
    }


def _chosen_row(family: Fitted, at: Mapping[str, Any]) -> int:
    axis = family.choice.axis
    if axis and axis not in at:
        raise SweepError(
            f"a sweep file holds one model, but there are {len(family.records)} records. Pick one, "
            f"as with --at {axis}={family.choice.values[0]:g}; or keep the records, whose fits are "
            "in the cache."
        )
    values = {axis: np.array([number_for(axis, at[axis])])} if axis else {}
    return int(family.choice.rows(Points(values, 1))[0]) * family.count


def fitted_in(sweep: Sweep) -> dict[str, Fitted]:
    """Return a sweep's fitted models by their tables, or refuse it if it has none."""
    blocks: dict[str, Scaled | None] = {"plant": sweep.loop.plant, "model": sweep.loop.model}
    fitted = {
        key: block.system
        for key, block in blocks.items()
        if block and isinstance(block.system, Fitted) and "fit" in sweep.tables.get(key, ())
    }
    if not fitted:
        raise SweepError(f'{sweep.name} fits nothing. Add fit = "auto" beside its record.')
    return fitted


def write_fitted(sweep: Sweep, path: str, at: Mapping[str, Any]) -> None:
    """Write the sweep's file again, with each fitted model spelt out. `at` picks among records."""
    (_, _, given, folder), fitted = read_tables(sweep.file), fitted_in(sweep)
    if Path(path).expanduser().resolve() == Path(sweep.file).resolve():
        raise SweepError(f"{path} is the sweep itself, which names the records. Choose another.")
    for name in at:
        require_among(name, sorted(sweep.record_axes - {""}), "an axis of the records")
    tables = dict(given)
    model, can_be_in_s = given.get("model", {}), {"frequency_response", *MODEL_KEYS}
    if "continuous" in given["plant"] and can_be_in_s & set(model):  # which it took from the plant
        tables["model"] = {"continuous": given["plant"]["continuous"], **model}
    for key, family in fitted.items():
        tables[key] = _model_table(given[key], family, _chosen_row(family, at))
    for name in set(at) & set(tables.get("axes", ())):
        tables["axes"] = tables["axes"] | {name: [number_for(name, at[name])]}
    if "plausible" in given["plant"]:
        message = (
            f"{path} has only the best fit, and not the plausible plants. To keep those, go on "
            f"with {sweep.name}, whose fit is now in the cache."
        )
        warnings.warn(message, SweepWarning, stacklevel=2)
    with output_file(path, (".toml",)) as draft:
        draft.write_text(write_document(_rebased(tables, folder, draft.parent)), "utf-8")
