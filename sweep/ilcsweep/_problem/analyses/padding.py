"""Where the trial's ends make sigma or the noise worse than the z-domain test expects, and the
padding that cures that.

As the padding grows, F tends to a section of a Toeplitz matrix, whose norm is at most the whole
law's peak. A padding is enough when four times as much changes nothing, which is measured on a few
random signals: for those of unit variance, the mean of |D x|^2 is the squared Frobenius norm of D.
"""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from ilckernels.arrays import Array
from ilckernels.stages import Stage
from ilckernels.stages.products import product
from ilcsweep._problem.analyses.base import Analysis, Outcome, count_each
from ilcsweep._problem.assess import passes
from ilcsweep._problem.blocks.model_laws import OptimalLaw
from ilcsweep._problem.operators import Operators
from ilcsweep._problem.sharing import Sharing
from ilcsweep._problem.variables import Variable

#: sqrt(sigma) counts as worse than the z-domain peak if it exceeds it by this much.
MARGIN = 0.01
#: The noise counts as worse if the boundary effects multiply it by this.
_NOISIER = 1.5
#: A padding is enough if more would change F by less than this.
_SAME_MAP = 1e-3
#: It must also change the noise by less than this share.
_SAME_NOISE = 0.1
_PADDINGS = (2, 5, 10, 20, 30, 50, 80, 120, 200, 300, 500, 800, 1200, 2000, 3000, 5000, 8000)
_FOURFOLD = 3  # steps along those
_SIGNALS = 3
#: A padding is suggested up to this many times the trial's length.
_MOST_TRIALS = 2
#: One of up to this many samples is suggested whatever that length.
_MOST_ANYWAY = 500
#: Its name among a problem's analyses, which also starts its counts of each padding.
PADDING = "padding"
_KEY = f"{PADDING}."


class _Images(NamedTuple):
    """The images of some random signals, for each unit-gain loop.

    `mapped` is F x. `noise` is C P G w, divided by the root of the number of counted samples.
    """

    mapped: Array
    noise: Array

    def is_like(self, other: _Images) -> Array:
        allowed = _SAME_NOISE**2 * (1 + _mean_square(other.noise))
        is_same_map = _mean_square(self.mapped - other.mapped) <= _SAME_MAP**2
        return is_same_map & (_mean_square(self.noise - other.noise) <= allowed)


def _mean_square(of_signals: Array) -> Array:
    return (np.abs(of_signals) ** 2).sum(axis=(2, 3)).mean(axis=1)


def _images(
    operators: Operators, unit_loops: Array, gains: Array, counted: range, padding: int
) -> _Images:
    """Pass random signals through the loops with a given padding.

    The signals are the same whatever the padding. With nothing `counted` there is no noise.
    """
    loops = operators.loops(unit_loops, padding).scaled(gains)

    def of_signals(stage: Stage, inputs: int, outputs: int, kept: range) -> Array:
        drawn = np.random.default_rng(0).standard_normal(
            (loops.samples - padding, _SIGNALS, inputs)
        )
        signals = np.pad(drawn, ((padding, 0), (0, 0), (0, 0))).swapaxes(0, 1)
        each = [product(stage, x[None], len(loops), outputs)[:, kept] for x in signals]
        return np.stack(each, axis=1)

    mapped = of_signals(loops.iteration, loops.inputs, loops.inputs, loops.trial)
    if not counted:
        return _Images(mapped, 0 * mapped[:, :, :0])
    path = loops.plant @ loops.only(loops.trial) @ loops.filter @ loops.learning @ loops.learnt_from
    kept = range(padding + counted.start, padding + counted.stop)
    noise = of_signals(path, loops.outputs, loops.outputs, kept)
    return _Images(mapped, noise / np.sqrt(len(counted) * loops.outputs))


def _suspects(operators: Operators, values: Mapping[str, Array]) -> Array:
    """Mark where sigma is worse than the peak, and where the noise may be, as (2, unit loop,
    gain)."""
    suspects = np.zeros((2, *operators.gains.shape), bool)
    if "sigma" in values and "z_peak" in values:
        peak = values["z_peak"][..., -1]
        suspects[0] = passes(peak) & (values["sigma"] > (peak + MARGIN) ** 2)
    if "noise_gain" in values:
        suspects[1] = (values["noise_gain"] > _NOISIER) & (values["noise_gain"] < np.inf)
    return suspects & ~operators.plant_leads[:, None]


def _of_group(
    operators: Operators, unit_loops: Array, suspects: Array, counted: range
) -> list[Array]:
    """Return the diagnostic's variables for some unit-gain loops of one group.

    Each unit-gain loop's padding is found at the largest of its gains that is suspect.
    """
    loop, gains, present = (
        operators.loop,
        operators.gains[unit_loops],
        int(operators.padding[unit_loops[0]]),
    )
    largest = np.abs(np.where(suspects.any(axis=0), gains, 0)).argmax(axis=1)
    tried = np.take_along_axis(gains, largest[:, None], 1)
    counted = counted if suspects[1].any() else range(0)
    images_with = functools.cache(
        functools.partial(_images, operators, unit_loops, tried[:, 0], counted)
    )
    samples, law = int(operators.samples[unit_loops[0]]), loop.law
    max_padding = max(_MOST_TRIALS * samples, _MOST_ANYWAY)
    is_dense = isinstance(law, OptimalLaw) and law.is_dense
    longest = OptimalLaw.MOST_DENSE_ROWS // loop.inputs if is_dense else np.inf
    ladder = [k for k in _PADDINGS if present < k and samples + 2 * k <= longest]
    needed, limit = np.zeros(len(unit_loops), int), images_with(present)
    for padding, more in zip(ladder, ladder[_FOURFOLD:], strict=False):
        if needed.all() or padding > max_padding:
            break
        limit = images_with(more)
        needed[(needed == 0) & images_with(padding).is_like(limit)] = padding
    now, best = (
        _mean_square(of_signals.noise)[:, None] for of_signals in (images_with(present), limit)
    )
    share = (gains / np.where(tried == 0, 1, tried)) ** 2
    is_cured = ((needed > 0) & ~images_with(present).is_like(limit))[:, None]
    by_sigma = suspects[0] & is_cured
    by_noise = suspects[1] & is_cured & (1 + share * now > _NOISIER**2 * (1 + share * best))
    return [needed[:, None] * (by_sigma | by_noise), by_sigma, by_noise]


class PaddingDiagnostic(Analysis):
    """Where F maps the input, this looks at the other analyses' results for boundary effects."""

    is_stored = False

    def __init__(self, others: Iterable[Analysis]) -> None:
        self.others = list(others)
        self.variables = {
            "padding_needed": Variable("a padding that cures the point, or 0", dtype="int32"),
            "sigma_by_ends": Variable("whether the ends make sigma worse", dtype="int8"),
            "noise_by_ends": Variable("whether the ends make the noise worse", dtype="int8"),
        }

    def axes_used(self, sharing: Sharing) -> frozenset[str]:
        return sharing.names.union(*(analysis.axes_used(sharing) for analysis in self.others))

    def counted(self, samples: int) -> range:
        return max([range(0), *(analysis.counted(samples) for analysis in self.others)], key=len)

    def compute(self, operators: Operators, outcome: Outcome) -> None:
        wanted = {"sigma", "z_peak", "noise_gain"} & set(outcome.earlier)
        earlier = {name: operators.as_computed(outcome.earlier[name]) for name in wanted}
        suspects = _suspects(operators, earlier)
        outcome.values |= {name: np.zeros(operators.gains.shape, int) for name in self.variables}
        for group, _ in operators.batches if suspects.any() else ():
            if len(unit_loops := group[suspects[:, group].any(axis=(0, 2))]):
                counted = self.counted(int(operators.samples[unit_loops[0]]))
                with np.errstate(all="ignore"):
                    results = _of_group(operators, unit_loops, suspects[:, unit_loops], counted)
                for name, values in zip(self.variables, results, strict=True):
                    outcome.values[name][unit_loops] = values

    def counts(self, values: Mapping[str, Array]) -> Mapping[str, int]:
        needed = values["padding_needed"]
        counts = Counter(f"{_KEY}{padding}" for padding in needed[needed > 0])
        return counts + Counter(count_each(**{k: values[k] > 0 for k in [*self.variables][1:]}))


def padding_needed(counts: Mapping[str, float]) -> int | None:
    """Return the padding that cures every point of a tally, or None if none is to be cured."""
    return max(
        (int(key.removeprefix(_KEY)) for key in counts if key.startswith(_KEY)), default=None
    )
