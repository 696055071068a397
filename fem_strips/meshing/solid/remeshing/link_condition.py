"""Tells whether an edge can be collapsed without a change of what is connected, or what touches.

This is the link condition of Dey, Edelsbrunner, Guha and Nekhayev, "Topology preserving edge
contraction", for all regions at once. The sides of the box count as regions too. That the result
is a valid mesh is not tested here, since it follows from the positive volumes of its cells.

Collapsing the edge from v to w merges v with w, each edge vu with wu, and each facet vpq with
wpq. What lay between the two vanishes: the edge vw, the facet vwu, or the cell vwpq. One of the
two must touch only the regions which that touched. The other then takes its place, and no region
gains or loses a contact.
"""

from typing import NamedTuple

import numpy as np

from fem_strips.meshing.solid.remeshing.stars import (
    MAX_STAR_CELLS,
    EditableMesh,
    Star,
    cell_of,
    empty_star,
    has_node,
    list_star,
)
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.compiling.kernels import exact_subroutine

# A set of regions is a mask. Its lowest bits are for the sides of the box.
SIDE_BITS = 6
# The other bits are for the regions round v. Fewer than so many can be told apart.
MAX_REGIONS = 56


class Neighbourhood(NamedTuple):
    """What is known of the node v, and buffers for what must be found out about w.

    Attributes:
        star: The cells round v.
        other_star: Those round w.
        labels: The label that each bit after those of the box stands for, and then −1.
        cell_regions: The bit of each of v's cells.
        edge_regions: For each neighbour u of v, the regions round the edge vu.
        other_edge_regions: Those round wu.
        facet_regions: Those at the facet vwu.
        neighbours: A list of v's neighbours.
        squared_lengths: Their squared distances.
        is_listed: Marks them while the list is made.
    """

    star: Star
    other_star: Star
    labels: Ints
    cell_regions: Ints
    edge_regions: Ints
    other_edge_regions: Ints
    facet_regions: Ints
    neighbours: Ints
    squared_lengths: Floats
    is_listed: Bools

    @classmethod
    def empty(cls, node_count: int) -> "Neighbourhood":
        """Make the buffers for a mesh with so many nodes."""
        return cls(
            star=empty_star(),
            other_star=empty_star(),
            labels=np.empty(MAX_REGIONS + 1, np.int32),
            cell_regions=np.empty(MAX_STAR_CELLS, np.int64),
            edge_regions=np.empty(node_count, np.int64),
            other_edge_regions=np.empty(node_count, np.int64),
            facet_regions=np.empty(node_count, np.int64),
            neighbours=np.empty(3 * MAX_STAR_CELLS, np.uint32),
            squared_lengths=np.empty(3 * MAX_STAR_CELLS, np.float32),
            is_listed=np.zeros(node_count, bool),
        )


@exact_subroutine
def find_regions(mesh: EditableMesh, v: int, around: Neighbourhood, count: int) -> int:
    """Fill in the regions of the cells and the edges round v, whose star has been listed.

    Returns:
        The set of the regions at v. If they are too many to tell apart, it is one that no edge has.
    """
    star = around.star
    for n in range(count):
        for k in range(3):
            u = star.facets[n, k]
            around.edge_regions[u] = mesh.box_sides[v] & mesh.box_sides[u]

    node_regions = np.int64(mesh.box_sides[v])
    label_count = 0
    for n in range(count):
        label = mesh.labels[cell_of(star, n)]
        place = _place_of(label, around.labels, label_count)
        if place == label_count and label_count < MAX_REGIONS:
            around.labels[place] = label
            label_count += 1
        region = 1 << (SIDE_BITS + place)
        around.cell_regions[n] = region
        node_regions |= region
        for k in range(3):
            around.edge_regions[star.facets[n, k]] |= region
    around.labels[label_count] = -1
    return int(node_regions) if label_count < MAX_REGIONS else -1


@exact_subroutine
def is_border_edge(around: Neighbourhood, u: int) -> bool:
    """Tell whether several regions lie round the edge vu, once `find_regions` has found them."""
    regions = around.edge_regions[u] >> SIDE_BITS
    return bool(regions & (regions - 1) != 0)


@exact_subroutine
def is_triple_edge(around: Neighbourhood, u: int) -> bool:
    """Tell whether three or more regions lie round the edge vu, once they have been found."""
    regions = around.edge_regions[u] >> SIDE_BITS
    all_but_one = regions & (regions - 1)
    return bool(all_but_one & (all_but_one - 1) != 0)


@exact_subroutine
def keeps_connections(
    mesh: EditableMesh, v: int, w: int, around: Neighbourhood, count: int
) -> bool:
    """Test the edges and the facets that would merge. The edge vw must touch all regions at v."""
    star = around.star
    other_count = list_star(mesh, w, around.other_star)
    if other_count == 0:
        return False
    _find_regions_at_target(mesh, v, w, around, count, other_count)

    for n in range(count):
        if not has_node(star, n, w):
            continue
        k = _place_of(w, star.facets[n], 3)
        p = star.facets[n, (k + 1) % 3]
        q = star.facets[n, (k + 2) % 3]
        # Each u comes as p in one cell and as q in the next, but for the ends of an open fan.
        for u in (p, q):
            between = around.facet_regions[u]
            if around.edge_regions[u] != between and around.other_edge_regions[u] != between:
                return False
        cell = cell_of(star, n)
        is_border_at_v = _is_border_facet(mesh, star, count, cell, p, q)
        if is_border_at_v and _is_border_facet(mesh, around.other_star, other_count, cell, p, q):
            return False
    return True


@exact_subroutine
def _find_regions_at_target(
    mesh: EditableMesh, v: int, w: int, around: Neighbourhood, count: int, other_count: int
) -> None:
    """Fill in the regions round the edges wu and at the facets vwu."""
    star = around.star
    other_star = around.other_star
    box_sides = mesh.box_sides
    for n in range(count):
        for k in range(3):
            u = star.facets[n, k]
            around.other_edge_regions[u] = box_sides[w] & box_sides[u]
            around.facet_regions[u] = box_sides[v] & box_sides[w] & box_sides[u]

    label_count = _place_of(-1, around.labels, MAX_REGIONS)
    for n in range(other_count):
        # The regions that v does not touch have one bit together.
        label = mesh.labels[cell_of(other_star, n)]
        region = 1 << (SIDE_BITS + _place_of(label, around.labels, label_count))
        for k in range(3):
            around.other_edge_regions[other_star.facets[n, k]] |= region
    for n in range(count):
        if has_node(star, n, w):
            for k in range(3):
                around.facet_regions[star.facets[n, k]] |= around.cell_regions[n]


@exact_subroutine
def _place_of(value: int, values: Ints, count: int) -> int:
    """Return the place of a value among the first `count`, or `count` if it is not there."""
    place = 0
    while place < count and values[place] != value:
        place += 1
    return place


@exact_subroutine
def _is_border_facet(mesh: EditableMesh, star: Star, count: int, cell: int, p: int, q: int) -> bool:
    """Tell whether another region, or the outside, lies beyond a facet of a cell.

    The facet has the node of the `star`, and p and q.
    """
    for n in range(count):
        other = cell_of(star, n)
        if other != cell and has_node(star, n, p) and has_node(star, n, q):
            return bool(mesh.labels[other] != mesh.labels[cell])
    return True
