"""How well some `Classes` describe the sampled values, and whether each is plausible as a phase.

`clustering` compares its fits by these measures, and `phases` its widths of the smoothing. All
ranks have the whole sample, so nothing here communicates.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_strips.features.partitions.classes import Classes
from fem_strips.features.partitions.steps import classes_on_steps, estimate_blur
from fem_strips.features.partitions.weighted_statistics import (
    MIN_DIVISOR,
    NORMAL_MEDIAN_DEVIATION,
    weighted_quantile,
)
from fem_strips.geometry.edge_lists import sums_by
from fem_strips.runtime.arrays import Bools, Floats, Ints

# The mean of one half of a normal distribution lies this many standard deviations off its centre.
NORMAL_MEAN_DEVIATION = 0.8
# Classes that span less than this, in standard deviations of the data, are only what the
# illumination has left over.
MIN_SPAN = 0.15
# A valley between two peaks must be this many standard errors deep, to be more than chance.
MIN_VALLEY_SIGNIFICANCE = 2
# A class without a peak must lie this many standard deviations from the next.
# Fitted by benchmarks/tune.py.
MIN_CLASS_SEPARATION = 3.2
# An intermediate class without a peak is only a blurred border, unless this fraction of the nodes
# with its values have slopes that no step between two other classes explains.
MIN_OWN_FRACTION = 0.65
# A drawing has mixed values on less than this fraction of its borders.
MAX_MIXED_FRACTION = 0.03


@dataclass(frozen=True)
class Observations:
    """What is known about the n nodes of a sample, after some smoothing.

    Attributes:
        values: The (channels, n) smoothed data.
        unsmoothed: The same before the smoothing.
        weights: How much each node counts in a fit. They add up to 1.
        slopes: |∇u| at each node.
        flatness: 1 where u is flat, falling to 0 on a border, where two classes are mixed.
        basis: The (terms, n) monomials of the illumination. The first is the constant 1.
        noise: An upper bound on the standard deviation of the noise in the values.
    """

    values: Floats
    unsmoothed: Floats
    weights: Floats
    slopes: Floats
    flatness: Floats
    basis: Floats
    noise: float


@dataclass(frozen=True)
class ClassFit:
    """Some classes, and how well they describe the observations."""

    data: Observations
    classes: Classes

    @cached_property
    def illumination(self) -> Floats | None:
        """The illumination at each observation, or None if it is even."""
        coefficients = self.classes.illumination_coefficients
        return None if coefficients is None else coefficients @ self.data.basis

    @cached_property
    def assignments(self) -> Ints:
        """The nearest class of each observation."""
        return self.classes.nearest(self.data.values, self.illumination)

    @cached_property
    def residuals(self) -> Floats:
        """The (channels, n) differences between the values and those of their classes."""
        return self.data.values - self.classes.expected_values(self.assignments, self.illumination)

    @cached_property
    def misfit(self) -> float:
        """The weighted mean of the squared residuals, which k-means lowers."""
        return float(np.square(self.residuals).sum(axis=0) @ self.data.weights)

    @cached_property
    def deviation(self) -> float:
        """The standard deviation within the classes, from the median residual of flat places."""
        return self.deviation_among(np.ones(len(self.assignments), bool))

    def deviation_among(self, is_chosen: Bools) -> float:
        """Return the `deviation` of some of the observations."""
        weights = (self.data.weights * self.data.flatness)[is_chosen]
        median = weighted_quantile(np.linalg.norm(self.residuals[:, is_chosen], axis=0), weights)
        return median / NORMAL_MEDIAN_DEVIATION

    @cached_property
    def class_deviations(self) -> Floats:
        """The standard deviation within each class, from its mean absolute residual.

        They differ widely if the noise grows with the value, or is clipped in one class. A median
        would be 0 where most values are equal.
        """
        distances = np.linalg.norm(self.residuals, axis=0)
        means = self.class_sums(distances)[:, 0] / self.fractions.clip(MIN_DIVISOR)
        return np.asarray(means / NORMAL_MEAN_DEVIATION)

    @cached_property
    def fractions(self) -> Floats:
        """Each class's part of the total weight."""
        return np.bincount(self.assignments, self.data.weights, len(self.classes))

    def class_sums(self, rows: Floats) -> Floats:
        """Return the weighted sums of one or more rows over each class, as (classes, rows)."""
        weighted = np.atleast_2d(rows * self.data.weights)
        return sums_by(self.assignments, weighted.T, len(self.classes))

    @property
    def separation(self) -> float:
        """The least distance from a class to the next, in its own standard deviations."""
        return float(np.min(self.classes.gaps / self.class_deviations.clip(MIN_DIVISOR)))

    @property
    def typical_separation(self) -> float:
        """The distance between the two closest classes, in the `deviation` of all."""
        return float(self.classes.gaps.min() / max(self.deviation, MIN_DIVISOR))

    @cached_property
    def blur(self) -> float:
        """The standard deviation of the blur on the steps between the classes, in cells."""
        data = self.data
        return estimate_blur(
            self.classes, data.values, self.illumination, data.slopes, data.weights
        )

    @cached_property
    def is_sharp(self) -> bool:
        """Whether even the borders have hardly any mixed values, as in a drawing."""
        is_mixed = np.linalg.norm(self.residuals, axis=0) > self.classes.gaps.min() / 4
        border_weights = self.data.weights * self.data.slopes**2
        return bool(border_weights @ is_mixed < MAX_MIXED_FRACTION * border_weights.sum())

    @cached_property
    def is_plausible(self) -> bool:
        """Whether each class is a phase, and not a part of the noise or of a blurred border.

        A class must either be distinct, or have a peak of its own in the histogram.
        """
        classes = self.classes
        if not self.fractions.all() or 0 < classes.span < MIN_SPAN:
            return False
        if self._has_class_of_smoothing():
            return False
        return all(self._have_peaks[k] or self._is_distinct(k) for k in range(len(classes)))

    def _has_class_of_smoothing(self) -> bool:
        """Tell whether some class would on average belong to another, but for the smoothing.

        The smoothing overshoots beside a sharp step, and mixes the phases of a fine pattern.
        """
        changes = self.class_sums(self.data.unsmoothed - self.data.values)
        unsmoothed_centres = self.classes.centres + changes / self.fractions[:, None]
        nearest = self.classes.nearest(unsmoothed_centres.T, illumination=None)
        return bool(np.any(nearest != np.arange(len(nearest))))

    @cached_property
    def evident_count(self) -> int:
        """The number of classes that the histogram itself shows.

        Any spread of values can be cut into classes, so only those with a peak count. Beside a
        peak, so does a class at either end, since a thin phase has a mere tail.
        """
        if not self._have_peaks.any():
            return 1
        is_evident = np.ones(len(self.classes), bool)
        for k in self.classes.intermediate:
            # A blurred border along the grid has a peak for each layer of nodes that it crosses.
            is_evident[k] = self._have_peaks[k] and (self.is_sharp or self._is_more_than_film(k))
        return int(is_evident.sum())

    @cached_property
    def _have_peaks(self) -> Bools:
        """For each class, whether the histogram falls from it towards each of its neighbours."""
        have_peaks = np.ones(len(self.classes), bool)
        for k, neighbour in np.argwhere(self.classes.are_neighbours):
            have_peaks[k] = have_peaks[k] and self._has_valley(k, neighbour)
        return have_peaks

    def _is_distinct(self, k: int) -> bool:
        """Tell whether class k lies far from all others, and is more than a blurred border."""
        if self.classes.gaps[k] <= MIN_CLASS_SEPARATION * self.deviation:
            return False
        return k not in self.classes.intermediate or self._is_more_than_film(k)

    def _is_more_than_film(self, k: int) -> bool:
        """Tell whether most of class k is more than a film, as `steps` describes those."""
        data = self.data
        members = np.flatnonzero(self.assignments == k)
        illumination = None if self.illumination is None else self.illumination[members]
        found = classes_on_steps(
            self.classes, data.values[:, members], illumination, data.slopes[members], self.blur
        )
        return bool(np.average(found == k, weights=data.weights[members]) > MIN_OWN_FRACTION)

    def _has_valley(self, k: int, neighbour: int) -> bool:
        """Tell whether the histogram falls significantly from class k towards a neighbour.

        It is enough if either the histogram of all places or that of the flat ones does.
        """
        in_pair = (self.assignments == k) | (self.assignments == neighbour)
        direction = self.classes.centres[neighbour] - self.classes.centres[k]
        offset = direction @ self.residuals[:, in_pair] / max(direction @ direction, MIN_DIVISOR)
        position = offset + (self.assignments[in_pair] == neighbour)  # k is at 0, the other at 1.

        # Two bins of the same width are compared: one round class k, and one round the midpoint.
        in_peak = np.abs(position) < 0.25
        in_valley = np.abs(position - 0.5) < 0.25
        votes = (in_peak.astype(float) - in_valley) * self.data.weights[in_pair]
        flat_votes = votes * self.data.flatness[in_pair]
        return any(
            each.sum() > MIN_VALLEY_SIGNIFICANCE * np.linalg.norm(each)
            for each in (votes, flat_votes)
        )
