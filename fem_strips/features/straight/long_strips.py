"""The least-squares line through each long strip's points, and how salient it is.

Salience is a product of powers, whose exponents come from a logistic fit on York Urban.
Lengths and gradients are in the units of `LinePoints`.
"""

from typing import NamedTuple

import numpy as np

from fem_strips.features.straight.growth import POINT_SPACING
from fem_strips.features.straight.points import LinePoints
from fem_strips.geometry.strips import SLACK, normals
from fem_strips.runtime.arrays import Array, Floats, Ints

# A ridge stops so far short of a corner. Fitted by benchmarks/tune.py.
OVERHANG = 1.3

# A strip of this length has half the salience of an endless one. Fitted by benchmarks/tune.py.
HALF_SALIENT_LENGTH = 20.0
# The same for its gradient. Fitted by benchmarks/tune.py.
HALF_SALIENT_GRADIENT = 5.0
# The power of the fraction of the strip that is no gap. Fitted by benchmarks/tune.py.
DENSITY_EXPONENT = 0.7
# The power of the mean squared sine between the points' tangents and the line.
# Fitted by benchmarks/tune.py.
TURN_EXPONENT = -0.1
# The power of the points' mean squared distance from the line. Fitted by benchmarks/tune.py.
SCATTER_EXPONENT = -0.2
# These are added to those two means, which are 0 in a drawing. Fitted by benchmarks/tune.py.
TURN_AND_SCATTER_FLOORS = (0.003, 0.01)
# The product of the powers at which the salience is 1. Fitted by benchmarks/tune.py.
UNIT_SALIENCE = 0.76

# Only print and drawings have this gradient. Beyond it the salience doubles, so that short segments
# count too. Fitted by benchmarks/tune.py.
PRINT_GRADIENT = 80.0
# Noise gives √length × gradient up to about so many of its standard deviations.
# Fitted by benchmarks/tune.py.
CHANCE_SIGNIFICANCE = 12.0


class LongStrips(NamedTuple):
    """The long strips of this rank. Their centres and lengths are in the mesh's coordinates."""

    centre: Floats
    angle: Floats
    half_length: Floats
    unit: Floats  # The mean of the points' units.
    salience: Floats

    def nearest_on_lines(self, strip: Ints, positions: Floats) -> Floats:
        """Project each of the (n, 2) `positions` onto the line of its `strip`."""
        normal = normals(self.angle).take(strip, axis=0)
        aside = np.einsum("nd,nd->n", positions - self.centre.take(strip, axis=0), normal)
        projected: Floats = positions - aside[:, None] * normal
        return projected


def fit_strips(strip: Ints, positions: Floats, points: LinePoints, noise: float) -> LongStrips:
    """Fit a line to the points of each strip, and judge it.

    Args:
        strip: The strip of each point, numbered from 0 with none left out.
        positions: The (n, 2) positions of the points.
        points: Their slopes.
        noise: The standard deviation that noise gives those slopes.
    """
    # Positions and directions are complex numbers here.
    position = positions.view(complex).ravel()
    tangent = points.tangent.view(complex).ravel()
    centroid = strip_means(strip, position, points.gradient)
    offset = position - centroid[strip]
    second_moment = strip_means(strip, offset**2 + (points.unit * tangent) ** 2, points.gradient)
    angle = np.angle(second_moment) / 2 % np.pi
    angle[angle > np.pi * (1 - SLACK)] -= np.pi  # Rounding must not turn a level strip round.
    direction = np.exp(1j * angle)
    onto_line = direction.conjugate()[strip]
    place = offset * onto_line  # Along the line, and across it.

    # One key sorts far faster than two. The fraction lies between -1/2 and 1/2.
    fraction_along = place.real / (3 * np.abs(place.real).max(initial=0))
    order = np.argsort(strip + fraction_along)
    counts = np.bincount(strip)
    first = order[counts.cumsum() - counts]
    last = order[counts.cumsum() - 1]
    steps = np.empty(len(strip))
    steps[order] = np.diff(place.real[order], prepend=0) / points.unit[order]
    steps[first] = 1

    length = np.bincount(strip, steps)
    regularity = _regularity(
        density=np.bincount(strip, np.minimum(steps, POINT_SPACING)) / length,
        turn=strip_means(strip, (tangent * onto_line).imag ** 2),
        scatter=strip_means(strip, (place.imag / points.unit) ** 2),
    )
    prominence = _prominence(length, strip_means(strip, points.gradient), noise)

    start = place.real[first] - OVERHANG * points.unit[first]
    end = place.real[last] + OVERHANG * points.unit[last]
    centre = centroid + direction * (start + end) / 2
    return LongStrips(
        centre=np.column_stack([centre.real, centre.imag]),
        angle=angle,
        half_length=(end - start) / 2,
        unit=strip_means(strip, points.unit),
        salience=prominence * regularity / UNIT_SALIENCE,
    )


def strip_means(strip: Ints, values: Array, weights: Floats | None = None) -> Array:
    """Average real or complex `values` over each strip's points. Without any weight it gives 0."""
    totals = np.bincount(strip, weights)
    sums = np.zeros(len(totals), values.dtype)
    np.add.at(sums, strip, values if weights is None else weights * values)
    means: Array = sums / np.where(totals, totals, 1)
    return means


def _regularity(density: Floats, turn: Floats, scatter: Floats) -> Floats:
    """Return the factor of the salience for how dense, parallel and straight the points are."""
    turn_floor, scatter_floor = TURN_AND_SCATTER_FLOORS
    for_density = density**DENSITY_EXPONENT
    for_turn = (turn + turn_floor) ** TURN_EXPONENT
    for_scatter = (scatter + scatter_floor) ** SCATTER_EXPONENT
    regularity: Floats = for_density * for_turn * for_scatter
    return regularity


def _prominence(length: Floats, gradient: Floats, noise: float) -> Floats:
    """Return the factor of the salience for how long and how steep a strip is."""
    for_length = length / (length + HALF_SALIENT_LENGTH)
    for_gradient = gradient / (gradient + HALF_SALIENT_GRADIENT)
    for_print = 1 + _soft_step(gradient, PRINT_GRADIENT)
    for_noise = _soft_step(gradient * np.sqrt(length), CHANCE_SIGNIFICANCE * noise)
    prominence: Floats = for_length * for_gradient * for_print * for_noise
    return prominence


def _soft_step(values: Floats, threshold: float) -> Floats:
    """Rise steeply from 0 to 1 as the positive `values` pass a `threshold`."""
    step: Floats = 1 / (1 + (threshold / values) ** 4)
    return step
