"""The values that the tags of facets have."""

import numpy as np

from fem_strips.runtime.arrays import Bools, Floats, Ints

INTERFACE = 1  # Between two regions.
ON_CRACK = 2
# The tag at the least x. Those at the greatest x, the least y and so on follow, and then the one
# for the rest of the outer boundary.
FIRST_BOX_SIDE = 3
# A point lies on a side of the bounding box to within this fraction of the box's size.
BOX_SIDE_TOLERANCE = 1e-9


def box_side_tags(axis: int) -> tuple[int, int]:
    """Return the tags of the two sides of the bounding box across an axis, the lesser first."""
    low_tag = FIRST_BOX_SIDE + 2 * axis
    return low_tag, low_tag + 1


def other_boundary_tag(dimension: int) -> int:
    """Return the tag of the outer facets that lie on no side of the bounding box."""
    return FIRST_BOX_SIDE + 2 * dimension


def are_box_sides(tags: Ints, dimension: int) -> Bools:
    """Mark the tags that stand for a side of the bounding box."""
    return (tags >= FIRST_BOX_SIDE) & (tags < other_boundary_tag(dimension))


def outer_tags(corners: Floats, low: Floats, high: Floats) -> Ints:
    """Tag facets on the outer boundary by the side of the bounding box that they lie on.

    Args:
        corners: The (facets, corners, d) positions of their corners.
        low: The least corner of the box.
        high: Its greatest corner.
    """
    dimension = len(low)
    tolerance = BOX_SIDE_TOLERANCE * (high - low).max()
    tags = np.full(len(corners), other_boundary_tag(dimension), np.int32)
    for axis in range(dimension):
        for tag, position in zip(box_side_tags(axis), [low[axis], high[axis]], strict=True):
            is_on_side = (np.abs(corners[:, :, axis] - position) <= tolerance).all(axis=1)
            tags[is_on_side] = tag
    return tags
