"""The line through each long strip's points, and how salient it is."""

from typing import NamedTuple

import numpy as np

from fem_strips.features.straight.growth import STEP, Points
from fem_strips.geometry.strips import SLACK
from fem_strips.runtime.arrays import Floats, Ints

OVERHANG = 1.3  # A ridge stops this many units short of a corner.
# Salience is a product of powers, from a logistic fit on a third of the York Urban images. Length
# and gradient count less and less beyond these values, and the two errors have these floors.
LONG, STEEP, LEAST_TURN, LEAST_SCATTER = 20.0, 5.0, 0.003, 0.01
POWERS = {"length": 1.0, "gradient": 0.95, "density": 0.7, "turn": -0.1, "scatter": -0.2}
SALIENT = 0.76
STARK = 80.0  # A gradient that only print and drawings have, in which short segments count too.
BY_CHANCE = 12.0  # Noise gives √length × gradient up to about so many of its deviations.


class LongStrips(NamedTuple):
    centre: Floats
    angle: Floats
    half_length: Floats
    unit: Floats
    salience: Floats


def fitted(strip: Ints, centre: Floats, points: Points, noise: float) -> LongStrips:
    """`strip` numbers each point's strip from 0, with none left out. `noise` is a gradient."""
    count, weight = np.bincount(strip), points.gradient

    def mean(values: Floats) -> Floats:
        return np.bincount(strip, values) / count

    def weighted(z: Floats) -> Floats:
        sums: Floats = mean(weight * z.real) + 1j * mean(weight * z.imag)
        return sums / mean(weight)

    z, tangent = centre @ [1, 1j], points.tangent @ [1, 1j]
    middle = weighted(z)
    z -= middle[strip]
    angle = np.angle(weighted(z**2 + (points.unit * tangent) ** 2)) / 2 % np.pi
    angle[angle > np.pi * (1 - SLACK)] -= np.pi
    direction, unit = np.exp(1j * angle), mean(points.unit)
    z, tangent = z / direction[strip], tangent / direction[strip]

    order = np.lexsort([z.real, strip])
    along, units, last = z.real[order], points.unit[order], count.cumsum() - 1
    first = last - count + 1
    steps = np.empty(len(strip))
    steps[order] = np.diff(along, prepend=0) / units
    steps[order[first]] = 1
    length, gradient = mean(steps) * count, mean(weight)
    cues = {
        "length": length / (length + LONG),
        "gradient": gradient / (gradient + STEEP),
        "density": mean(np.minimum(steps, STEP)) / mean(steps),
        "turn": mean(tangent.imag**2) + LEAST_TURN,
        "scatter": mean((z.imag / points.unit) ** 2) + LEAST_SCATTER,
    }
    significance = gradient * np.sqrt(length)
    salience = np.prod([cues[name] ** power for name, power in POWERS.items()], axis=0) / SALIENT
    salience *= 1 + gradient**4 / (gradient**4 + STARK**4)
    salience /= 1 + (BY_CHANCE * noise / significance) ** 4

    start, end = along[first] - OVERHANG * units[first], along[last] + OVERHANG * units[last]
    middle += direction * (start + end) / 2
    centres = np.column_stack([middle.real, middle.imag])
    return LongStrips(centres, angle, (end - start) / 2, unit, salience)
