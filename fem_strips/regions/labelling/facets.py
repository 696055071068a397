"""Borders that run along the facets of a mesh, for data that have a label on each cell."""

import numpy as np

from fem_strips.regions.borders import Borders
from fem_strips.regions.graphs.mesh_graph import MeshGraph
from fem_strips.runtime.arrays import Ints


def facet_borders(graph: MeshGraph, labels: Ints, neighbour_labels: Ints) -> Borders:
    """Collect the facets between cells of different labels, and those on the outer boundary.

    Args:
        graph: This rank's cells.
        labels: The region of each cell.
        neighbour_labels: The (cells, facets) labels beyond each facet, with 0 for the outside.
    """
    # Of a facet's two cells, the one with the greater label contributes it.
    cell, facet = np.nonzero(labels[:, None] > neighbour_labels)
    sides = np.column_stack([neighbour_labels[cell, facet], labels[cell]]).astype(np.int32)
    corners = graph.corners[cell]
    elements = np.take_along_axis(corners, np.array(graph.shape.facets)[facet], axis=1)

    # An element must face that cell. In a reference cell, sides face inward and polygons outward.
    faces_outward = graph.are_mirrored(corners) == (graph.shape.dimension == 2)
    elements[faces_outward] = elements[faces_outward, ::-1]

    is_strip_site = np.ones(len(elements), bool)
    if elements.shape[1] == 4:  # A quadrilateral becomes two triangles.
        elements = elements[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
        sides = sides.repeat(2, axis=0)
        is_strip_site = np.arange(len(elements)) % 2 == 0

    keys = graph.ids[graph.shared, None]
    borders = Borders(graph.x, elements, sides, graph.comm, graph.shared, keys, is_strip_site)
    return borders.without_unused_points()
