"""Facet tags for a mesh whose cells have labels: a user's own mesh, or one of voxels.

A facet's tag follows from the labels of the cells on its two sides. `tag_values` lists the tags.
"""

from collections.abc import Callable

import basix
import numpy as np
from dolfinx import la, mesh

from fem_strips.fem.compat import owned_cells
from fem_strips.fem.fields import tags_of
from fem_strips.meshing.facets import facet_nodes
from fem_strips.meshing.tag_values import INTERFACE, ON_CRACK, outer_tags
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.mpi.collectives import bounding_box
from fem_strips.runtime.mpi.failures import failing_together

# It is given the (n, d) midpoints of cells, and those of one facet of each, and marks some of these
# pairs. A crack passes between the two cells of a facet if just one of their two pairs is marked.
type CrackTest = Callable[[Floats, Floats], Bools]


def facet_tags_of(
    domain: mesh.Mesh, x: Floats, labels: Ints, crack_test: CrackTest | None
) -> mesh.MeshTags:
    """Tag the facets between regions, on cracks and on the outer boundary. Collective.

    Args:
        domain: The mesh.
        x: The (nodes, d) coordinates that it had when the regions were found.
        labels: The region of each local cell. Cells with the label 0 count as outside.
        crack_test: Finds the cracks, which have the same region on both sides.
    """
    dimension = domain.topology.dim
    corners = x[facet_nodes(domain)]
    sums = _sums_over_adjacent_cells(domain, labels, corners, crack_test)
    cell_count, label_sum, square_sum, crack_marks = sums.array.reshape(-1, 4).T

    # For the labels a and b, 2 (a² + b²) exceeds (a + b)² by (a − b)².
    labels_differ = 2 * square_sum > label_sum**2
    is_inner = cell_count == 2
    tags = np.zeros(len(cell_count), np.int32)
    tags[is_inner & (crack_marks == 1)] = ON_CRACK
    tags[is_inner & labels_differ] = INTERFACE

    low, high = bounding_box(domain.comm, x)
    is_outer = cell_count == 1
    tags[is_outer] = outer_tags(corners[is_outer], low, high)
    return tags_of(domain, dimension - 1, tags, "facet_tags")


def _sums_over_adjacent_cells(
    domain: mesh.Mesh, labels: Ints, facet_corners: Floats, crack_test: CrackTest | None
) -> la.Vector:
    """Add up four numbers over the cells at each local facet. Collective.

    The cell beyond a facet may be another rank's, and sums are what a ghosted vector can exchange.

    Returns:
        A block for each facet: the number of its cells that lie in a region, the sum of their
        labels, the sum of the labels' squares, and the number of marks from `crack_test`.
    """
    topology = domain.topology
    dimension = topology.dim
    owned = owned_cells(domain)
    facets_per_cell = len(basix.topology(domain.basix_cell())[dimension - 1])
    cell_to_facets = topology.connectivity(dimension, dimension - 1)
    facets = cell_to_facets.array.reshape(-1, facets_per_cell)[:owned]
    own_labels = labels[:owned].repeat(facets_per_cell).astype(float)

    sums = la.vector(topology.index_map(dimension - 1), 4)
    rows = sums.array.reshape(-1, 4)
    with failing_together(domain.comm):
        terms: list[Array] = [own_labels > 0, own_labels, own_labels**2]
        if crack_test is not None:
            facet_midpoints = facet_corners.mean(axis=1)[facets]
            cell_midpoints = facet_midpoints.mean(axis=1).repeat(facets_per_cell, axis=0)
            terms.append(crack_test(cell_midpoints, facet_midpoints.reshape(-1, dimension)))
        for column, term in enumerate(terms):
            rows[:, column] = np.bincount(facets.ravel(), term, len(rows))
    sums.scatter_reverse(la.InsertMode.add)
    sums.scatter_forward()
    return sums
