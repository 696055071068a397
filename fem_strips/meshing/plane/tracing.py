"""The step from the borders between regions to an outline with few points.

The borders have about one element in each pixel. This module chooses those that are to be meshed,
the points that must stay, and how far the others may move. `simplification` then thins them out.
The corners, notches and slits of a user's own mesh stay.
"""

import numpy as np
import shapely
from scipy.spatial import KDTree

from fem_strips.meshing.plane.outline import BORDER, CRACK, OUTER, SLIT, Outline
from fem_strips.meshing.plane.simplification import simplified
from fem_strips.meshing.plane.slits import weld_slits
from fem_strips.regions.borders import Borders
from fem_strips.regions.polygons import polygon_measures
from fem_strips.runtime.arrays import Bools, Floats, Ints

# A curve may move by this fraction of the mesh size.
RELATIVE_TOLERANCE = 0.05
# The bounds on that distance, in pixels or mesh sizes, whichever is less.
MIN_TOLERANCE = 0.1
MAX_TOLERANCE = 0.5
# The curves round a small region move by at most this fraction of the square root of its area.
SMALL_REGION_TOLERANCE = 0.04
# A greater `Outline.boundary_turns` makes a corner, which stays. This is a turn by 50°.
MIN_CORNER_TURN = 0.85
# Up to this `Outline.boundary_turns`, the boundary counts as straight.
MAX_STRAIGHT_TURN = 1e-7
# Where the boundary of a user's mesh comes within so many of its cells of itself, no bend is lost.
NOTCH_WIDTH = 0.5


def trace_outline(
    borders: Borders,
    sizes: Floats,
    is_wanted: Bools,
    *,
    required_points: Floats,
    all_are_cracks: bool,
    is_intact: Bools | None = None,
) -> Outline:
    """Make a simplified outline of the whole boundary, and of the curves at the wanted regions.

    The boundary is that of the domain, with its holes. The curves are the borders inside it.

    Args:
        borders: The whole borders of the regions.
        sizes: The side of a cell at each of their elements.
        is_wanted: For each label from 0, whether its region is to be meshed.
        required_points: (n, 2) positions on the boundary. The point nearest to each stays.
        all_are_cracks: Whether a curve between two wanted regions counts as a crack too.
        is_intact: Marks the elements that are no cracks after all. Within a region they are left
            out, and between two they are plain borders.
    """
    right, left = borders.sides.T
    is_outer = np.minimum(left, right) == 0
    is_curve = ~is_outer & (is_wanted[left] | is_wanted[right])
    is_crack = left == right
    if all_are_cracks:
        is_crack |= is_wanted[left] & is_wanted[right]
    if is_intact is not None:
        is_crack &= ~is_intact
        is_curve &= is_crack | (left != right)

    sides = np.where(is_wanted[borders.sides], borders.sides, 0)
    outer_kinds = np.full(np.count_nonzero(is_outer), OUTER)
    outer = Outline(borders.points, borders.elements[is_outer], outer_kinds, sides[is_outer])
    boundary, representative = weld_slits(outer, curve_points=borders.elements[is_curve].ravel())
    curve_edges = representative[borders.elements[is_curve]]
    curve_kinds = np.where(is_crack[is_curve], CRACK, BORDER)
    outline = Outline(
        borders.points,
        edges=np.concatenate([curve_edges, boundary.edges]),
        kinds=np.append(curve_kinds, boundary.kinds),
        sides=np.concatenate([sides[is_curve], boundary.sides]),
        pins=_choose_pins(boundary, borders, required_points),
    )

    units = sizes.clip(max=borders.unit)
    max_shifts = np.clip(RELATIVE_TOLERANCE * sizes, MIN_TOLERANCE * units, MAX_TOLERANCE * units)
    curve_tolerances = _element_tolerances(borders, max_shifts)[is_curve]
    boundary_tolerances = np.full(len(boundary.edges), borders.boundary_tolerance * borders.unit)
    boundary_shifts = np.full(len(boundary.edges), np.inf)
    return simplified(
        outline,
        tolerances=np.append(curve_tolerances, boundary_tolerances),
        max_shifts=np.append(max_shifts[is_curve], boundary_shifts),
    )


def _element_tolerances(borders: Borders, max_shifts: Floats) -> Floats:
    """Return how far each element may move: by its `max_shifts`, or less beside a small region."""
    area_of_label = np.append(np.inf, np.abs(polygon_measures(borders).volume))
    smaller_area = area_of_label[borders.sides].min(axis=1)
    tolerances: Floats = SMALL_REGION_TOLERANCE * np.sqrt(smaller_area)
    return tolerances.clip(MIN_TOLERANCE * max_shifts, max_shifts)


def _choose_pins(boundary: Outline, borders: Borders, required_points: Floats) -> Floats:
    """Return the positions of the points on the boundary that must stay.

    These are its corners, and the point nearest to each of the `required_points`. On a user's own
    mesh they are also all bends along slits and narrow notches, whose faces might otherwise cross.
    """
    turns = boundary.boundary_turns()
    is_pinned = turns > MIN_CORNER_TURN

    nodes = np.unique(boundary.edges)
    _, nearest = KDTree(boundary.points[nodes]).query(required_points)
    is_pinned[nodes[nearest]] = True

    if borders.is_of_field:
        bends = np.flatnonzero(turns > MAX_STRAIGHT_TURN)
        is_pinned[_points_in_notches(boundary, bends, NOTCH_WIDTH * borders.unit)] = True
    return boundary.points[is_pinned]


def _points_in_notches(boundary: Outline, candidates: Ints, width: float) -> Ints:
    """Find the `candidates` that lie on a slit, or within `width` of an edge not their own."""
    tree = shapely.STRtree(shapely.linestrings(boundary.points[boundary.edges]))
    row, edge = tree.query(shapely.points(boundary.points[candidates]), "dwithin", width)
    point = candidates[row]
    is_foreign = (boundary.edges[edge] != point[:, None]).all(axis=1)
    on_slits = np.intersect1d(candidates, boundary.edges[boundary.kinds == SLIT])
    return np.append(point[is_foreign], on_slits)
