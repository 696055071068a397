"""Every way in which regions can share the corners of a cube."""

from itertools import product

import numpy as np
import pytest
from surfaces import outward, rim_of_manifold

from fem_strips.geometry.cell_shapes import SHAPES
from fem_strips.regions.labelling.patterns import CROSSED, SECOND_WINS, WALL, Pattern


def partitions(count):
    """Each corner names the first of its region."""
    found = [()]
    for corner in range(count):
        found = [(*each, first) for each in found for first in {*each, corner}]
    return found


@pytest.mark.parametrize("corners", [4, 8])
def test_each_region_of_a_cell_has_a_closed_manifold_surface(corners):
    shape = SHAPES[3, corners]
    assert len(partitions(corners)) == {4: 15, 8: 4140}[corners]
    for region in partitions(corners):
        code = sum(first << 3 * k for k, first in enumerate(region))
        code |= sum((region[a] != region[b]) << CROSSED + k for k, (a, b) in enumerate(shape.edges))
        code |= 2 ** len(shape.facets) - 1 << WALL
        rings = ([region[corner] for corner in face] for face in shape.faces)
        choices = [{0, 1 << k} for k, ring in enumerate(rings) if ring[:2] == ring[2:] != ring[1:3]]
        for wins in product(*choices):
            elements = np.array(Pattern(shape, code | sum(wins) << SECOND_WINS).elements)
            sides = np.array([*region, -1])[elements[:, 3:]]
            for label in set(region):
                assert len(rim_of_manifold(outward(elements[:, :3], sides, label))) == 0
