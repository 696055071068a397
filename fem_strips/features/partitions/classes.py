"""The model of phases: classes of grey values or colours, under illumination that may be uneven.

`clustering` fits the model to a sample, and `phases` classifies all nodes by it.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from fem_strips.runtime.arrays import Bools, Floats, Ints

# This many evenly spaced mixtures of two classes are tested for looking like a third.
MIXTURE_COUNT = 65
# Squared distances that differ by less than this fraction are a tie.
TIE_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Classes:
    """The values that some classes have: centres[k] + L × gains[k] under the illumination L.

    Attributes:
        centres: The (classes, channels) values where the illumination is 0, which is its mean.
        gains: The (classes, channels) rates at which the values change with the illumination.
        illumination_coefficients: L as a combination of `Sample.monomials`, or None if it is even.
    """

    centres: Floats
    gains: Floats
    illumination_coefficients: Floats | None = None

    def __len__(self) -> int:
        return len(self.centres)

    def expected_values(self, which: Ints | int, illumination: Floats | None) -> Floats:
        """Return the values that the model predicts at n points, broadcastable to (channels, n).

        Args:
            which: The class of each point, or one class for all.
            illumination: L at each point, or None if it is even.
        """
        rows = np.atleast_1d(which)
        centres: Floats = self.centres[rows].T
        if illumination is None:
            return centres
        return np.asarray(centres + self.gains[rows].T * illumination)

    def nearest(self, values: Floats, illumination: Floats | None) -> Ints:
        """Return for each of n points the class, from 0, whose expected value is the nearest.

        Args:
            values: The (channels, n) values.
            illumination: L at each point, or None if it is even.
        """
        nearest = np.zeros(values.shape[1], np.int8)
        least_misfit = np.full(values.shape[1], np.inf)
        for k in range(len(self)):
            misfit = np.square(values - self.expected_values(k, illumination)).sum(axis=0)
            np.putmask(nearest, misfit < least_misfit, k)
            np.minimum(least_misfit, misfit, out=least_misfit)
        return nearest

    @cached_property
    def distances(self) -> Floats:
        """The (classes, classes) distances between the centres."""
        distances: Floats = np.linalg.norm(self.centres[:, None] - self.centres, axis=2)
        return distances

    @cached_property
    def are_neighbours(self) -> Bools:
        """For each pair of different classes, whether no third is closer to their midpoint."""
        midpoints = (self.centres[:, None] + self.centres) / 2
        to_all = np.square(midpoints[:, :, None] - self.centres).sum(axis=3)
        to_own = np.einsum("aba->ab", to_all)
        is_own_nearest: Bools = to_all.min(axis=2) >= (1 - TIE_TOLERANCE) * to_own
        return is_own_nearest & ~np.eye(len(self), dtype=bool)

    @property
    def gaps(self) -> Floats:
        """The distance from each centre to the nearest other. It is infinite for a single class."""
        gaps: Floats = self.distances.min(axis=1, where=self.are_neighbours, initial=np.inf)
        return gaps

    @property
    def span(self) -> float:
        """The greatest distance between two centres."""
        return float(self.distances.max())

    @cached_property
    def intermediate(self) -> Ints:
        """The classes that some mixture of two others would be taken for.

        A blurred border between those two passes through the values of such a class.
        """
        ends = np.array(list(combinations(range(len(self)), 2)), int).reshape(-1, 2)
        mixtures = np.linspace(self.centres[ends[:, 0]], self.centres[ends[:, 1]], MIXTURE_COUNT)
        values = mixtures.reshape(-1, self.centres.shape[1]).T
        taken_for = self.nearest(values, illumination=None).reshape(MIXTURE_COUNT, len(ends))
        is_third = (taken_for != ends[:, 0]) & (taken_for != ends[:, 1])
        return np.unique(taken_for[is_third])
