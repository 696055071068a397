"""The cells that strips cut, and those that lie too near the outer boundary to hold a strip.

The first make up the paper's set K. The others are its ∂Ω + B_δ, which is left out of L from the
start. The diffusivity v is constant on each cell, so a strip becomes the chain of cells under its
centre line. Each must share a side with the next, or u would leak through between them.
"""

import numpy as np

from fem_strips.fem.cells import CellArrays, Cells
from fem_strips.geometry.strips import Footprint, headings, positions, strips_at
from fem_strips.method.selection.footprints import inside
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.arrays.bins import Bins, near, near_in_space, point
from fem_strips.runtime.compiling.kernels import bare_kernel, exact_subroutine, kernel
from fem_strips.runtime.mpi.halo import Halo
from fem_strips.runtime.mpi.statistics import extremes

# A line through a node would touch cells at a corner only, or cells on both of its sides. Moving
# it by these fractions of a cell, in no special direction, leaves one edge-connected chain.
NUDGE_X = 3.0e-3
NUDGE_Y = 1.1e-3
NUDGE_Z = 0.37e-3

# A search for neighbours reaches this much further than it must in exact geometry, so that neither
# the tolerances nor the nudge make it miss one.
REACH_SAFETY_FACTOR = 1.01
# A midpoint at just the margin's distance counts as within the margin, up to this relative error.
MARGIN_TOLERANCE = 1e-6
# A midpoint over a plate's perimeter counts as over the plate, up to this factor in radius squared.
PERIMETER_SLACK_FACTOR = 1.001


def cells_cut_by(cells: Cells, strips: Array, half_length: float) -> Bools:
    """Mark the cells that the strips' centre lines cross, or the plates' middle planes.

    Args:
        cells: This rank's cells.
        strips: The strips or plates of all ranks that can reach them.
        half_length: Half the length of a strip, or the radius of a plate, at scale 1.
    """
    centres = positions(strips)
    half_lengths = half_length * np.array(strips["scale"], float)
    is_cut = np.zeros(len(cells), bool)
    found = np.empty(len(cells), np.int32)
    cut = _cut_by_strips if cells.dimension == 2 else _cut_by_plates
    cut(cells.arrays, centres, headings(strips), half_lengths, is_cut, found)
    return is_cut


def beyond_margin(cells: Cells, margin: float) -> Bools:
    """Mark the cells whose midpoints are further than `margin` from ∂Ω. Collective."""
    if cells.extent is not None:
        return _beyond_margin_of_box(cells.midpoints, cells.extent, margin)
    if cells.dimension == 3:
        return ~_near_boundary_in_space(cells, margin)
    return ~_near_boundary_in_plane(cells, margin)


def _beyond_margin_of_box(midpoints: Floats, extent: Floats, margin: float) -> Bools:
    """Mark the midpoints that keep the margin in the box from the origin to `extent`."""
    distance = margin * (1 + MARGIN_TOLERANCE)
    is_beyond = np.ones(len(midpoints), bool)
    for x, length in zip(midpoints.T, extent, strict=True):
        is_beyond &= (distance < x) & (x < length - distance)
    return is_beyond


def _near_boundary_in_plane(cells: Cells, margin: float) -> Bools:
    """Mark the cells whose midpoints lie within `margin` of an outer facet. Collective."""
    own_facets = cells.boundary
    starts = own_facets[:, 0]
    ends = own_facets[:, 1]
    _, longest = extremes(cells.comm, np.linalg.norm(ends - starts, axis=1))
    # The halo knows a facet by its start, which may be a whole facet further off than its end.
    reach = REACH_SAFETY_FACTOR * margin + longest
    facets = Halo(cells.comm, starts, reach, cells.box).extend(own_facets)
    return _near_segments(cells.bins, facets, margin * (1 + MARGIN_TOLERANCE))


def _near_boundary_in_space(cells: Cells, margin: float) -> Bools:
    """Mark the cells whose midpoints lie within `margin` of an outer facet's. Collective."""
    own_centres = cells.boundary[:, 0]
    reach = REACH_SAFETY_FACTOR * margin
    centres = Halo(cells.comm, own_centres, reach, cells.box).extend(own_centres)
    plates = strips_at(centres, np.zeros_like(centres))  # A ball ignores their normals.
    ball = Footprint(along=margin, across=margin, is_disc=True)
    return inside(cells.bins, plates, ball)


@bare_kernel
def _cut_by_strips(
    cells: CellArrays,
    centres: Floats,
    angles: Floats,
    half_lengths: Floats,
    is_cut: Bools,
    found: Ints,
) -> None:
    """Mark the convex cells that the nudged centre line of any strip crosses."""
    bins, size, nodes, corners, cell_radius = cells
    cell_reach = REACH_SAFETY_FACTOR * cell_radius
    for strip in range(len(centres)):
        x = centres[strip, 0]
        y = centres[strip, 1]
        cos = np.cos(angles[strip])
        sin = np.sin(angles[strip])
        half_length = half_lengths[strip]
        count = near(bins, x, y, half_length + cell_reach, found)
        for k in range(count):
            cell = found[k]
            midpoint_across = (bins.points[cell, 1] - y) * cos - (bins.points[cell, 0] - x) * sin
            if abs(midpoint_across) > cell_reach:
                continue
            nudged = (x + NUDGE_X * size[cell], y + NUDGE_Y * size[cell])

            # The endless line is inside a convex cell from its first to its last crossing of a
            # chord between two corners.
            enters = np.inf
            leaves = -np.inf
            for a in range(1, corners.shape[1]):
                along_a, across_a = _in_frame(nodes, corners[cell, a], nudged, cos, sin)
                for b in range(a):
                    along_b, across_b = _in_frame(nodes, corners[cell, b], nudged, cos, sin)
                    if (across_a > 0) != (across_b > 0):
                        crossing = (along_a * across_b - along_b * across_a) / (across_b - across_a)
                        enters = min(enters, crossing)
                        leaves = max(leaves, crossing)
            is_cut[cell] |= enters < half_length and leaves > -half_length


@exact_subroutine
def _in_frame(
    nodes: Floats, node: int, origin: tuple[float, float], cos: float, sin: float
) -> tuple[float, float]:
    """Return how far a `node` lies along a line through `origin`, and how far across it."""
    dx = nodes[node, 0] - origin[0]
    dy = nodes[node, 1] - origin[1]
    return dx * cos + dy * sin, dy * cos - dx * sin


@bare_kernel
def _cut_by_plates(
    cells: CellArrays, centres: Floats, normals: Floats, radii: Floats, is_cut: Bools, found: Ints
) -> None:
    """Mark the cells that have their midpoint over a plate, and corners on both of its sides."""
    bins, size, nodes, corners, cell_radius = cells
    cell_reach = REACH_SAFETY_FACTOR * cell_radius
    for plate in range(len(centres)):
        x, y, z = point(centres, plate)
        nx, ny, nz = point(normals, plate)
        count = near_in_space(bins, x, y, z, np.hypot(radii[plate], cell_radius), found)
        for cell in found[:count]:
            dx = bins.points[cell, 0] - x
            dy = bins.points[cell, 1] - y
            dz = bins.points[cell, 2] - z
            normal_offset = nx * dx + ny * dy + nz * dz
            tangential_squared = dx**2 + dy**2 + dz**2 - normal_offset**2
            is_beside = tangential_squared > PERIMETER_SLACK_FACTOR * radii[plate] ** 2
            if is_cut[cell] or abs(normal_offset) > cell_reach or is_beside:
                continue

            nudge = (nx * NUDGE_X + ny * NUDGE_Y + nz * NUDGE_Z) * size[cell]
            corners_above = 0
            for node in corners[cell]:
                dx = nodes[node, 0] - x
                dy = nodes[node, 1] - y
                dz = nodes[node, 2] - z
                height = nx * dx + ny * dy + nz * dz
                corners_above += height > nudge
            is_cut[cell] = 0 < corners_above < corners.shape[1]


@kernel
def _near_segments(bins: Bins, segments: Floats, distance: float) -> Bools:
    """Mark the binned points within `distance` of any of the (n, 2, 2) line segments."""
    is_near = np.zeros(len(bins.points), np.bool_)
    found = np.empty(len(is_near), np.int32)
    for segment in segments:
        x = segment[0, 0]
        y = segment[0, 1]
        run = segment[1, 0] - x
        rise = segment[1, 1] - y
        length_squared = run * run + rise * rise
        reach = distance + length_squared**0.5 / 2
        count = near(bins, x + run / 2, y + rise / 2, reach, found)
        for k in range(count):
            j = found[k]
            dx = bins.points[j, 0] - x
            dy = bins.points[j, 1] - y
            # The segment's nearest point lies this fraction of the way from its start to its end.
            fraction = (dx * run + dy * rise) / length_squared
            fraction = min(max(fraction, 0.0), 1.0)
            distance_squared = (dx - fraction * run) ** 2 + (dy - fraction * rise) ** 2
            is_near[j] |= distance_squared <= distance**2
    return is_near
