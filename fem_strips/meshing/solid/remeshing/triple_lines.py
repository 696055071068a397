"""Tells where a triple line takes a detour along the edges of the mesh.

The stairs of the first mesh leave corners and spurs in such a line, which its cells may keep from
straightening. A true bend differs from those: to cut it short leads away from the node's planes.
"""

from fem_strips.meshing.solid.quadrics import error_growth, is_on_triple_line
from fem_strips.meshing.solid.remeshing.link_condition import (
    Neighbourhood,
    find_regions,
    is_triple_edge,
)
from fem_strips.meshing.solid.remeshing.stars import EditableMesh, Star, spoke_of
from fem_strips.meshing.solid.vectors import ZERO, Vector, plus, square, times
from fem_strips.runtime.compiling.kernels import exact_subroutine

# How far a shortcut may lead from a node's planes, as a fraction of the node's edges on the line.
MAX_SHORTCUT_DEVIATION = 0.2
# Edges count for that as at most so many voxels long, or else a coarse line would lose its bends.
MAX_COUNTED_LENGTH = 2.0


@exact_subroutine
def shortcut(mesh: EditableMesh, node: int, around: Neighbourhood, count: int) -> Vector:
    """Return the shift from a node on a detour to the mean of its neighbours on the line.

    It is zero for any other node, and on the sides of the box. The node's star must be measured.
    """
    if not is_on_triple_line(mesh.quadrics, node) or mesh.box_sides[node] != 0:
        return ZERO
    find_regions(mesh, node, around, count)
    star = around.star
    spokes = ZERO
    squared_lengths = 0.0
    listed = 0
    for n in range(count):
        for k in range(3):
            neighbour = star.facets[n, k]
            if is_triple_edge(around, neighbour) and not around.is_listed[neighbour]:
                around.is_listed[neighbour] = True
                around.neighbours[listed] = neighbour
                listed += 1
                spoke = spoke_of(star, n, k)
                spokes = plus(spokes, spoke)
                squared_lengths += square(spoke)
    for neighbour in around.neighbours[:listed]:
        around.is_listed[neighbour] = False
    if listed == 0:
        return ZERO

    shift = times(1 / listed, spokes)
    allowed = MAX_SHORTCUT_DEVIATION**2 * min(squared_lengths / listed, MAX_COUNTED_LENGTH**2)
    return shift if error_growth(mesh.quadrics, node, shift) <= allowed else ZERO


@exact_subroutine
def is_beside_triple_line(mesh: EditableMesh, node: int, star: Star, count: int) -> bool:
    """Tell whether a node is on no line, but has a neighbour in its listed star that is."""
    has_neighbour_on_line = False
    for n in range(count):
        for k in range(3):
            has_neighbour_on_line |= is_on_triple_line(mesh.quadrics, star.facets[n, k])
    return has_neighbour_on_line and not is_on_triple_line(mesh.quadrics, node)
