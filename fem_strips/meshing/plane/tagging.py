"""The labels of the triangles round an outline, and the tags of their sides.

The triangles come from `triangulation`. They fill a frame round the outline, so every edge of the
outline has a cell on either side.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array

from fem_strips.meshing.plane.outline import CRACK, Outline
from fem_strips.meshing.plane.triangles import Triangles, cell_of, pair_sides
from fem_strips.meshing.tag_values import INTERFACE, ON_CRACK, outer_tags
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.arrays.union_find import components


class TaggedSides(NamedTuple):
    """What the sides of the triangles are to become in the finished mesh."""

    tags: Ints  # (cells, 3) facet tags. A side that is not on the outline has 0.
    joined: Ints  # (n, 2) numbers of the sides at which two labelled cells stay together.


def label_cells(cells: Ints, outline: Outline) -> Ints:
    """Find the region of each cell. It is 0 outside the domain, and if the region is not wanted.

    Each face, which is an area that the outline's edges enclose, takes the label that those edges
    have on its side. They agree unless borders have crossed, and then the greater length wins.
    """
    pairs, pair_of_edge = pair_sides(cells, outline.edges)
    neighbours = cell_of(np.delete(pairs, pair_of_edge, axis=0))
    face_of_cell = components(len(cells), neighbours)

    # The cells are anticlockwise, so one lies to the left of an edge if its side runs like that.
    sides_at_edge = pairs[pair_of_edge]
    is_left = cells.ravel()[sides_at_edge] == outline.edges[:, :1]
    labels = np.where(is_left, outline.sides[:, 1:], outline.sides[:, :1])
    faces = face_of_cell[cell_of(sides_at_edge)]
    length_by_face_and_label = coo_array(
        (outline.lengths.repeat(2), (faces.ravel(), labels.ravel()))
    )
    label_of_face: Array = np.asarray(length_by_face_and_label.tocsr().argmax(axis=1)).ravel()
    return label_of_face.astype(np.int32)[face_of_cell]


def tag_sides(triangles: Triangles, outline: Outline, box: Floats, *, split: bool) -> TaggedSides:
    """Tag the sides that lie on the outline, and decide where the mesh is to be cut open.

    Args:
        triangles: The cells of a rectangle round the outline. Those left out have the label 0.
        outline: The edges that they follow.
        box: The least and the greatest corner of the data.
        split: Whether cracks are to be cut open. Slits always are.
    """
    pairs, pair_of_edge = pair_sides(triangles.cells, outline.edges)
    sides_at_edge = pairs[pair_of_edge]
    labels_at_edge = triangles.labels[cell_of(sides_at_edge)]
    edge_tags, is_cut = _tag_edges(outline, labels_at_edge, box, split=split)
    tags = np.zeros(triangles.cells.shape, np.int32)
    tags.flat[sides_at_edge] = edge_tags[:, None].repeat(2, axis=1)

    is_joined = triangles.labels[cell_of(pairs)].all(axis=1)
    is_joined[pair_of_edge[is_cut]] = False
    return TaggedSides(tags, pairs[is_joined])


def _tag_edges(outline: Outline, labels: Ints, box: Floats, *, split: bool) -> tuple[Ints, Bools]:
    """Return the tag of each edge and whether it is cut open, given the (m, 2) labels beside it."""
    first, second = labels.T
    is_inner = labels.all(axis=1)
    is_crack = is_inner & (outline.kinds == CRACK)
    is_slit = is_inner & outline.is_boundary_edge

    tags = np.where(first != second, INTERFACE, 0)
    if split:
        tags[is_crack] = ON_CRACK
        is_cut = is_slit | is_crack
    else:
        tags[is_crack & (first == second)] = ON_CRACK
        is_cut = is_slit

    is_outer = ((first > 0) != (second > 0)) | is_slit
    low, high = box
    tags[is_outer] = outer_tags(outline.points[outline.edges[is_outer]], low, high)
    return tags, is_cut
