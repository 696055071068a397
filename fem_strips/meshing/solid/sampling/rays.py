"""Ray casting: where the lines through the centres of a box's voxels cross closed borders."""

from itertools import product
from typing import NamedTuple

import numpy as np

from fem_strips.regions.borders import Borders
from fem_strips.regions.containment import crossing_along_x
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.bins import point
from fem_strips.runtime.compiling.kernels import inline, kernel

# The steps from a voxel to the 26 that it touches, and the half of them that raise its number.
STEPS = np.array([step for step in product((1, 0, -1), repeat=3) if any(step)])
FORWARD_STEPS = STEPS[:13]
AXIS_STEPS = np.eye(3, dtype=np.int64)
DIAGONAL_STEPS = FORWARD_STEPS[np.count_nonzero(FORWARD_STEPS, axis=1) > 1]


class PlacedBorders(NamedTuple):
    """Borders within a box of voxels. No ray between the voxels' centres meets a triangle's edge.

    Attributes:
        borders: Their points count in voxels, whose centres lie at whole numbers.
        shape: The numbers of voxels along x, y and z. A voxel's number is its flat index in this.
    """

    borders: Borders
    shape: tuple[int, int, int]

    @property
    def strides(self) -> Ints:
        """By how much a voxel's number rises with a step along each axis."""
        return np.array([self.shape[1] * self.shape[2], self.shape[2], 1])

    def centres(self, voxels: Ints) -> Floats:
        """Return the (n, 3) places of these voxels."""
        return np.column_stack(np.unravel_index(voxels, self.shape)).astype(float)


class Crossings(NamedTuple):
    """The crossings of the steps in one direction, by voxel and then in the order of the step."""

    voxels: Ints  # Where the step starts.
    fractions: Floats  # How much of the step lies before the crossing.
    triangles: Ints
    sides: Ints  # The (n, 2) labels that the step leaves and enters.


class Hits(NamedTuple):
    """The first triangles that rays from some voxels' centres meet."""

    voxels: Ints
    triangles: Ints
    places: Floats  # The (n, 3) points at which they meet them.
    labels: Ints  # On the side of the triangle from which the ray comes.

    @staticmethod
    def joined(parts: "list[Hits]") -> "Hits":
        return Hits(*map(np.concatenate, zip(*parts, strict=True)))

    def selected(self, is_kept: Bools) -> "Hits":
        return Hits._make(column[is_kept] for column in self)


def crossings_along(placed: PlacedBorders, step: Ints) -> Crossings:
    """Find where one of the `FORWARD_STEPS`, from any voxel, crosses a triangle."""
    # A shear, and a rotation of the axes, turn the step into one along the first axis.
    axes = np.roll(np.arange(3), -step.argmax())
    slopes = step[axes] * [0, 1, 1]
    points = placed.borders.points[:, axes]
    sheared = np.ascontiguousarray(points - points[:, :1] * slopes)
    places, triangles, is_forward = _cross_first_axis(sheared, placed.borders.elements)

    starts: Ints = np.floor(places).astype(np.int64)
    fractions = places[:, 0] - starts[:, 0]
    unsheared: Ints = starts + np.outer(starts[:, 0], slopes)
    voxels = unsheared @ placed.strides[axes]
    sides = placed.borders.sides[triangles]
    sides = np.where(is_forward[:, None], sides, sides[:, ::-1])
    order = np.lexsort([fractions, voxels])
    return Crossings(voxels[order], fractions[order], triangles[order], sides[order])


def labels_at_centres(placed: PlacedBorders) -> Ints:
    """Return the label at each voxel's centre, by voxel number. Negative labels count as 0."""
    crossings = crossings_along(placed, AXIS_STEPS[2])
    left, entered = crossings.sides.clip(0).astype(np.int64).T
    # A sum of the changes does not mind the order of triangles that coincide. It is no label where
    # smoothed borders have passed through each other, and the sum of the squares tells that.
    sums = (entered - left).cumsum()
    is_label = (entered**2 - left**2).cumsum() == sums**2
    run_labels = np.append(0, np.where(is_label, sums, entered)).astype(np.int32)
    run_lengths = np.diff(crossings.voxels + 1, prepend=0, append=np.prod(placed.shape))
    return run_labels.repeat(run_lengths)


def hits_along(placed: PlacedBorders, step: Ints) -> tuple[Hits, Hits]:
    """Return what is seen from the start, and from the end, of each step that crosses a border."""
    crossings = crossings_along(placed, step)
    places = placed.centres(crossings.voxels) + crossings.fractions[:, None] * step
    ends = crossings.voxels + step @ placed.strides
    from_starts = Hits(crossings.voxels, crossings.triangles, places, crossings.sides[:, 0])
    from_ends = Hits(ends, crossings.triangles, places, crossings.sides[:, 1])
    is_first = np.diff(crossings.voxels, prepend=-1) != 0
    is_last = np.diff(crossings.voxels, append=-1) != 0
    return from_starts.selected(is_first), from_ends.selected(is_last)


@inline
def whole_numbers_between(least: float, greatest: float) -> range:
    return range(int(np.ceil(least)), int(np.floor(greatest)) + 1)


@kernel
def _cross_first_axis(points: Floats, triangles: Ints) -> tuple[Floats, Ints, Bools]:
    """Cross the triangles with all lines along x whose y and z are whole numbers.

    Returns:
        For each crossing its place, its triangle, and whether that faces towards greater x.
    """
    places = []
    crossed = []
    is_forward = []
    for triangle in range(len(triangles)):
        a = point(points, triangles[triangle, 0])
        b = point(points, triangles[triangle, 1])
        c = point(points, triangles[triangle, 2])
        for y in whole_numbers_between(min(a[1], b[1], c[1]), max(a[1], b[1], c[1])):
            for z in whole_numbers_between(min(a[2], b[2], c[2]), max(a[2], b[2], c[2])):
                x, facing = crossing_along_x(a, b, c, y, z)
                if facing != 0:
                    places.extend([x, float(y), float(z)])
                    crossed.append(triangle)
                    is_forward.append(facing > 0)
    return np.array(places).reshape(-1, 3), np.array(crossed), np.array(is_forward)
