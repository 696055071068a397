"""Integer keys for points and nodes, which all ranks compute alike without a message."""

import numpy as np

from fem_strips.runtime.arrays import Floats, Ints

# The bits of a position key, which the axes divide evenly among them. They fit into an int64.
_KEY_BITS = 62
# In steps of a key. It keeps round coordinates off the limits between two steps, where a rounding
# error would change their key.
_STEP_OFFSET = 0.137

# The hash repeats a shift with an exclusive or, and a multiplication by a large odd number.
_HASH_ROUNDS = 3
_HASH_SHIFT = np.uint64(31)
_HASH_FACTOR = np.uint64(0x5851F42D4C957F2D)


def position_keys(points: Floats, box: Floats) -> Ints:
    """Return keys that sort the points by z, then by y, and then by x.

    The coordinates are cut down to whole steps, so that rounding errors do not change the order.

    Args:
        points: The (n, d) coordinates.
        box: The least and the greatest corner, (2, d), of a box round the points of all ranks.
    """
    dimension = points.shape[1]
    bits = _KEY_BITS // dimension
    last_step = 2**bits - 2
    keys = np.zeros(len(points), np.int64)
    for axis in reversed(range(dimension)):
        low, high = box[:, axis]
        steps_per_length = last_step / (high - low or 1)
        steps = (points[:, axis] - low) * steps_per_length + _STEP_OFFSET
        keys = (keys << bits) | steps.astype(np.int64)
    return keys


def scrambled(ids: Ints) -> Ints:
    """Hash integers to 64 bits, so well that weighted sums of the hashes can serve as keys too."""
    bits = ids.astype(np.uint64) + np.uint64(1)  # The rounds would leave 0 as it is.
    for _ in range(_HASH_ROUNDS):
        bits = (bits ^ (bits >> _HASH_SHIFT)) * _HASH_FACTOR
    return bits.view(np.int64)
