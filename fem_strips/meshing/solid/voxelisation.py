"""Voxels for the regions of a solid field, which has only its closed borders.

The labels are sampled at the voxels' centres. Smooth borders need no more than that. Otherwise the
voxels are made smaller than the field's cells, and whatever is still thinner is painted one
voxel thick. The result is compared with the borders' topology, and refined until it agrees.
"""

import math
from bisect import bisect_right
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fem_strips.meshing.solid.lattice import MAX_SLAB_ASPECT
from fem_strips.meshing.solid.sampling.painting import SIDE_LABELS, Painting, TooCoarseError
from fem_strips.meshing.solid.sampling.rays import PlacedBorders
from fem_strips.meshing.solid.sampling.repairs import repair, thicken_walls
from fem_strips.meshing.solid.sampling.topology import Topology, topology_of
from fem_strips.regions.borders import Borders
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.rows import argsort_rows

# The first voxels are at most so many cells wide, and each try shrinks them by about this factor.
MAX_CELLS_PER_VOXEL = 3
REFINEMENT = 2**0.5
# Voxels that are wider than so many cells could join two thin parts that are a cell apart, if they
# were painted.
MAX_CELLS_PER_PAINTED_VOXEL = 0.8
# Refinement is given up at the greatest of these numbers of voxels: in all, for each triangle of
# the borders, and for each cube of the mesh size.
VOXEL_ALLOWANCE = 2**24
VOXEL_ALLOWANCE_PER_TRIANGLE = 30
VOXEL_ALLOWANCE_PER_CUBE = 64
# A level is found on up to so many parts of a cell along each edge.
MAX_TRIANGLES_PER_CELL_EDGE = 8
# Borders that lie in cells below the median have at most so many triangles for each median cell
# that the box has room for, since only half of all cells are below it.
MAX_TRIANGLES_PER_MEDIAN_CELL = 0.5
# A region with fewer triangles may be a speck round one node, which says nothing of the cells.
MIN_TYPICAL_TRIANGLES = 100
# A voxel's longest side is at most so many times its shortest.
MAX_ASPECT_RATIO = 1.4
# The voxels shrink by this factor at a time, until they are near enough to cubes.
FITTING_FACTOR = 1.05
# The box is grown by so many voxels on a side that a curved boundary would graze.
MARGIN = 2
# Points are rounded to about this fraction of the box, which hides their rounding errors.
RESOLUTION = 2.0**-28
# A voxel may exceed its size by this fraction, so that those errors do not add a layer of voxels.
SIZE_TOLERANCE = 1e-7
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


class _Bounds(NamedTuple):
    """The (2, 3) corners of the borders' bounding box, and which of its sides have flat facets."""

    corners: Floats
    is_flat: Bools

    def margins(self, size: float) -> Floats:
        """Return what must be added to the corners, for a box of voxels of this size."""
        return np.where(self.is_flat, 0.0, [[-MARGIN * size], [MARGIN * size]])

    def counts(self, size: float) -> list[int]:
        """Return along each axis the number of voxels that are near cubes of at most this size."""
        extent = np.ptp(self.corners + self.margins(size), axis=0)
        while True:
            counts = np.ceil(extent / size * (1 - SIZE_TOLERANCE))
            sides = extent / counts
            if sides.max() <= MAX_ASPECT_RATIO * sides.min():
                return [int(count) for count in counts]
            size /= FITTING_FACTOR


def voxelise(
    borders: Borders, region_count: int, cell_volume: float, size: float, max_voxels: int
) -> Voxelisation:
    """Label a box of voxels so that they have the connections of the regions. Not collective.

    Each region that has borders gets one set of voxels that is connected by faces. Two labels touch
    only if their borders have a point in common, and share a face if those share a triangle. The
    same holds for the outside, and for each side of the box. All that is checked, and so is that no
    region has too few loops. Thin walls, gaps and struts are painted one voxel thick. That can add
    loops of a few voxels, where the ragged rim of a thin part is joined up.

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
    cell_width = _cell_width(borders, bounds, cell_volume)
    voxel_sizes = _voxel_sizes(bounds, len(borders.elements), cell_width, size, max_voxels)

    for voxel_size in voxel_sizes:
        corners = bounds.corners + bounds.margins(voxel_size)
        x_count, y_count, z_count = counts = bounds.counts(voxel_size)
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
    raise ValueError(
        f"{part} is too thin or too small near ({', '.join(f'{x:.3g}' for x in place)}) to keep "
        f"its connections on {math.prod(counts):,} voxels: give up small regions with min_region, "
        "or use region_tags on your own mesh, which needs no new one"
    )


def _voxel_sizes(
    bounds: _Bounds, triangle_count: int, cell_width: float, size: float, max_voxels: int
) -> list[float]:
    """List the ever smaller sizes of voxels to try, each of which divides the lattice's cubes."""
    thickness = float(np.ptp(bounds.corners, axis=0).min())
    cube_side = min(size, MAX_SLAB_ASPECT * thickness)

    def voxel_count(parts: int) -> int:
        return math.prod(bounds.counts(cube_side / parts))

    if voxel_count(1) > max_voxels:
        raise ValueError(
            f"a size of {size:g} needs more than {max_voxels:,} voxels for this field: raise the "
            "size, or use region_tags on your own mesh, which needs no new one"
        )
    allowance = max(
        VOXEL_ALLOWANCE,
        VOXEL_ALLOWANCE_PER_TRIANGLE * triangle_count,
        VOXEL_ALLOWANCE_PER_CUBE * voxel_count(1),
    )
    limit = min(allowance, max_voxels)
    # A cube's side is at most twice the box's least side, so more parts than these cannot fit.
    possible_parts = range(1, 2 * math.ceil(math.cbrt(limit)))
    most_parts = bisect_right(possible_parts, limit, key=voxel_count)

    sizes = []
    parts = math.ceil(cube_side / (MAX_CELLS_PER_VOXEL * cell_width) * (1 - SIZE_TOLERANCE))
    while parts < most_parts:
        sizes.append(cube_side / parts)
        parts = max(parts + 1, round(REFINEMENT * parts))
    return [*sizes, cube_side / most_parts]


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
    if not may_paint and len(walls := thicken_walls(painting, placed).voxels):
        raise painting.too_coarse_at(walls[:1])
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
    quantum = RESOLUTION * 2 ** np.floor(np.log2(0.9 * np.ptp(borders.points, axis=0).max()))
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


def _with_labelled_sides(borders: Borders) -> tuple[Borders, _Bounds]:
    """Give the outside one of the `SIDE_LABELS` at each triangle on a side of the bounding box."""
    corners = np.array([borders.points.min(axis=0), borders.points.max(axis=0)])
    tolerance = RESOLUTION * np.ptp(corners, axis=0).max()
    is_point_on = np.abs(borders.points[:, None] - corners) <= tolerance
    is_on = is_point_on[borders.elements].all(axis=1)
    is_on[borders.is_inner] = False
    triangle, end, axis = np.nonzero(is_on)
    sides = borders.sides.copy()
    sides[triangle, 0] = SIDE_LABELS[end, axis]
    return replace(borders, sides=sides), _Bounds(corners, is_on.any(axis=0))


def _cell_width(borders: Borders, bounds: _Bounds, cell_volume: float) -> float:
    """Estimate the width of the field's cells at the borders.

    Triangles are smaller than the median cell if the cells were subdivided to find a level, or if
    the mesh is graded. They are taken to show the cells unless they are too many for the latter.
    """
    triangle_width = _typical_width(borders)
    median_cells = np.ptp(bounds.corners, axis=0).prod() / cell_volume
    if np.count_nonzero(borders.is_inner) <= MAX_TRIANGLES_PER_MEDIAN_CELL * median_cells:
        return triangle_width
    greatest_width = MAX_TRIANGLES_PER_CELL_EDGE * triangle_width
    return max(triangle_width, min(math.cbrt(cell_volume), greatest_width))


def _typical_width(borders: Borders) -> float:
    """Return the median, by area, of the greatest extent along an axis of the inner triangles.

    Those of small regions do not count. If no others are left, all triangles do.
    """
    labels = borders.sides.clip(0)
    is_large = np.bincount(labels.ravel()) >= MIN_TYPICAL_TRIANGLES
    is_counted = borders.is_inner & is_large[labels].all(axis=1)
    triangles = np.flatnonzero(is_counted | ~is_counted.any())
    widths = np.ptp(borders.points[borders.elements[triangles]], axis=1).max(axis=1)
    areas = np.linalg.norm(borders.midpoints_and_normals(triangles)[1], axis=1)
    order = widths.argsort(kind="stable")
    return float(widths[order[areas[order].cumsum().searchsorted(areas.sum() / 2)]])
