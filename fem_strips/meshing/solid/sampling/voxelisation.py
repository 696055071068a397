"""Voxels for the regions of a solid field, which has only its closed borders.

The labels are sampled at the voxels' centres. Smooth borders need no more than that. Otherwise the
voxels are made smaller than the field's cells, and whatever is still thinner is painted one
voxel thick. The result is compared with the borders' topology, and refined until it agrees.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fem_strips.meshing.solid.sampling.painting import SIDE_LABELS, Painting, TooCoarseError
from fem_strips.meshing.solid.sampling.rays import PlacedBorders
from fem_strips.meshing.solid.sampling.repairs import repair, thicken_walls
from fem_strips.meshing.solid.sampling.topology import Topology, topology_of
from fem_strips.meshing.solid.sampling.voxel_sizes import (
    Bounds,
    estimate_cell_width,
    voxel_sizes_to_try,
)
from fem_strips.regions.borders import Borders
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.arrays.rows import argsort_rows

# Voxels that are wider than so many cells could join two thin parts that are a cell apart, if they
# were painted.
MAX_CELLS_PER_PAINTED_VOXEL = 0.8
# Points are rounded to about this fraction of the box, which hides their rounding errors.
RESOLUTION = 2.0**-28
# The borders are moved by these irrational fractions of a voxel, so that no ray meets an edge, and
# no row of centres runs within a film along the field's own cells.
OFFSET = 0.01 * np.sqrt([2, 3, 5])


class Voxelisation(NamedTuple):
    """A box of labelled voxels.

    Attributes:
        labels: The (slices, rows, columns) labels, along z, y and x. The outside has 0.
        corners: The (2, 3) least and greatest outer corners of the box, along x, y and z.
    """

    labels: Ints
    corners: Floats


def voxelise(
    borders: Borders, region_count: int, cell_volume: float, size: float, max_voxels: int
) -> Voxelisation:
    """Label a box of voxels so that they have the connections of the regions. Not collective.

    Each region that has borders gets one set of voxels that is connected by faces. Two labels touch
    only if their borders have a point in common, and share a face if those share a triangle. The
    same holds for the outside, and for each side of the box. All that is checked, and so is that no
    region has too few loops. Thin walls, gaps and struts are painted one voxel thick. That can add
    loops of a few voxels, where the ragged edge of a thin part is joined up.

    Args:
        borders: The whole borders, without cracks. The order of their points and triangles, and
            their rounding errors, do not matter.
        region_count: The greatest label that a region may have.
        cell_volume: The median volume of the field's cells.
        size: The mesh size. It is made a whole number of voxels, which suits the lattice best.
        max_voxels: The greatest number of voxels that the memory can hold.

    Raises:
        ValueError: If more voxels than that would be needed, or far more than the field warrants.
    """
    borders = borders.without_unused_points()
    true_corners = np.array([borders.points.min(axis=0), borders.points.max(axis=0)])
    borders, bounds = _with_labelled_sides(_canonical(borders))
    topology = topology_of(borders, region_count)
    cell_width = estimate_cell_width(borders, bounds, cell_volume)
    voxel_sizes = voxel_sizes_to_try(bounds, len(borders.elements), cell_width, size, max_voxels)

    for voxel_size in voxel_sizes:
        corners = bounds.corners + bounds.margins(voxel_size)
        counts = bounds.counts(voxel_size)
        x_count, y_count, z_count = counts
        spacing = np.ptp(corners, axis=0) / counts
        origin = corners[0] - (0.5 + OFFSET) * spacing  # There is a further layer all round.
        places = (borders.points - origin) / spacing
        shape = x_count + 2, y_count + 2, z_count + 2
        placed = PlacedBorders(replace(borders, points=places), shape)
        is_fine = voxel_size <= MAX_CELLS_PER_PAINTED_VOXEL * cell_width
        may_paint = is_fine or voxel_size == voxel_sizes[-1]
        try:
            labels = _labels(placed, topology, may_paint, may_add_loops=is_fine)
        except TooCoarseError as error:
            label = error.label
            place = origin + error.place * spacing
        else:
            return Voxelisation(labels, true_corners + bounds.margins(voxel_size))

    part = f"region {label}" if label > 0 else "a gap in the field's mesh"
    coordinates = ", ".join(f"{x:.3g}" for x in place)
    raise ValueError(
        f"{part} is too thin or too small near ({coordinates}) to keep "
        f"its connections on {math.prod(counts):,} voxels: give up small regions with min_region, "
        "or use region_tags on your own mesh, which needs no new one"
    )


def _labels(
    placed: PlacedBorders, topology: Topology, may_paint: bool, may_add_loops: bool
) -> Ints:
    """Return the labels of the voxels within the outer layer, along z, y and x.

    Raises:
        TooCoarseError: If they do not have the connections of the borders.
    """
    painting = Painting.sampled(placed, topology.meeting_pairs)
    if may_paint:
        repair(painting, placed, topology)
    _require_contacts_and_components(painting, placed.borders)

    # Painting can leave pinholes, which add loops. On coarse voxels, a loop may be worse.
    lost_loops = painting.euler_numbers(len(topology.euler_numbers)) - topology.euler_numbers
    is_wrong = lost_loops > 0 if may_add_loops else lost_loops != 0
    if is_wrong.any():
        label = int(is_wrong.argmax()) + 1
        raise TooCoarseError(label, _finest_place(placed.borders, label))
    if not may_paint:
        missed_walls = thicken_walls(painting, placed).voxels
        if len(missed_walls):
            raise painting.too_coarse_at(missed_walls[:1])
    return painting.labels.reshape(placed.shape)[1:-1, 1:-1, 1:-1].T.copy()


def _require_contacts_and_components(painting: Painting, borders: Borders) -> None:
    """Raise a `TooCoarseError` if a contact is missing or false, or a region is in pieces."""
    if len(triangles := painting.triangles_without_contact(borders)):
        place = borders.points[borders.elements[triangles[0], 0]]
        raise TooCoarseError(borders.sides[triangles[0], 1], place)
    if len(contacts := painting.false_contacts()):
        raise painting.too_coarse_at(contacts[0])
    if len(strays := painting.stray_voxels()):
        raise painting.too_coarse_at(strays[:1])


def _finest_place(borders: Borders, label: int) -> Floats:
    """Return the middle of a region's smallest triangle. Its thinnest parts have the smallest."""
    triangles = np.flatnonzero((borders.sides == label).any(axis=1))
    middles, normals = borders.midpoints_and_normals(triangles)
    place: Floats = middles[np.linalg.norm(normals, axis=1).argmin()]
    return place


def _canonical(borders: Borders) -> Borders:
    """Round the points, and sort them and the triangles, so that the ranks leave no trace."""
    # A power of two, which does not change where the extent is near a round number.
    extent = np.ptp(borders.points, axis=0).max()
    quantum = RESOLUTION * 2 ** np.floor(np.log2(0.9 * extent))
    rounded = np.rint(borders.points / quantum).astype(np.int64)
    # Points coincide where a node lies on the level. Their triangles tell those apart.
    surroundings = np.zeros_like(rounded)
    np.add.at(surroundings, borders.elements, rounded[borders.elements].sum(axis=1, keepdims=True))
    point_order = argsort_rows(np.hstack([rounded, surroundings]))

    elements = point_order.argsort().astype(np.int32)[borders.elements]
    from_least = (elements.argmin(axis=1, keepdims=True) + np.arange(3)) % 3
    elements = np.take_along_axis(elements, from_least, axis=1)
    order = argsort_rows(elements)
    sides = borders.sides[order].astype(np.int32)
    return Borders(quantum * rounded[point_order], elements[order], sides)


def _with_labelled_sides(borders: Borders) -> tuple[Borders, Bounds]:
    """Give the outside one of the `SIDE_LABELS` at each triangle on a side of the bounding box."""
    corners = np.array([borders.points.min(axis=0), borders.points.max(axis=0)])
    tolerance = RESOLUTION * np.ptp(corners, axis=0).max()
    is_point_on = np.abs(borders.points[:, None] - corners) <= tolerance
    is_on = is_point_on[borders.elements].all(axis=1)
    is_on[borders.is_inner] = False
    triangle, end, axis = np.nonzero(is_on)
    sides = borders.sides.copy()
    sides[triangle, 0] = SIDE_LABELS[end, axis]
    return replace(borders, sides=sides), Bounds(corners, is_on.any(axis=0))
