"""Whether values are those of an 8-bit picture, in any of its encodings."""

import numpy as np

from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.arrays.chunks import chunks

EIGHT_BIT_WHITES = (1.0, 255.0, 65535.0)


def eight_bit_whites(values: Floats, whites: set[float]) -> set[float]:
    """Those of `whites` for which each value is one of 256 levels from 0 to white."""
    values = values.reshape(-1)
    return {
        white
        for white in whites
        if all(_lie_on_levels(values[part], white) for part in chunks(len(values)))
    }


def _lie_on_levels(values: Floats, white: float) -> bool:
    levels = np.where(np.isfinite(values), values, 0) * (255 / white)
    is_within = levels.min(initial=0) >= 0 and levels.max(initial=0) <= 255
    return bool(is_within and np.abs(levels - np.rint(levels)).max(initial=0) < 1e-3)
