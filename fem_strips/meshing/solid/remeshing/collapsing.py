"""Removes a node v by collapsing a short edge, from v onto its neighbour w.

A collapse must keep the connections of the regions, the place of their borders, the shape of the
cells and the mesh size. The bounds are looser for one that ends a detour of a triple line.
"""

from fem_strips.meshing.solid.quadrics import error_growth, is_on_border, merge_quadrics
from fem_strips.meshing.solid.remeshing.link_condition import (
    Neighbourhood,
    find_regions,
    is_border_edge,
    keeps_connections,
)
from fem_strips.meshing.solid.remeshing.quality import LEAST_ANGLE, count_poor_cells, squared_sine
from fem_strips.meshing.solid.remeshing.stars import (
    REMOVED,
    EditableMesh,
    Star,
    cell_of,
    has_node,
    mark_neighbours_pending,
    spoke_of,
)
from fem_strips.meshing.solid.remeshing.triple_lines import shortcut
from fem_strips.meshing.solid.vectors import Vector, minus, row, square
from fem_strips.runtime.compiling.kernels import exact_subroutine

# Except on a detour, no collapse leaves a dihedral angle nearer than so many degrees to 0° or 180°.
# It is more than the smoothing may leave, so that the nodes still have room to move.
LEAST_COLLAPSE_ANGLE = 18.0
# How far a node's planes may lie from its target w, as a fraction of the edge between the two.
MAX_DEVIATION = 0.12
# An edge that is not on a border may become so many times as long as the mesh size.
MAX_INNER_SIDE = 1.25
# To end a detour of a line, edges may become longer than otherwise by this factor.
DETOUR_STRETCH = 1.2
# A node tries so many of its edges, the shortest first.
MAX_TRIES = 4

_LEAST_SQUARED_SINE = squared_sine(LEAST_COLLAPSE_ANGLE)
_DETOUR_SQUARED_SINE = squared_sine(LEAST_ANGLE)


@exact_subroutine
def collapse_node(
    mesh: EditableMesh, v: int, around: Neighbourhood, count: int, limit: float, size: float
) -> int:
    """Remove v along an edge shorter than `limit`, if that is possible. Its star must be measured.

    Returns:
        The node that has taken its place, or −1.
    """
    star = around.star
    is_border_node = is_on_border(mesh.quadrics, v)
    is_inside = not is_border_node and mesh.box_sides[v] == 0
    is_on_detour = square(shortcut(mesh, v, around, count)) > 0
    least_sine = _DETOUR_SQUARED_SINE if is_on_detour else _LEAST_SQUARED_SINE
    longest = DETOUR_STRETCH * size if is_on_detour else size
    node_regions = 0  # They are found when they are first needed, and are then never 0.
    tries = 0
    neighbour_count = _list_near_neighbours(mesh, around, count, limit)
    for w in around.neighbours[:neighbour_count]:
        shift = minus(row(mesh.x, w), row(mesh.x, v))
        if is_border_node and not is_on_detour and not _keeps_border(mesh, v, w, shift):
            continue
        if not is_inside:
            if node_regions == 0:
                node_regions = find_regions(mesh, v, around, count)
            if around.edge_regions[w] != node_regions:  # v would leave one of its regions.
                continue
        if (
            _keeps_shapes(star, count, w, shift, least_sine)
            and _keeps_size(around, count, shift, is_border_node, longest)
            and (is_inside or keeps_connections(mesh, v, w, around, count))
        ):
            _collapse(mesh, v, w, star, count)
            merge_quadrics(mesh.quadrics, v, w, shift)
            return int(w)
        tries += 1
        if tries == MAX_TRIES:
            break
    return -1


@exact_subroutine
def _list_near_neighbours(
    mesh: EditableMesh, around: Neighbourhood, count: int, limit: float
) -> int:
    """List v's neighbours within `limit` and off the seams, nearest first. Return their number."""
    nodes = around.neighbours
    squares = around.squared_lengths
    star = around.star
    listed = 0
    for n in range(count):
        for k in range(3):
            squared_length = square(spoke_of(star, n, k))
            u = star.facets[n, k]
            if squared_length >= limit * limit or around.is_listed[u] or mesh.is_on_seam[u]:
                continue
            around.is_listed[u] = True
            place = listed  # An insertion sort.
            while place > 0 and squares[place - 1] > squared_length:
                nodes[place] = nodes[place - 1]
                squares[place] = squares[place - 1]
                place -= 1
            nodes[place] = u
            squares[place] = squared_length
            listed += 1
    for u in nodes[:listed]:
        around.is_listed[u] = False
    return listed


@exact_subroutine
def _keeps_border(mesh: EditableMesh, v: int, w: int, shift: Vector) -> bool:
    """Tell whether w lies about as near to v's planes as v does."""
    allowed = MAX_DEVIATION**2 * square(shift)
    return is_on_border(mesh.quadrics, w) and error_growth(mesh.quadrics, v, shift) <= allowed


@exact_subroutine
def _keeps_shapes(star: Star, count: int, w: int, shift: Vector, least: float) -> bool:
    """Tell whether only the cells at the edge, which become flat and go, would be poor."""
    removed = 0
    for n in range(count):
        removed += has_node(star, n, w)
    return count_poor_cells(star, count, shift, least) == removed


@exact_subroutine
def _keeps_size(
    around: Neighbourhood, count: int, shift: Vector, is_border_node: bool, size: float
) -> bool:
    """Tell whether no edge of v would grow too long, if v moved by `shift`."""
    star = around.star
    for n in range(count):
        for k in range(3):
            spoke = spoke_of(star, n, k)
            squared_length = square(minus(spoke, shift))
            if squared_length > size * size and squared_length > square(spoke):
                is_on_a_border = is_border_node and is_border_edge(around, star.facets[n, k])
                if is_on_a_border or squared_length > (MAX_INNER_SIDE * size) ** 2:
                    return False
    return True


@exact_subroutine
def _collapse(mesh: EditableMesh, v: int, w: int, star: Star, count: int) -> None:
    """Remove the cells at the edge vw, and hand v's other cells to w."""
    for n in range(count):
        corner = star.corners[n]
        cell = cell_of(star, n)
        if has_node(star, n, w):
            mesh.labels[cell] = REMOVED
        else:
            mesh.cells[cell, corner & 3] = w  # That is corner % 4.
            mesh.next_corner[corner] = mesh.first_corner[w]
            mesh.first_corner[w] = corner
    mesh.first_corner[v] = -1
    mark_neighbours_pending(mesh, star, count)
