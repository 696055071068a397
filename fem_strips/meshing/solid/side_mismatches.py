"""Closes the narrow mismatches, in which two opposite sides of a periodic box differ in phase.

The first and the last layer of periodic voxels are a step apart, like any two neighbours. So a
slanted border leaves through one side and comes back beside that place. The band between the two
places is closed from both of its edges. A voxel changes only if that keeps the connections of the
regions within the box, and also those of the phases in the periodic solid.

A *slab* has the last two layers of the box along an axis, followed by the first two.
"""

import numpy as np
from scipy.ndimage import binary_dilation, binary_opening

from fem_strips.meshing.solid.staircase.simple_voxels import is_simple
from fem_strips.meshing.solid.vectors import Index, stepped
from fem_strips.runtime.arrays import Bools, Ints
from fem_strips.runtime.compiling.kernels import kernel

# A mismatch is closed up to a width of so many voxels. A border that grazes a side makes it wide.
MAX_MISMATCH_WIDTH = 6
# The layers of a slab that are the sides of the box.
HIGH_SIDE = 1
LOW_SIDE = 2

_OUTSIDE = -1
_CENTRE = (1, 1, 1)


def mismatch_in(slab: Ints, phase_of_label: Ints) -> Bools:
    """Mark the places at which the two sides in a slab have different phases."""
    differ: Bools = phase_of_label[slab[HIGH_SIDE]] != phase_of_label[slab[LOW_SIDE]]
    return differ


def close_mismatches(slab: Ints, phase_of_label: Ints) -> None:
    """Let the parts of the sides that match grow over the narrow parts that do not, in place."""
    mismatch = mismatch_in(slab, phase_of_label)
    too_wide_square = np.ones((MAX_MISMATCH_WIDTH + 1, MAX_MISMATCH_WIDTH + 1))
    is_narrow = ~binary_opening(mismatch, too_wide_square)
    previous_count = None
    while mismatch.sum() != previous_count:
        previous_count = mismatch.sum()
        for side in HIGH_SIDE, LOW_SIDE:
            is_at_edge = mismatch & is_narrow & binary_dilation(~mismatch)
            _take_opposite_phase(slab, phase_of_label, side, np.argwhere(is_at_edge))
            mismatch = mismatch_in(slab, phase_of_label)


@kernel
def _take_opposite_phase(slab: Ints, phase_of_label: Ints, side: int, places: Ints) -> None:
    """Give the voxels at (n, 2) places of one side the phase of the other, where that is possible.

    A voxel on an edge of the box has partners across the other axes too. Those that match it must
    all change with it.
    """
    for row, column in places:
        old = phase_of_label[slab[side, row, column]]
        new = phase_of_label[slab[HIGH_SIDE + LOW_SIDE - side, row, column]]
        if old == new:  # It has changed with a partner.
            continue
        partners = [
            (side, i, j)
            for i in (row, _partner(row, slab.shape[1]))
            for j in (column, _partner(column, slab.shape[2]))
        ]
        labels_before = [slab[voxel] for voxel in partners]
        for voxel in partners:
            is_to_change = phase_of_label[slab[voxel]] == old
            if is_to_change and not _change_phase(slab, phase_of_label, voxel, new):
                for n, label in enumerate(labels_before):
                    slab[partners[n]] = label
                break


@kernel
def _partner(index: int, count: int) -> int:
    """Return the last index for the first, and the reverse. Any other is its own partner."""
    return count - 1 - index if index in (0, count - 1) else index


@kernel
def _change_phase(slab: Ints, phase_of_label: Ints, voxel: Index, phase: int) -> bool:
    """Join a voxel to a region of this phase beside it, if that keeps all connections."""
    labels, phases = _surroundings(slab, phase_of_label, voxel)
    if not is_simple(phases, _CENTRE, phase, True):
        return False
    for axis in range(3):
        for direction in (-1, 1):
            neighbour = stepped(_CENTRE, axis, direction)
            label = labels[neighbour]
            is_candidate = label != _OUTSIDE and phases[neighbour] == phase
            if is_candidate and is_simple(labels, _CENTRE, label, True):
                slab[voxel] = label
                return True
    return False


@kernel
def _surroundings(slab: Ints, phase_of_label: Ints, voxel: Index) -> tuple[Ints, Ints]:
    """Return the 3³ labels round a voxel in the box, and the 3³ phases in the periodic solid."""
    side, row, column = voxel
    _, row_count, column_count = slab.shape
    labels = np.empty((3, 3, 3), np.int32)
    phases = np.empty((3, 3, 3), np.int32)
    for place in np.ndindex(3, 3, 3):
        layer = side + place[0] - 1
        i = row + place[1] - 1
        j = column + place[2] - 1
        label = slab[layer, i % row_count, j % column_count]
        is_opposite = layer == HIGH_SIDE + LOW_SIDE - side
        is_in_box = not is_opposite and 0 <= i < row_count and 0 <= j < column_count
        labels[place] = label if is_in_box else _OUTSIDE
        phases[place] = phase_of_label[label]
    return labels, phases
