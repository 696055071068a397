"""Refuses a solid field whose mesh has a sharp edge that the new tetrahedra would not keep."""

import numpy as np

from fem_strips.geometry.cell_shapes import BASIX_TO_VTK
from fem_strips.meshing.tag_values import other_boundary_tag, outer_tags
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.arrays.rows import argsort_rows

# The boundary has a sharp edge where it turns by more than so many degrees.
MAX_TURN = 50.0


def require_no_sharp_edges(corners: Floats, normals: Floats) -> None:
    """Raise a ValueError if two outer facets that are not on the bounding box meet at an edge.

    Args:
        corners: The (facets, corners, 3) positions of all outer facets, in Basix's order.
        normals: Their normals, of any length.
    """
    points, nodes = np.unique(corners.reshape(-1, 3), axis=0, return_inverse=True)
    tags = outer_tags(corners, points.min(axis=0), points.max(axis=0))
    is_off_box = tags == other_boundary_tag(dimension=3)
    corner_count = corners.shape[1]
    rings = nodes.reshape(-1, corner_count)[is_off_box][:, BASIX_TO_VTK[2, corner_count]]
    normals = normals[is_off_box] / np.linalg.norm(normals[is_off_box], axis=1, keepdims=True)

    # Each edge comes once for each of its two facets, and sorting brings the two together.
    next_nodes = np.roll(rings, -1, axis=1)
    edges = np.sort(np.column_stack([rings.ravel(), next_nodes.ravel()]), axis=1)
    order = argsort_rows(edges)
    has_twin_next = (edges[order[1:]] == edges[order[:-1]]).all(axis=1)
    first = order[:-1][has_twin_next]
    second = order[1:][has_twin_next]
    cosines = (normals[first // corner_count] * normals[second // corner_count]).sum(axis=1)
    if cosines.min(initial=1) >= np.cos(np.radians(MAX_TURN)):
        return
    place = points[edges[first[cosines.argmin()]]].mean(axis=0)
    coordinates = ", ".join(f"{x:.3g}" for x in place)
    raise ValueError(
        "to_mesh cannot keep the outer shape of this field: it has a sharp edge at "
        f"({coordinates}), and only those on the sides of its "
        "bounding box stay sharp; use region_tags and facet_tags on your own mesh"
    )
