"""Small spots that are far brighter or darker than the rest of a picture.

k-means minimises squares, so such a spot would take a class at the expense of a true phase.
"""

from typing import NamedTuple

import numpy as np

from fem_strips.features.partitions.picture import Picture
from fem_strips.runtime.arrays import Floats

# Spots fill less than this fraction of the picture, at either end of its values.
MAX_SPOT_FRACTION = 0.01
# They matter if they hold this fraction of the picture's variance. Halving the rest explains at
# least 0.6 of the remainder, so k-means prefers that to any weaker spot.
MIN_SPOT_VARIANCE = 0.25


class Clipped(NamedTuple):
    """A picture that has been clipped and normalised again, by this mean and this deviation."""

    picture: Picture
    means: Floats  # (channels, 1)
    deviation: float

    def undo(self, u: Floats) -> Floats:
        """Map values back to the normalisation of the picture with its spots."""
        return np.asarray(u * self.deviation + self.means, np.float32)


def without_spots(picture: Picture) -> Clipped | None:
    """Clip the picture to the range of all but its most extreme values. Collective.

    Returns:
        None if those values are too weak to take a class, or if the rest is constant.
    """
    sample = picture.sample
    values = sample.take(picture.f)
    low = np.array([[sample.quantile(channel, MAX_SPOT_FRACTION)] for channel in values])
    high = np.array([[sample.quantile(channel, 1 - MAX_SPOT_FRACTION)] for channel in values])
    clipped = values.clip(low, high)
    spot_variance = sample.mean(np.square(values - clipped).sum(axis=0))
    if spot_variance < MIN_SPOT_VARIANCE or np.array_equal(low, high):
        return None

    means = (clipped @ sample.weights)[:, None]
    deviation = sample.mean(np.square(clipped - means).sum(axis=0)) ** 0.5
    f = (picture.f.clip(low, high) - means) / deviation
    return Clipped(picture._replace(f=f.astype(np.float32)), means, deviation)
