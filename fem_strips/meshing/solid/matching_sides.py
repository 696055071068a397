"""Gives opposite sides of a periodic box the same phases, or warns that the data are not periodic.

Every rank fetches the voxels at the sides, has `side_mismatches` change a few, and keeps its own.
"""

from dataclasses import replace

import numpy as np

from fem_strips.meshing.options import AXES
from fem_strips.meshing.solid.side_mismatches import (
    HIGH_SIDE,
    LOW_SIDE,
    close_mismatches,
    mismatch_in,
)
from fem_strips.meshing.solid.sources import Solid
from fem_strips.regions.table import RegionTable
from fem_strips.runtime.arrays import Ints
from fem_strips.runtime.arrays.boxes import Box, intersection_within

# Periodic data may keep other phases on this fraction of two sides, where borders graze them.
# Sixty periodic grains in 32³ voxels keep up to 0.09.
MAX_MISMATCH = 0.1


def with_matching_sides(solid: Solid) -> tuple[Solid, list[str]]:
    """Match the phases on opposite sides, where they differ only in narrow bands. Collective.

    Returns:
        The new voxels, and a warning if the sides across some axis still differ much.

    Raises:
        ValueError: If no two opposite sides have data.
    """
    phase_of_label = _phase_of_label(solid.regions.table)
    solid = solid._replace(regions=replace(solid.regions, labels=solid.regions.labels.copy()))

    faults = []
    has_opposite_sides = False
    for axis in reversed(range(3)):
        slab = _slab(solid, axis)
        has_opposite_sides |= bool(slab[HIGH_SIDE].any() and slab[LOW_SIDE].any())
        if solid.shape[axis] > 2:  # Or else a side would be in the slab twice.
            close_mismatches(slab, phase_of_label)
            _write_layer(solid, axis, 0, slab[LOW_SIDE])
            _write_layer(solid, axis, solid.shape[axis] - 1, slab[HIGH_SIDE])
        mismatch = mismatch_in(slab, phase_of_label).mean()
        # A laminate may have an interface just there.
        phases_of_sides = phase_of_label[slab[[HIGH_SIDE, LOW_SIDE]]]
        are_uniform = not np.ptp(phases_of_sides, axis=(1, 2)).any()
        if mismatch > MAX_MISMATCH and not are_uniform:
            faults.append(f"{mismatch:.1%} of their area across {AXES[2 - axis]}")
    if not has_opposite_sides:
        raise ValueError("periodic needs flat walls on opposite sides, and this domain has none")
    if not faults:
        return solid, []
    return solid, [
        f"the data are not periodic, or have details as small as a voxel: opposite sides differ in "
        f"{' and '.join(faults)}; the nodes match wherever both sides have cells"
    ]


def _phase_of_label(table: RegionTable) -> Ints:
    """List the phase of each label from 0. Without phases, all regions count as one."""
    labels = np.arange(len(table.regions) + 1, dtype=np.int32)
    return np.sign(labels) if table.phase_map is None else table.phase_map.at(labels)


def _layer(solid: Solid, axis: int, index: int) -> Box:
    box = [slice(0, count) for count in solid.shape]
    box[axis] = slice(index, index + 1)
    return tuple(box)


def _slab(solid: Solid, axis: int) -> Ints:
    """Give every rank the last two layers along an axis, and then the first two. Collective."""
    indices = np.arange(-2, 2) % solid.shape[axis]
    layers = [solid.labels_in(_layer(solid, axis, index)) for index in indices.tolist()]
    return np.array([layer.squeeze(axis) for layer in layers], np.int32)


def _write_layer(solid: Solid, axis: int, index: int, labels: Ints) -> None:
    """Overwrite this rank's part of one layer of the voxels."""
    layer = _layer(solid, axis, index)
    held = solid.held
    part = np.expand_dims(labels, axis)[intersection_within(layer, held, frame=layer)]
    solid.regions.labels[intersection_within(layer, held, frame=held)] = part
