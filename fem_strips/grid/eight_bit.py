"""The recognition of an 8-bit image from its values, whatever dtype they were converted to."""

import numpy as np

from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.arrays.chunks import chunks

# What the level 255 becomes in floats from 0 to 1, in bytes, and in 16 bits.
EIGHT_BIT_WHITES = (1.0, 255.0, 65535.0)
# A value within this many grey levels of a level lies on it. This allows for single precision.
LEVEL_TOLERANCE = 1e-3


def fitting_whites(values: Floats, whites: set[float]) -> set[float]:
    """Keep the `whites` for which each value but NaN is one of 256 even levels from 0 to white."""
    values = values.reshape(-1)
    for chunk in chunks(len(values)):
        whites = {white for white in whites if _lie_on_levels(values[chunk], white)}
    return whites


def _lie_on_levels(values: Floats, white: float) -> bool:
    """Tell whether each value but NaN is one of 256 even levels from 0 to `white`."""
    levels = values * (255 / white)
    # Missing values are NaN, and so fail every comparison.
    if (levels < 0).any() or (levels > 255).any():
        return False
    levels -= np.rint(levels)
    return not (np.abs(levels) >= LEVEL_TOLERANCE).any()
