"""Statistics of weighted values, such as those of a `Sample`. Nothing here communicates."""

import numpy as np

from fem_strips.runtime.arrays import Floats

# The median of |x| for a normal distribution with the mean 0 and the standard deviation 1.
NORMAL_MEDIAN_DEVIATION = 0.6745
# A size or a weight is raised to this before it divides, since that of an empty set is 0.
MIN_DIVISOR = 1e-30
# Least squares ignore the singular values of their normal equations below this relative size.
SINGULAR_VALUE_CUTOFF = 1e-10


def weighted_quantile(values: Floats, weights: Floats, level: float = 0.5) -> float:
    """Return the least value up to which the weights add up to the fraction `level` of all."""
    order = values.argsort()
    cumulative = weights[order].cumsum()
    position = min(cumulative.searchsorted(level * cumulative[-1]), len(order) - 1)
    return float(values[order[position]])


def robust_deviation(values: Floats, weights: Floats) -> float:
    """Return the standard deviation of the normal distribution that has the values' quartiles."""
    lower = weighted_quantile(values, weights, 0.25)
    upper = weighted_quantile(values, weights, 0.75)
    return (upper - lower) / (2 * NORMAL_MEDIAN_DEVIATION)


def least_squares(basis: Floats, values: Floats, weights: Floats) -> Floats:
    """Fit a combination of the (terms, n) rows of `basis` to the values, or to each row of them.

    Returns:
        The coefficients, with the terms along the last axis.
    """
    weighted = basis * weights
    normal_matrix = weighted @ basis.T
    return np.linalg.lstsq(normal_matrix, weighted @ values.T, SINGULAR_VALUE_CUTOFF)[0].T


def principal_axis(values: Floats, weights: Floats) -> Floats:
    """Return the unit vector along which centred (channels, n) values vary most.

    Its sign is such that its largest entry is positive.
    """
    _, eigenvectors = np.linalg.eigh((values * weights) @ values.T)
    axis: Floats = eigenvectors[:, -1]
    return axis if axis[np.abs(axis).argmax()] > 0 else -axis
