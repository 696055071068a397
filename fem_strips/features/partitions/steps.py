"""Blurred steps between classes, which pass through the values of any class that lies between.

By their values alone, the nodes on such a step would form a false layer of that class: a film.
Across a step with Gaussian blur, the slope is a bell-shaped function of the value, as high as the
step. So value and slope together tell which two classes a node lies between (Serlie and others,
"Classifying CT image data into material fractions by a scale and rotation invariant edge model",
2007). Nothing here communicates.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from fem_strips.features.partitions.classes import Classes
from fem_strips.features.partitions.weighted_statistics import MIN_DIVISOR
from fem_strips.runtime.arrays import Floats, Ints

# The standard deviations of the blur that are tried, in cells. A slope from differences between
# neighbours is never sharper than the first.
BLURS = np.geomspace(0.8, 12.8, 49)
# About this many nodes suffice to choose among them.
BLUR_SAMPLE_SIZE = 500


class _Step(NamedTuple):
    """How n values relate to the step between two classes."""

    bits: int  # Has bit k set for each of the two classes k.
    nearer_class: Ints
    squared_distance: Floats  # From the nearest mixture of the two classes.
    unit_slope: Floats  # The step's slope at that mixture, if the blur is 1.

    def misfit(self, slopes: Floats, blur: Floats | float) -> Floats:
        """Return how badly the step explains the values and their slopes, as a squared slope."""
        squares = self.squared_distance + np.square(blur * slopes - self.unit_slope)
        return np.asarray(squares / blur**2)


def estimate_blur(
    classes: Classes, values: Floats, illumination: Floats | None, slopes: Floats, weights: Floats
) -> float:
    """Return the blur at which steps between the classes explain the steep nodes best."""
    steep = np.flatnonzero(slopes**2 >= np.average(slopes**2, weights=weights))
    chosen = steep[:: 1 + len(steep) // BLUR_SAMPLE_SIZE]
    if illumination is not None:
        illumination = illumination[chosen]
    steps = _steps(classes, values[:, chosen], illumination)
    misfits = np.min([step.misfit(slopes[chosen], BLURS[:, None]) for step in steps], axis=0)
    return float(BLURS[np.argmin(misfits @ (weights * slopes**2)[chosen])])


def classes_on_steps(
    classes: Classes,
    values: Floats,
    illumination: Floats | None,
    slopes: Floats,
    blur: float,
    scatter: float = 0.0,
    nearby: Ints | None = None,
) -> Ints:
    """Find the step that explains each value and its slope best, and return its nearer class.

    A step takes a node from the class nearest to its value only if that gains more than the
    `scatter`, a difference of values that is to be expected within one class. If `nearby` is given,
    it must also have the bits of both of the step's classes set for that node.
    """
    least_misfit = np.full(len(slopes), np.inf)
    nearest = classes.nearest(values, illumination)
    found = nearest.copy()
    for step in _steps(classes, values, illumination):
        misfit = step.misfit(slopes, blur)
        overrules = step.nearer_class != nearest
        misfit[overrules] += (scatter / blur) ** 2
        if nearby is not None:
            misfit[overrules & ((nearby & step.bits) != step.bits)] = np.inf
        np.copyto(found, step.nearer_class, where=misfit < least_misfit)
        np.minimum(least_misfit, misfit, out=least_misfit)
    return found


def _steps(classes: Classes, values: Floats, illumination: Floats | None) -> Iterator[_Step]:
    """Relate the (channels, n) values to the step between each two classes."""
    for a, b in combinations(range(len(classes)), 2):
        start = classes.expected_values(a, illumination)
        jump = classes.expected_values(b, illumination) - start
        squared_height = np.square(jump).sum(axis=0).clip(MIN_DIVISOR)
        offset = values - start
        fraction = ((offset * jump).sum(axis=0) / squared_height).clip(0, 1)
        yield _Step(
            bits=(1 << a) | (1 << b),
            nearer_class=np.where(fraction < 0.5, np.int8(a), np.int8(b)),
            squared_distance=np.square(offset - fraction * jump).sum(axis=0),
            unit_slope=np.sqrt(squared_height) * _normal_density_at_quantile(fraction),
        )


def _normal_density_at_quantile(level: Floats) -> Floats:
    """Approximate the standard normal density at its quantile `level`, to within 0.004."""
    return np.asarray((4 * level * (1 - level)) ** 0.8 / np.sqrt(2 * np.pi))
