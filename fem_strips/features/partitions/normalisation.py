"""The map from the given values to data with the mean 0 and the variance 1, and its inverse."""

from typing import NamedTuple

import numpy as np

from fem_strips.features.colour import opponent_matrix
from fem_strips.features.partitions.nodal_field import NodalField
from fem_strips.runtime.arrays import Bools, Floats

# The weight of the two chroma channels of a colour image, where luma has the weight 1.
CHROMA_WEIGHT = 0.7
# Data whose standard deviation is at most this fraction of their mean count as constant.
CONSTANT_TOLERANCE = 1e-11


class Normalisation(NamedTuple):
    """The map from the given values to the data f = mixing (values − means) / deviation."""

    means: Floats  # (channels, 1)
    mixing: Floats  # (channels, channels)
    deviation: float

    @property
    def varies(self) -> bool:
        """Whether the values differ by more than rounding errors."""
        return bool(self.deviation > CONSTANT_TOLERANCE * np.abs(self.means).max())

    def undo(self, u: Floats) -> Floats:
        """Map normalised values back to the channels and units of the given ones."""
        restored: Floats = np.linalg.inv(self.mixing) @ u * self.deviation + self.means
        return restored


def normalise(
    field: NodalField, values: Floats, has_data: Bools, *, is_rgb: bool
) -> tuple[Floats, Normalisation]:
    """Centre the values in place, turn RGB into opponent colours, and scale them. Collective.

    Returns:
        The data f in single precision, whose variances add up to 1, and the map that gave them.
        f is 0 where data are missing, and everywhere if they are constant.
    """
    values[:, ~has_data] = 0
    means = np.array([[field.mean(channel)] for channel in values])
    np.subtract(values, means, out=values, where=has_data)

    mixing = opponent_matrix(CHROMA_WEIGHT) if is_rgb else np.eye(len(values))
    mixed = mixing @ values
    variance = sum(field.mean(channel**2) for channel in mixed)
    normalisation = Normalisation(means, mixing, deviation=variance**0.5)
    if not normalisation.varies:
        return np.zeros(mixed.shape, np.float32), normalisation
    return (mixed / normalisation.deviation).astype(np.float32), normalisation
