"""From a grid of verdicts to the curves between them, in the unit square.

Marching squares links the edges of the grid whose ends differ. Root finding puts a point on each of
those, and the chords between such points are then split wherever the curve bends.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._tasks.boundary.roots import Height, across, crossings

#: A chord is split until the curve keeps this close to it, which gives areas to 1e-3.
_FLATNESS = 3e-4
#: No curve takes more rounds of splitting than this, each of which about halves its chords.
_MOST_ROUNDS = 20
#: The corners of a cell, anticlockwise.
_CORNERS = ((0, 0), (1, 0), (1, 1), (0, 1))

Node = tuple[int, int]
#: An edge of the grid, from a node that passes to one that fails or lies outside.
Edge = tuple[Node, Node]


class Ring(NamedTuple):
    """The edges that a closed outline crosses, with what passes on its left.

    `is_inside` says, for each, whether the way to the next lies in the box, and not along its rim.
    """

    edges: list[Edge]
    is_inside: Array


def rings(passes: Array, nodes: list[Array], height: Height) -> list[Ring]:
    """Outline the nodes that pass. A cell with two opposite ones is decided by its centre."""
    padded = np.pad(passes, 1)
    rows, columns = np.add(passes.shape, 1)
    corners = np.array([padded[i : i + rows, j : j + columns] for i, j in _CORNERS])
    saddles = np.argwhere((corners != np.roll(corners, 1, axis=0)).all(axis=0)) - 1
    centres = np.transpose([(x[k] + x[k + 1]) / 2 for x, k in zip(nodes, saddles.T, strict=True)])
    joined = {(i, j) for i, j in saddles[height(centres) <= 0].tolist()}
    following: dict[Edge, tuple[Edge, bool]] = {}
    for i, j in (np.argwhere(corners.any(axis=0) & ~corners.all(axis=0)) - 1).tolist():
        cell, inside = [(i + di, j + dj) for di, dj in _CORNERS], corners[:, i + 1, j + 1]
        leaving = [k for k in range(4) if inside[k - 1] and not inside[k]]
        entering = [k for k in range(4) if inside[k] and not inside[k - 1]]
        for k in leaving:
            end = entering[0] if len(entering) == 1 else (k + (1 if (i, j) in joined else -1)) % 4
            is_inside = 0 <= i < rows - 2 and 0 <= j < columns - 2
            following[cell[k - 1], cell[k]] = (cell[end], cell[end - 1]), is_inside
    found = []
    while following:
        edge, edges, flags = next(iter(following)), [], []
        while edge in following:
            edges.append(edge)
            edge, is_inside = following.pop(edge)
            flags.append(is_inside)
        found.append(Ring(edges, np.array(flags)))
    return found


@dataclass
class Outline:
    """A closed polygon, with what passes on its left.

    For the chord from each point to the next, `is_inside` says that it is part of a boundary and
    not of the box's rim, and `is_settled` that it need not be split.
    """

    points: Array
    is_inside: Array
    is_settled: Array

    @property
    def chords(self) -> Array:
        return np.roll(self.points, -1, axis=0) - self.points

    def bulges(self) -> Array:
        """Estimate how far the curve strays from each chord, from the turns at its two ends."""
        chords = self.chords @ np.array([1, 1j])
        turns = np.abs(np.angle(chords * np.roll(chords, 1).conj()))
        turns[~np.roll(self.is_inside, 1) | ~self.is_inside] = 1  # the rim tells nothing
        return np.abs(chords) * np.maximum(turns, np.roll(turns, -1)) / 8

    def without_repeats(self, tolerance: float) -> Outline:
        """Return this outline without the chords that have no length, and so no direction."""
        kept = np.linalg.norm(self.chords, axis=1) > tolerance
        kept[0] |= not kept.any()
        return Outline(self.points[kept], self.is_inside[kept], self.is_settled[kept])

    def curves(self, margin: float) -> list[Array]:
        """Return its stretches inside the box. A closed one ends on its first point.

        What runs less than `margin` from the rim encloses nothing, and is left out.
        """
        near = np.abs(self.points[..., None] - np.array([0, 1])) < margin
        is_drawn = self.is_inside & ~(near & np.roll(near, -1, axis=0)).any(axis=(1, 2))
        start = int(np.argmin(is_drawn))
        points, is_drawn = np.roll(self.points, -start, axis=0), np.roll(is_drawn, -start)
        points = np.concatenate([points, points[:1]])
        stretches = np.flatnonzero(np.diff(is_drawn, prepend=False, append=False)).reshape(-1, 2)
        return [points[first : last + 1] for first, last in stretches]


def area(polygon: Array) -> float:
    """Return the area of a polygon, which is negative for a hole."""
    x, y = polygon.T
    return float(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2


def split_bends(
    outlines: list[Outline], height: Height, tolerance: float, reach: float, at_once: int
) -> None:
    """Add points where the curves bend, each found at right angles to the middle of its chord.

    It is looked for up to `reach` away.
    """
    for _ in range(_MOST_ROUNDS):
        bulges = [each.bulges() * (each.is_inside & ~each.is_settled) for each in outlines]
        wanted = [np.flatnonzero(bulge > _FLATNESS) for bulge in bulges]
        if not any(map(len, wanted)):
            return
        parts = zip(outlines, bulges, wanted, strict=True)
        columns = zip(*((x.points[k], x.chords[k], bulge[k]) for x, bulge, k in parts), strict=True)
        starts, chords, steps = map(np.concatenate, columns)
        middles, lengths = starts + chords / 2, np.linalg.norm(chords, axis=1)
        outwards = chords[:, ::-1] * [1, -1] / lengths[:, None]
        found, brackets = across(height, middles, outwards, steps, reach)
        added = np.full(middles.shape, np.nan)
        added[found] = crossings(height, brackets, tolerance, at_once)
        is_settled = ~(np.linalg.norm(added - middles, axis=1) > _FLATNESS)
        cuts = np.cumsum([len(chosen) for chosen in wanted])[:-1]
        results = zip(
            outlines, wanted, np.split(added, cuts), np.split(is_settled, cuts), strict=True
        )
        for outline, chosen, points, settled in results:
            outline.is_settled[chosen] = settled
            is_new = ~np.isnan(points[:, 0])
            after = chosen[is_new] + 1
            outline.points = np.insert(outline.points, after, points[is_new], axis=0)
            outline.is_inside = np.insert(outline.is_inside, after, True)
            outline.is_settled = np.insert(outline.is_settled, after, settled[is_new])
