"""The values that the tags of facets have."""

import numpy as np

from fem_strips.runtime.arrays import Floats, Ints

INTERFACE = 1  # Between two regions.
ON_CRACK = 2
# The tag at the least x. Those at the greatest x, the least y and so on follow, and then the one
# for the rest of the outer boundary.
FIRST_BOX_SIDE = 3
# A point lies on a side of the bounding box to within this fraction of the box's size.
BOX_SIDE_TOLERANCE = 1e-9


def outer_tags(corners: Floats, low: Floats, high: Floats) -> Ints:
    """Tag facets on the outer boundary by the side of the bounding box that they lie on.

    Args:
        corners: The (facets, corners, d) positions of their corners.
        low: The least corner of the box.
        high: Its greatest corner.
    """
    dimension = len(low)
    tolerance = BOX_SIDE_TOLERANCE * (high - low).max()
    tags = np.full(len(corners), FIRST_BOX_SIDE + 2 * dimension, np.int32)
    for axis in range(dimension):
        for end, position in enumerate([low[axis], high[axis]]):
            is_on_side = (np.abs(corners[:, :, axis] - position) <= tolerance).all(axis=1)
            tags[is_on_side] = FIRST_BOX_SIDE + 2 * axis + end
    return tags
