"""Finding the loops that earlier releases realised wrongly, by not reordering their sections."""

from __future__ import annotations

import numpy as np

from ilckernels.tracing.arguments import parts_of
from ilcsweep._control import realise
from ilcsweep._control.forms import Roots
from ilcsweep._control.section_order import error_growth
from ilcsweep._control.two_sided import TwoSided
from ilcsweep._problem.blocks.model_laws import SHIFT
from ilcsweep._problem.blocks.transfer import ZeroPhase
from ilcsweep._problem.expressions.grid import Points, Values, thinned
from ilcsweep._problem.loop import Loop
from ilcsweep._problem.sharing import Sharing

_LOOPS_TRIED = 32
#: Rounding errors that grow by this factor come within a hundredth of sigma's tolerance.
_HARMFUL_GROWTH = 1e5


def has_badly_ordered_roots(loop: Loop, axes: Values) -> bool:
    """Say whether a cascade of this loop would lose digits, at a sample of the sweep's points."""
    sharing = Sharing(loop)
    names = sharing.unit_loop_names  # a gain moves no root
    sample = thinned({name: axes[name] for name in axes if name in names}, _LOOPS_TRIED)
    at = Points.mesh(sample, sample)
    at = Points({**at.values, SHIFT: np.zeros(at.count, np.int64)}, at.count)
    q = loop.filter.system if isinstance(loop.filter, ZeroPhase) else loop.filter
    blocks = loop.closed(sharing.plant), loop.model and loop.closed(loop.model), sharing.law, q
    operators = tuple(block.at(at) for block in blocks if block)
    cascades = parts_of(operators, Roots)
    cascades += [Roots(0 * x.back, x.back, x.is_complex) for x in parts_of(operators, TwoSided)]
    return any(
        (error_growth(sections) > _HARMFUL_GROWTH).any()
        for cascade in cascades
        for sections in realise.sections_of(cascade.zeros, cascade.poles, cascade.is_complex)
    )
