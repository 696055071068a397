"""The regions as the mesher sees them: labelled voxels, each with its depth below the borders.

A point belongs to the label whose voxels round it have the greatest trilinear sum of depths.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fem_strips.grid.world import World
from fem_strips.regions.table import PhaseMap
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.arrays.boxes import Box
from fem_strips.runtime.compiling.kernels import inline, kernel

HALVINGS = 5  # Of an edge, in search of its border. Then the sums count as linear.


class Solid(NamedTuple):
    """A box of voxels. Lengths are along x, y and z."""

    shape: tuple[int, ...]
    corners: Floats  # The least and the greatest.
    # The labels and the depths in a box of them, with infinity far from all borders. Collective.
    read: Callable[[Box], tuple[Ints, Floats]]
    volumes: Floats  # Of the regions.
    phases: PhaseMap | None
    must_keep_shape: bool = False  # Whether what is missing is the outside of a user's mesh.
    has_sheets: bool = False  # Whether cracks were sought.
    world: World | None = None  # Where its mesh is to lie.

    @property
    def voxel(self) -> Floats:
        voxel: Floats = (self.corners[1] - self.corners[0]) / self.shape[::-1]
        return voxel

    def voxels_in(self, low: Floats, high: Floats) -> "Voxels":
        """Those that decide on the points between these corners. Collective."""
        first, last = np.floor((np.array([low, high]) - self.corners[0]) / self.voxel - 0.5)
        sides = zip(first.astype(int)[::-1], last.astype(int)[::-1], self.shape, strict=True)
        box = tuple(slice(min(max(a, 0), n - 1), min(b + 2, n)) for a, b, n in sides)
        labels, depths = self.read(box)
        depths = np.where(np.isinf(depths), np.float32(0.5), depths.clip(1e-3))
        start = np.array([side.start for side in box[::-1]])
        return Voxels(
            np.ascontiguousarray(labels, np.int32), depths, start, self.corners[0], self.voxel
        )


class Voxels(NamedTuple):
    labels: Ints
    depths: Floats
    start: Ints
    origin: Floats
    voxel: Floats

    def labels_at(self, points: Floats) -> Ints:
        return _labels_at(self.labels, self.depths, self.start, self._places(points))

    def crossings(self, points: Floats, labels: Ints, links: Ints) -> Floats:
        """How far along each link the label of its first point gives way to that of the second."""
        return _crossings(self.labels, self.depths, self.start, self._places(points), labels, links)

    def beside_borders(self) -> Floats:
        """Points on the borders, about a voxel apart."""
        found = []
        for axis in range(3):
            places = np.argwhere(np.diff(self.labels, axis=axis)) + 0.5 * (np.arange(3) == axis)
            found.append(self.origin + (places[:, ::-1] + self.start + 0.5) * self.voxel)
        return np.concatenate(found)

    def _places(self, points: Floats) -> Floats:
        places: Floats = (points - self.origin) / self.voxel - 0.5
        return places


@inline
def _cube(labels: Ints, depths: Floats, start: Ints, place: Floats, at: Ints, sums: Floats) -> None:
    """Fill in the labels of the eight voxels round a place, and their weighted depths."""
    x, y, z = place[0] - start[0], place[1] - start[1], place[2] - start[2]
    i, j, k = int(np.floor(x)), int(np.floor(y)), int(np.floor(z))
    for c in range(8):
        weight = (x - i if c & 1 else 1 - x + i) * (y - j if c & 2 else 1 - y + j)
        index = (
            min(max(k + (c >> 2), 0), labels.shape[0] - 1),
            min(max(j + (c >> 1 & 1), 0), labels.shape[1] - 1),
            min(max(i + (c & 1), 0), labels.shape[2] - 1),
        )
        at[c], sums[c] = labels[index], depths[index] * weight * (z - k if c & 4 else 1 - z + k)


@inline
def _sum_for(label: int, at: Ints, sums: Floats) -> float:
    total = 0.0
    for c in range(8):
        total += sums[c] * (at[c] == label)
    return total


@kernel
def _labels_at(labels: Ints, depths: Floats, start: Ints, places: Floats) -> Ints:
    found, at, sums = np.empty(len(places), np.int32), np.empty(8, np.int32), np.empty(8)
    for n in range(len(places)):
        _cube(labels, depths, start, places[n], at, sums)
        best, most = at[0], _sum_for(at[0], at, sums)
        for c in range(1, 8):
            total = _sum_for(at[c], at, sums)
            if total > most + 1e-9:
                best, most = at[c], total
        found[n] = best
    return found


@kernel
def _crossings(
    labels: Ints, depths: Floats, start: Ints, places: Floats, of_places: Ints, links: Ints
) -> Floats:
    shares, at, sums, place = np.empty(len(links)), np.empty(8, np.int32), np.empty(8), np.empty(3)
    for n in range(len(links)):
        a, b = links[n, 0], links[n, 1]
        low, high, near, far = 0.0, 1.0, -1.0, -1.0
        for _ in range(HALVINGS):
            share = (low + high) / 2
            for k in range(3):
                place[k] = places[a, k] + share * (places[b, k] - places[a, k])
            _cube(labels, depths, start, place, at, sums)
            lead = _sum_for(of_places[a], at, sums) - _sum_for(of_places[b], at, sums)
            if lead > 1e-9 or (lead > -1e-9 and share < 0.5):
                low, near = share, max(lead, 1e-9)
            else:
                high, far = share, max(-lead, 1e-9)
        shares[n] = low + (high - low) * (near / (near + far) if min(near, far) > 0 else 0.5)
    return shares
