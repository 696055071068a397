"""The input of the rules for phases, grains, networks and particles, which `finding` prepares."""

from typing import NamedTuple

import numpy as np

from fem_strips.features.partitions.nodal_field import NodalField
from fem_strips.features.partitions.sample import Sample
from fem_strips.features.partitions.weighted_statistics import principal_axis
from fem_strips.runtime.arrays import Floats


class Picture(NamedTuple):
    """The normalised data of an image, a scan or a finite element field.

    Attributes:
        field: The nodes, and the operations on values there.
        sample: A sample of the nodes, for statistics.
        f: The (channels, nodes) data. Each channel has the mean 0, and their variances add up to 1.
        coarseness: The user's option, by default 1. A greater value asks for fewer regions.
    """

    field: NodalField
    sample: Sample
    f: Floats
    coarseness: float

    def intensity(self, values: Floats, reference: Floats | None = None) -> Floats:
        """Reduce (channels, nodes) values to their first principal component. Collective.

        If a `reference` is given, the values are projected on the principal axis of that instead.
        """
        if len(values) == 1:
            return np.asarray(values[0])
        sampled = self.sample.take(values if reference is None else reference)
        centred = self.sample.detrend(sampled, degree=0)
        axis = principal_axis(centred, self.sample.weights)
        intensity: Floats = axis.astype(np.float32) @ values
        return intensity
