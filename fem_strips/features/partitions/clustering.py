"""Weighted k-means by Lloyd's method, with a polynomial for uneven illumination.

Classes are added one at a time, and a fit counts only if each of its classes is plausible as a
phase. `phases` supplies the sampled values, which all ranks have, so nothing here communicates.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fem_strips.features.partitions.classes import Classes
from fem_strips.features.partitions.steps import classes_on_steps, estimate_blur
from fem_strips.features.partitions.weighted_statistics import (
    MIN_DIVISOR,
    NORMAL_MEDIAN_DEVIATION,
    least_squares,
    principal_axis,
    weighted_quantile,
)
from fem_strips.geometry.edge_lists import sums_by
from fem_strips.method.options import MAX_PHASES
from fem_strips.runtime.arrays import Bools, Floats, Ints

# Lloyd's method stops after this many iterations.
MAX_ITERATIONS = 25
# It stops earlier if an iteration lowers the misfit by no more than this fraction.
MIN_IMPROVEMENT = 0.003
# The mean of one half of a normal distribution lies this many standard deviations off its centre.
NORMAL_MEAN_DEVIATION = 0.8
# A further class is looked for in so many of the classes, those with the greatest misfit.
SPLIT_COUNT = 2
# The illumination counts as uneven if modelling it leaves less than this fraction of the misfit.
MAX_ILLUMINATED_MISFIT = 0.6
# Each class's gain is drawn towards the common one, as if by this fraction of the whole sample.
COMMON_GAIN_WEIGHT = 0.02
# If the number of classes is not given, so many more than the best fit has are tried.
MAX_FURTHER_CLASSES = 3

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
        means = self._class_sums(distances)[:, 0] / self._fractions.clip(MIN_DIVISOR)
        return np.asarray(means / NORMAL_MEAN_DEVIATION)

    @cached_property
    def _fractions(self) -> Floats:
        """Each class's part of the total weight."""
        return np.bincount(self.assignments, self.data.weights, len(self.classes))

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
        if not self._fractions.all() or 0 < classes.span < MIN_SPAN:
            return False
        if self._has_class_of_smoothing():
            return False
        return all(self._have_peaks[k] or self._is_distinct(k) for k in range(len(classes)))

    def _has_class_of_smoothing(self) -> bool:
        """Tell whether some class would on average belong to another, but for the smoothing.

        That overshoots beside a sharp step, and mixes the phases of a fine pattern.
        """
        changes = self._class_sums(self.data.unsmoothed - self.data.values)
        unsmoothed_centres = self.classes.centres + changes / self._fractions[:, None]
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
        """Tell whether most of class k does not lie on steps between other classes."""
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

    def converged(self) -> "ClassFit":
        """Iterate Lloyd's method from this fit, until the misfit hardly falls."""
        fit = self
        for _ in range(MAX_ITERATIONS):
            previous = fit
            fit = ClassFit(self.data, previous._updated_classes())
            if fit.misfit >= (1 - MIN_IMPROVEMENT) * previous.misfit:
                break
        return fit

    def centred_on_cores(self) -> "ClassFit":
        """Fit each class to the flatter half of its nodes, since its flanks are mixtures."""
        data = self.data
        weights = data.weights.copy()
        for k in np.unique(self.assignments):
            is_member = self.assignments == k
            median = weighted_quantile(data.slopes[is_member], data.weights[is_member])
            weights[is_member & (data.slopes > median)] = 0
        cores = ClassFit(replace(data, weights=weights / weights.sum()), self.classes)
        return ClassFit(data, cores._updated_classes())

    def _updated_classes(self) -> Classes:
        """Fit the classes to the present assignments, as one iteration of Lloyd's method does."""
        fractions = self._fractions.clip(MIN_DIVISOR)[:, None]
        if self.illumination is None:
            mean_residuals = self._class_sums(self.residuals) / fractions
            return replace(self.classes, centres=self.classes.centres + mean_residuals)

        # Each class's centre and gain come from a linear regression of its values on the
        # illumination.
        coefficients = self._fit_illumination()
        illumination = coefficients @ self.data.basis
        mean_values = self._class_sums(self.data.values) / fractions
        mean_illumination = self._class_sums(illumination) / fractions
        centred = illumination - mean_illumination[self.assignments, 0]
        products = self._class_sums(self.data.values * centred)
        squares = self._class_sums(centred**2)
        common_products = COMMON_GAIN_WEIGHT * products.sum(axis=0)
        common_squares = COMMON_GAIN_WEIGHT * squares.sum() + MIN_DIVISOR
        gains = (products + common_products) / (squares + common_squares)
        return Classes(mean_values - gains * mean_illumination, gains, coefficients)

    def _fit_illumination(self) -> Floats:
        """Fit the coefficients of an illumination L with the mean 0, for the present gains.

        The model is that a value of class k is centres[k] + L × gains[k].
        """
        data = self.data
        gains = self.classes.gains[self.assignments].T
        centres = self.classes.centres[self.assignments].T
        squared_gains = np.square(gains).sum(axis=0).clip(MIN_DIVISOR)
        apparent_illumination = (gains * (data.values - centres)).sum(axis=0) / squared_gains

        # An offset for each class is fitted too, or centres and illumination would hold each other
        # back.
        is_member = self.assignments == np.arange(len(self.classes))[:, None]
        terms = np.vstack([data.basis, is_member])
        solution = least_squares(terms, apparent_illumination, data.weights * squared_gains)
        coefficients = solution[: len(data.basis)]
        coefficients[0] -= coefficients @ data.basis @ data.weights
        return coefficients

    def _class_sums(self, rows: Floats) -> Floats:
        """Return the weighted sums of one or more rows over each class, as (classes, rows)."""
        weighted = np.atleast_2d(rows * self.data.weights)
        return sums_by(self.assignments, weighted.T, len(self.classes))

    def with_illumination(self) -> "ClassFit":
        """Return a start for fitting an uneven illumination too.

        The gains, by which it changes each class's value, point where the residuals vary most.
        """
        axis = principal_axis(self.residuals, self.data.weights)
        gains = np.tile(axis, (len(self.classes), 1))
        coefficients = np.zeros(len(self.data.basis))
        return ClassFit(self.data, Classes(self.classes.centres, gains, coefficients))

    def starts_with_extra_class(self) -> Iterator["ClassFit"]:
        """Yield starts with one more class, by splitting a broad one, or at the worst value."""
        squares = np.square(self.residuals).sum(axis=0)
        misfits = np.bincount(self.assignments, self.data.weights * squares)
        occupied = np.unique(self.assignments)
        for k in occupied[misfits[occupied].argsort()][-SPLIT_COUNT:]:
            weights = self.data.weights * (self.assignments == k)
            axis = principal_axis(self.residuals, weights)
            deviation = np.sqrt((axis @ self.residuals) ** 2 @ weights / weights.sum())
            offset = NORMAL_MEAN_DEVIATION * axis * deviation
            yield self._split(k, old_offset=-offset, new_offset=offset)
        worst = squares.argmax()
        yield self._split(
            self.assignments[worst], old_offset=0, new_offset=self.residuals[:, worst]
        )

    def _split(self, k: int, old_offset: Floats | float, new_offset: Floats) -> "ClassFit":
        """Append a copy of class k, and shift the centres of the original and the copy."""
        classes = self.classes
        centres = np.vstack([classes.centres, classes.centres[k] + new_offset])
        centres[k] += old_offset
        gains = np.vstack([classes.gains, classes.gains[k]])
        return ClassFit(self.data, replace(classes, centres=centres, gains=gains))


def fit_classes(
    data: Observations, count: int | None, illumination_guess: Floats
) -> list[ClassFit]:
    """Return plausible fits of more and more classes, from one class to the best fit.

    This is k-means, with one class added at a time. A fit is plausible if none of its classes is
    merely a part of the noise or of a blurred border.

    For each number of classes, a fit under even illumination competes with one under uneven
    illumination. The latter is started both from the even fit and from the guess.

    Args:
        data: The observations.
        count: The greatest number of classes. If it is None, the histogram must show them.
        illumination_guess: The coefficients of a rough illumination of the first channel.
    """
    # A gain is the rate at which a channel changes with the illumination: 1 for the first alone.
    guessed_gain = np.eye(len(data.values))[:1]
    drift = guessed_gain.T * (illumination_guess @ data.basis)
    corrected = _single_class(
        replace(data, values=data.values - drift, unsmoothed=data.unsmoothed - drift)
    )
    even = _single_class(data)
    uneven = even.with_illumination().converged()
    fits = [uneven if uneven.misfit < MAX_ILLUMINATED_MISFIT * even.misfit else even]

    def is_acceptable(fit: ClassFit) -> bool:
        if not fit.is_plausible:
            return False
        return count is not None or fit.evident_count > fits[-1].evident_count

    for tried_count in range(2, (count or MAX_PHASES) + 1):
        best = fits[-1]
        is_down_to_noise = even.misfit < data.noise**2
        if (
            count is None
            and is_down_to_noise
            and tried_count > len(best.classes) + MAX_FURTHER_CLASSES
        ):
            break
        even = _best_converged(even.starts_with_extra_class(), is_acceptable)
        corrected = _best_converged(corrected.starts_with_extra_class(), is_acceptable)
        gains = guessed_gain.repeat(tried_count, axis=0)
        guessed = ClassFit(data, Classes(corrected.classes.centres, gains, illumination_guess))
        uneven = _best_converged([even.with_illumination(), guessed], is_acceptable)

        is_uneven = uneven.misfit < min(MAX_ILLUMINATED_MISFIT * even.misfit, corrected.misfit)
        if is_uneven and is_acceptable(uneven) and uneven.misfit < best.misfit:
            fits.append(uneven)
        elif is_acceptable(even) and even.misfit < best.misfit:
            fits.append(even)
    return fits


def _single_class(data: Observations) -> ClassFit:
    """Fit one class under even illumination."""
    mean = (data.values @ data.weights)[None]
    return ClassFit(data, Classes(centres=mean, gains=np.zeros_like(mean)))


def _best_converged(
    starts: Iterable[ClassFit], is_acceptable: Callable[[ClassFit], bool]
) -> ClassFit:
    """Converge from each start, and return the acceptable fit of least misfit, or else any."""
    fits = sorted((start.converged() for start in starts), key=lambda fit: fit.misfit)
    return next(filter(is_acceptable, fits), fits[0])
