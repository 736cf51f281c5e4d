"""From a table that gives a model, whole or as blocks in series, to its family."""

from __future__ import annotations

import functools
import itertools
from operator import mul

import numpy as np

from ilcsweep._common import limits
from ilcsweep._common.errors import SweepError, counted
from ilcsweep._problem.blocks.coefficients import MODELS, Model
from ilcsweep._problem.blocks.family import Family, Product
from ilcsweep._problem.blocks.pid import read_pid
from ilcsweep._problem.blocks.sampled import Sampled
from ilcsweep._problem.expressions.grid import Values, everywhere, require
from ilcsweep._problem.expressions.parser import Expression, constant
from ilcsweep._problem.tables.model import BlockTable, PidTable, SystemTable


def require_same_sampling(table: SystemTable, dt: Expression | None, axes: Values) -> None:
    """Refuse a table whose sample time differs from `dt`, which is the plant's."""
    if dt is not None and table.dt is not None:
        _, (own, plants) = everywhere(axes, f"{table.KEY}.dt", table.dt, dt)
        if not np.allclose(own, plants, rtol=1e-9, atol=0):
            raise SweepError(
                f"{table.KEY}.dt is {table.dt}, but plant.dt is {dt}. Make them equal, by "
                f"sampling the {table.KEY} again if it is in z."
            )


def require_proper(family: Family, key: str) -> None:
    if family.relative_degree < 0:
        raise SweepError(
            f"{key} is improper: it has {counted(-family.relative_degree, 'more zero')} "
            "than poles, so it would answer before it is driven. Coefficients go in descending "
            "powers; for a model in powers of 1/z, add zeros to the end of den."
        )


def _roots(zeros: list[Expression], poles: list[Expression]) -> BlockTable:
    return BlockTable.model_construct(zeros=zeros, poles=poles)


def _pooled(blocks: list[SystemTable]) -> list[SystemTable]:
    """Merge the blocks that are given by their roots, so that each zero can be paired with
    a pole.
    """
    rooted = [block for block in blocks if block.form == "poles"]
    if len(rooted) < 2:
        return blocks
    zeros, poles = ([x for one in rooted for x in getattr(one, key)] for key in ("zeros", "poles"))
    return [_roots(zeros, poles), *(block for block in blocks if block.form != "poles")]


def _require_fitting(blocks: list[Family], key: str) -> None:
    wide = [block.channels for block in blocks if block.channels != (1, 1)]
    for (outputs, _), (_, inputs) in itertools.pairwise(wide):
        if outputs != inputs:
            raise SweepError(
                f"{key}.series has a block with {counted(outputs, 'output')} before one with "
                f"{counted(inputs, 'input')}. List them in the order in which the signal passes."
            )


def read_model(
    table: SystemTable, dt: Expression | None, axes: Values, by_tustin: bool = False
) -> tuple[Family, list[Expression]]:
    """The model, which may be improper, and the factors on it besides the table's own gain."""
    key, given = table.KEY, list(getattr(table, "series", ())) or [table]
    gains = [block.gain for block in given if block is not table]
    pids = [block for block in given if isinstance(block, PidTable) and block.form == "kp"]
    others = [block for block in given if block.form != "kp"]

    def read(blocks: list[SystemTable]) -> list[Model]:
        return [MODELS[one.form].of(one, key, table.continuous, axes) for one in _pooled(blocks)]

    blocks: list[Family] = [*read(others)]
    _require_fitting(blocks, key)
    if table.continuous and others:
        if dt is None:
            raise SweepError(
                f"{key} is in s, so it needs the sample time. Add plant.dt, in seconds (with "
                "plant.continuous = false if the plant is in z)."
            )
        require(dt, axes, f"{key}.dt", "positive", lambda dt: dt <= 0)
        excess = max(-Product(blocks).relative_degree, 0) if by_tustin else 0
        # Tustin's rule takes s + 2/dt to (4/dt) z / (z + 1), which undoes the poles that are added.
        added = [_roots([], [constant(-2) / dt] * excess)] if excess else []
        blocks = [Sampled(read([*others, *added]), dt, by_tustin)]
        if excess:
            undoing = _roots([constant(0)] * excess, [constant(-1)] * excess)
            blocks.append(MODELS["poles"].of(undoing, key, False, axes))
            blocks[0].relative_degree, gains = -excess, gains + [constant(4) / dt] * excess
    blocks += [read_pid(block, key, dt, axes) for block in pids]
    _require_fitting(blocks, key)
    family = blocks[0] if len(blocks) == 1 else Product(blocks)
    if len(given) > 1:
        limits.require(family.order, limits.ORDER, f"the order of {key}.series", "Reduce it.")
    return family, gains


def product_of(gains: list[Expression]) -> Expression:
    return functools.reduce(mul, gains)
