"""Weighted k-means by Lloyd's method, with a polynomial for uneven illumination.

Classes are added one at a time, and a fit counts only if `class_fit` finds it plausible. `phases`
supplies the sampled values, which all ranks have, so nothing here communicates.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from fem_strips.features.partitions.class_fit import NORMAL_MEAN_DEVIATION, ClassFit, Observations
from fem_strips.features.partitions.classes import Classes
from fem_strips.features.partitions.weighted_statistics import (
    MIN_DIVISOR,
    least_squares,
    principal_axis,
    weighted_quantile,
)
from fem_strips.method.options import MAX_PHASES
from fem_strips.runtime.arrays import Floats

# Lloyd's method stops after this many iterations.
MAX_ITERATIONS = 25
# It stops earlier if an iteration lowers the misfit by no more than this fraction.
MIN_IMPROVEMENT = 0.003
# A further class is looked for in so many of the classes, those with the greatest misfit.
SPLIT_COUNT = 2
# The illumination counts as uneven if modelling it leaves less than this fraction of the misfit.
MAX_ILLUMINATED_MISFIT = 0.6
# Each class's gain is drawn towards the common one, as if by this fraction of the whole sample.
COMMON_GAIN_WEIGHT = 0.02
# If the number of classes is not given, so many more than the best fit has are tried.
MAX_FURTHER_CLASSES = 3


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
    without_drift = replace(data, values=data.values - drift, unsmoothed=data.unsmoothed - drift)
    corrected = _single_class(without_drift)  # Its centres will start the fits from the guess.
    even = _single_class(data)
    uneven = _converged(_with_illumination(even))
    fits = [uneven if uneven.misfit < MAX_ILLUMINATED_MISFIT * even.misfit else even]

    def is_acceptable(fit: ClassFit) -> bool:
        if not fit.is_plausible:
            return False
        return count is not None or fit.evident_count > fits[-1].evident_count

    for tried_count in range(2, (count or MAX_PHASES) + 1):
        best = fits[-1]
        is_down_to_noise = even.misfit < data.noise**2
        has_tried_enough = tried_count > len(best.classes) + MAX_FURTHER_CLASSES
        if count is None and is_down_to_noise and has_tried_enough:
            break
        even = _best_converged(_starts_with_extra_class(even), is_acceptable)
        corrected = _best_converged(_starts_with_extra_class(corrected), is_acceptable)
        gains = guessed_gain.repeat(tried_count, axis=0)
        guessed = ClassFit(data, Classes(corrected.classes.centres, gains, illumination_guess))
        uneven = _best_converged([_with_illumination(even), guessed], is_acceptable)

        is_uneven = uneven.misfit < min(MAX_ILLUMINATED_MISFIT * even.misfit, corrected.misfit)
        if is_uneven and is_acceptable(uneven) and uneven.misfit < best.misfit:
            fits.append(uneven)
        elif is_acceptable(even) and even.misfit < best.misfit:
            fits.append(even)
    return fits


def centred_on_cores(fit: ClassFit) -> ClassFit:
    """Fit each class to the flatter half of its nodes, since its flanks are mixtures."""
    data = fit.data
    weights = data.weights.copy()
    for k in np.unique(fit.assignments):
        is_member = fit.assignments == k
        median = weighted_quantile(data.slopes[is_member], data.weights[is_member])
        weights[is_member & (data.slopes > median)] = 0
    cores = ClassFit(replace(data, weights=weights / weights.sum()), fit.classes)
    return ClassFit(data, _updated_classes(cores))


def _single_class(data: Observations) -> ClassFit:
    """Fit one class under even illumination."""
    mean = (data.values @ data.weights)[None]
    return ClassFit(data, Classes(centres=mean, gains=np.zeros_like(mean)))


def _best_converged(
    starts: Iterable[ClassFit], is_acceptable: Callable[[ClassFit], bool]
) -> ClassFit:
    """Converge from each start, and return the acceptable fit of least misfit, or else any."""
    fits = sorted(map(_converged, starts), key=lambda fit: fit.misfit)
    return next(filter(is_acceptable, fits), fits[0])


def _converged(fit: ClassFit) -> ClassFit:
    """Iterate Lloyd's method from this fit, until the misfit hardly falls."""
    for _ in range(MAX_ITERATIONS):
        previous = fit
        fit = ClassFit(previous.data, _updated_classes(previous))
        if fit.misfit >= (1 - MIN_IMPROVEMENT) * previous.misfit:
            break
    return fit


def _updated_classes(fit: ClassFit) -> Classes:
    """Fit the classes to the present assignments, as one iteration of Lloyd's method does."""
    fractions = fit.fractions.clip(MIN_DIVISOR)[:, None]
    if fit.illumination is None:
        mean_residuals = fit.class_sums(fit.residuals) / fractions
        return replace(fit.classes, centres=fit.classes.centres + mean_residuals)

    # Each class's centre and gain come from a linear regression of its values on the illumination.
    coefficients = _fit_illumination(fit)
    illumination = coefficients @ fit.data.basis
    mean_values = fit.class_sums(fit.data.values) / fractions
    mean_illumination = fit.class_sums(illumination) / fractions
    centred = illumination - mean_illumination[fit.assignments, 0]
    products = fit.class_sums(fit.data.values * centred)
    squares = fit.class_sums(centred**2)
    common_products = COMMON_GAIN_WEIGHT * products.sum(axis=0)
    common_squares = COMMON_GAIN_WEIGHT * squares.sum() + MIN_DIVISOR
    gains = (products + common_products) / (squares + common_squares)
    return Classes(mean_values - gains * mean_illumination, gains, coefficients)


def _fit_illumination(fit: ClassFit) -> Floats:
    """Fit the coefficients of an illumination L with the mean 0, for the present gains.

    The model is that a value of class k is centres[k] + L × gains[k].
    """
    data = fit.data
    gains = fit.classes.gains[fit.assignments].T
    centres = fit.classes.centres[fit.assignments].T
    squared_gains = np.square(gains).sum(axis=0).clip(MIN_DIVISOR)
    apparent_illumination = (gains * (data.values - centres)).sum(axis=0) / squared_gains

    # An offset for each class is fitted too, or centres and illumination would hold each other
    # back.
    is_member = fit.assignments == np.arange(len(fit.classes))[:, None]
    terms = np.vstack([data.basis, is_member])
    solution = least_squares(terms, apparent_illumination, data.weights * squared_gains)
    coefficients = solution[: len(data.basis)]
    coefficients[0] -= coefficients @ data.basis @ data.weights
    return coefficients


def _with_illumination(even: ClassFit) -> ClassFit:
    """Turn a fit under even illumination into a start for fitting an uneven one.

    The gains, by which it changes each class's value, point where the residuals vary most.
    """
    axis = principal_axis(even.residuals, even.data.weights)
    gains = np.tile(axis, (len(even.classes), 1))
    coefficients = np.zeros(len(even.data.basis))
    return ClassFit(even.data, Classes(even.classes.centres, gains, coefficients))


def _starts_with_extra_class(fit: ClassFit) -> Iterator[ClassFit]:
    """Yield starts with one more class, by splitting a broad one, or at the worst value."""
    squares = np.square(fit.residuals).sum(axis=0)
    misfits = np.bincount(fit.assignments, fit.data.weights * squares)
    occupied = np.unique(fit.assignments)
    broadest = occupied[misfits[occupied].argsort()][-SPLIT_COUNT:]
    for k in broadest:
        weights = fit.data.weights * (fit.assignments == k)
        axis = principal_axis(fit.residuals, weights)
        deviation = np.sqrt((axis @ fit.residuals) ** 2 @ weights / weights.sum())
        offset = NORMAL_MEAN_DEVIATION * axis * deviation
        yield _split(fit, k, old_offset=-offset, new_offset=offset)
    worst = squares.argmax()
    yield _split(fit, fit.assignments[worst], old_offset=0, new_offset=fit.residuals[:, worst])


def _split(fit: ClassFit, k: int, old_offset: Floats | float, new_offset: Floats) -> ClassFit:
    """Append a copy of class k, and shift the centres of the original and the copy."""
    classes = fit.classes
    centres = np.vstack([classes.centres, classes.centres[k] + new_offset])
    centres[k] += old_offset
    gains = np.vstack([classes.gains, classes.gains[k]])
    return ClassFit(fit.data, replace(classes, centres=centres, gains=gains))
