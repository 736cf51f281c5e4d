"""det(e - F) in O(log N), by orthogonal cyclic reduction of the trial's equations.

What runs backwards has a state too, which is known at the trial's end and not at its start. With
all that is inside it eliminated, a stretch of the trial is some equations in the states at its two
ends. Two stretches join by eliminating the state between them, and the pivots make the determinant.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ilckernels.arrays import Array, hermitian
from ilckernels.sigma.coordinates import in_one_basis
from ilckernels.sigma.segments import Segment, of_multipliers


class _Stretch(NamedTuple):
    """A stretch of the trial, with all that is inside it eliminated.

    It holds, for each e, the equations start x1 + end x2 = 0, and log2 of the size of the pivots.
    """

    start: Array
    end: Array
    log_size: Array

    @classmethod
    def eliminating(cls, inside: Array, start: Array, end: Array, log_size: Any) -> _Stretch:
        count = inside.shape[2]
        upper: Any = np.linalg.qr(np.concatenate([inside, start, end], axis=2), mode="r")
        pivots = np.abs(np.diagonal(upper, axis1=1, axis2=2)[:, :count])
        start, end = np.split(upper[:, count:, count:], [start.shape[2]], axis=2)
        return cls(start, end, log_size + np.log2(pivots).sum(axis=1))

    def then(self, other: _Stretch) -> _Stretch:
        start = np.pad(self.start, [(0, 0), (0, other.start.shape[1]), (0, 0)])
        end = np.pad(other.end, [(0, 0), (self.end.shape[1], 0), (0, 0)])
        inside = np.concatenate([self.end, other.start], axis=1)
        return self.eliminating(inside, start, end, self.log_size + other.log_size)


def _step(segment: Segment, backward: Array, weights: Array) -> _Stretch:
    """Return the form's derivatives by the `backward` unknowns and states, and the others'
    dynamics."""
    count, is_back = len(segment.kinds), backward[len(segment.kinds) :]
    equations = hermitian(segment.left) @ (segment.right * weights[..., None])
    forth = np.where(is_back[:, None], 0, segment.dynamics)
    equations[:, count:] += forth - np.diag(is_back) @ np.eye(segment.states, len(backward), count)
    end = (
        hermitian(segment.dynamics - forth)
        - np.eye(len(backward), segment.states, -count) * ~is_back
    )
    end = np.broadcast_to(end, (len(equations), *end.shape[1:]))
    rows = equations.any(axis=(0, 2)) | end.any(axis=(0, 2))
    inside, start = np.split(equations[:, rows], [count], axis=2)
    return _Stretch.eliminating(inside[..., inside.any(axis=(0, 1))], start, end[:, rows], 0.0)


def _well_scaled(segments: list[Segment], backward: Array, slope: float) -> list[Segment]:
    """Return the segments in coordinates that follow the scaling.

    Otherwise the two directions' couplings across a stretch would differ by too many digits.
    """
    is_back = backward[len(segments[0].kinds) :]
    growth = np.exp2(np.where(is_back, -slope, slope))
    segments = in_one_basis(
        [segment.map(lambda m: m[None]) for segment in segments], is_back, growth
    )
    return [segment.map(lambda m: m[0]) for segment in segments]


def log_size(segments: list[Segment], channels: int, slope: float, values: Array) -> Array:
    """Return log2 abs(det(e - F)) at each of the `values`, but for a constant.

    The segments are one loop's, `shifted`.
    """
    backward = of_multipliers(segments)
    segments = _well_scaled(segments, backward, slope)
    weights = np.ones((len(values), segments[0].left.shape[1]), complex)
    weights[:, -channels:] = values[:, None]
    is_back, each = backward[len(segments[0].kinds) :], np.ones((len(values), 1, 1))
    known = np.eye(len(is_back))
    whole = _Stretch(each * known[~is_back, :0], each * known[~is_back], np.zeros(len(values)))
    for segment in segments:
        stretch = _step(segment, backward, weights)
        for level in range(segment.length.bit_length()):
            stretch = stretch.then(stretch) if level else stretch
            whole = whole.then(stretch) if segment.length >> level & 1 else whole
    last = _Stretch(each * known[is_back], each * known[is_back, :0], np.zeros(len(values)))
    return whole.then(last).log_size
