"""Gives opposite sides of a periodic box the same phases, by changing a few of their voxels.

The first and the last layer of periodic voxels are a step apart, like any two neighbours. So a
slanted border leaves through one side and comes back beside that place. The strip between the two
places is closed from both of its edges, by changes that keep all connections.
"""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy.ndimage import binary_opening

from fem_strips.meshing.options import AXES
from fem_strips.meshing.solid.simple_voxels import relabel_if_simple
from fem_strips.meshing.solid.sources import Solid
from fem_strips.regions.table import RegionTable
from fem_strips.runtime.arrays import Bools, Ints
from fem_strips.runtime.arrays.boxes import Box, intersection_within
from fem_strips.runtime.mpi.collectives import allreduce

# A strip is closed if it is at most so many voxels wide. A border that grazes a side makes it wide.
MAX_STRIP_WIDTH = 6
# Data are periodic if opposite sides differ at most so many times as much as the two neighbouring
# layers that differ most.
MAX_MISMATCH_RATIO = 1.5

# A slab has three layers: the outside, the side of the box, and the next one inward. A frame of one
# voxel runs round them.
_SIDE = np.s_[1, 1:-1, 1:-1]


def with_matching_sides(solid: Solid) -> tuple[Solid, list[str]]:
    """Match the sides across each axis along which the voxels are periodic. Collective.

    Returns:
        The new voxels, and a warning if there is an axis along which they are not.

    Raises:
        ValueError: If no two opposite sides have data.
    """
    phase_of_label = _phase_of_label(solid.regions.table)
    solid = solid._replace(regions=replace(solid.regions, labels=solid.regions.labels.copy()))

    faults = []
    has_opposite_sides = False
    for axis in reversed(range(3)):
        slabs = [_slab(solid, axis, is_high) for is_high in (False, True)]
        has_opposite_sides |= all(slab[_SIDE].any() for slab in slabs)
        mismatch = _differ(slabs[0][_SIDE], slabs[1][_SIDE], phase_of_label)
        allowed = MAX_MISMATCH_RATIO * _greatest_inner_mismatch(solid, axis, phase_of_label)
        if solid.shape[axis] > 2:  # Or else each side would be the other's next layer.
            _close_strips(slabs, mismatch, phase_of_label)
        is_closed = not _differ(slabs[0][_SIDE], slabs[1][_SIDE], phase_of_label).any()
        if is_closed or mismatch.sum() <= allowed:
            _write_side(solid, axis, 0, slabs[0][_SIDE])
            _write_side(solid, axis, solid.shape[axis] - 1, slabs[1][_SIDE])
        else:
            faults.append(f"{mismatch.mean():.1%} of their area across {AXES[2 - axis]}")
    if not has_opposite_sides:
        raise ValueError("periodic needs flat walls on opposite sides, and this domain has none")
    if not faults:
        return solid, []
    return solid, [
        f"the data are not periodic: opposite sides differ in {' and '.join(faults)}; the nodes "
        "match wherever both sides have cells"
    ]


def _phase_of_label(table: RegionTable) -> Ints:
    """List the phase of each label from 0. Without phases, all regions count as one."""
    labels = np.arange(len(table.regions) + 1)
    return np.sign(labels) if table.phase_map is None else table.phase_map.at(labels)


def _layers(solid: Solid, axis: int, start: int, stop: int) -> Box:
    whole = [slice(0, count) for count in solid.shape]
    whole[axis] = slice(start, stop)
    return tuple(whole)


def _slab(solid: Solid, axis: int, is_high: bool) -> Ints:
    """Give every rank the slab at one side of the box. Collective.

    Each side of the box has a negative label of its own beyond it.
    """
    count = solid.shape[axis]
    thickness = min(2, count)
    start = count - thickness if is_high else 0
    layers = np.moveaxis(solid.labels_in(_layers(solid, axis, start, start + thickness)), axis, 0)
    side_and_next = layers[[-1, 0] if is_high else [0, -1]].astype(np.int32)
    beyond = (-1, 0), (-2, -3), (-4, -5)
    return np.ascontiguousarray(
        np.pad(side_and_next, ((1, 0), (1, 1), (1, 1)), constant_values=beyond)
    )


def _write_side(solid: Solid, axis: int, index: int, labels: Ints) -> None:
    """Overwrite this rank's part of one layer of the voxels."""
    layer = _layers(solid, axis, index, index + 1)
    held = solid.held
    part = np.expand_dims(labels, axis)[intersection_within(layer, held, frame=layer)]
    solid.regions.labels[intersection_within(layer, held, frame=held)] = part


def _differ(labels: Ints, others: Ints, phase_of_label: Ints) -> Bools:
    differ: Bools = phase_of_label[labels] != phase_of_label[others]
    return differ


def _greatest_inner_mismatch(solid: Solid, axis: int, phase_of_label: Ints) -> int:
    """Count the voxels in which the two least alike neighbouring layers differ. Collective."""
    graph = solid.graph
    layers = np.moveaxis(solid.regions.labels, axis, 0)
    is_owned = np.moveaxis(graph.is_owned.reshape(graph.box_shape), axis, 0)
    counts = np.zeros(solid.shape[axis], np.int64)
    for k in range(len(layers) - 1):
        differ = _differ(layers[k], layers[k + 1], phase_of_label)
        counts[graph.box[axis].start + k] = np.count_nonzero(differ & is_owned[k])
    return int(allreduce(graph.comm, counts).max())


def _close_strips(slabs: list[Ints], mismatch: Bools, phase_of_label: Ints) -> None:
    """Let the parts of the sides that match grow over the narrow parts of the `mismatch`."""
    is_wide = binary_opening(mismatch, np.ones((MAX_STRIP_WIDTH + 1,) * 2))
    voxels = np.argwhere(mismatch & ~is_wide) + 1
    steps = (0, 1), (0, -1), (1, 0), (-1, 0)
    previous_count = None
    while len(voxels) != previous_count:
        previous_count = len(voxels)
        for step, (own, opposite) in product(steps, (slabs, slabs[::-1])):
            _grow(own, opposite, voxels, np.array(step), phase_of_label)
            voxels = voxels[_differ(own[1, *voxels.T], opposite[1, *voxels.T], phase_of_label)]


def _grow(own: Ints, opposite: Ints, voxels: Ints, step: Ints, phase_of_label: Ints) -> None:
    """Give some (n, 2) voxels of a side the label that lies a `step` away.

    That label must face the same region as the voxel does, and have its phase.
    """
    faces_same_region = opposite[1, *voxels.T] == opposite[1, *(voxels + step).T]
    voxels = voxels[faces_same_region]
    labels = own[1, *(voxels + step).T]
    matches = ~_differ(labels, opposite[1, *voxels.T], phase_of_label)
    in_slab = np.insert(voxels[matches], 0, 1, axis=1)
    relabel_if_simple(own, np.ascontiguousarray(in_slab), labels[matches])
