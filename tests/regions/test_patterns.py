"""Every way in which regions can share the corners of a tetrahedron or a cube."""

from itertools import product

import numpy as np
import pytest
from surfaces import outward, rim_of_manifold

from fem_strips.geometry.cell_shapes import SHAPES
from fem_strips.regions.labelling.patterns import (
    BITS_PER_CORNER,
    BOUNDARY_SHIFT,
    CROSSED_SHIFT,
    OUTSIDE,
    SECOND_WINS_SHIFT,
    Pattern,
)


def partitions(corner_count):
    """List all partitions of the corners. In each, a corner names the first one of its region."""
    found = [()]
    for corner in range(corner_count):
        found = [(*regions, first) for regions in found for first in {*regions, corner}]
    return found


def codes_of_lone_cell(shape, regions):
    """Yield the codes of a cell that has these regions, and the outer boundary all round it.

    There is one for each choice of diagonals, on the faces on which two regions lie crosswise.
    """
    code = 0
    for corner, first in enumerate(regions):
        code |= first << (BITS_PER_CORNER * corner)
    for edge, (a, b) in enumerate(shape.edges):
        code |= (regions[a] != regions[b]) << (CROSSED_SHIFT + edge)
    for facet in range(len(shape.facets)):
        code |= 1 << (BOUNDARY_SHIFT + facet)

    choices = []
    for face, corners in enumerate(shape.faces):
        on_face = [regions[corner] for corner in corners]
        is_crosswise = on_face[:2] == on_face[2:] and on_face[0] != on_face[1]
        if is_crosswise:
            choices.append([0, 1 << (SECOND_WINS_SHIFT + face)])
    for bits in product(*choices):
        yield code | sum(bits)


@pytest.mark.parametrize(("corner_count", "bell_number"), [(4, 15), (8, 4140)])
def test_each_region_of_a_cell_has_a_closed_manifold_surface(corner_count, bell_number):
    shape = SHAPES[3, corner_count]
    assert len(partitions(corner_count)) == bell_number
    for regions in partitions(corner_count):
        for code in codes_of_lone_cell(shape, regions):
            elements = np.array(Pattern(shape, code).elements)
            triangles = elements[:, :3]
            side_corners = elements[:, 3:]
            sides = np.where(side_corners == OUTSIDE, OUTSIDE, np.take(regions, side_corners))
            for region in set(regions):
                assert len(rim_of_manifold(outward(triangles, sides, region))) == 0
