"""A last fit of each long strip to f itself, since a ridge bends where another edge comes near."""

import numpy as np

from fem_strips.features.straight.growth import Points
from fem_strips.features.straight.long_strips import LongStrips
from fem_strips.features.task import Profiles
from fem_strips.geometry.strips import normals, tangents
from fem_strips.runtime.arrays import Floats, Ints

STEP, REACH = 0.5, 4  # A profile has so many steps of so many units to either side.
CUT_SHORT = 12  # One that leaves the data counts by this power of the share that is left.


def offsets(profiles: Profiles, centre: Floats, angle: Floats, points: Points) -> Floats:
    """(n, 2): how far along the normal f has the middle of its rise, and a weight. Collective.

    `angle` is that of each point's strip.
    """
    step = STEP * points.unit
    sign = np.sign((tangents(angle) * points.tangent).sum(axis=1))
    weights = points.rising * (sign / points.gradient)[:, None]
    lines = np.column_stack([centre, step[:, None] * normals(angle), weights])
    rises = np.diff(profiles(lines, REACH), axis=1).clip(0)  # The far side of a thin line falls.
    seen, rises = np.isfinite(rises).mean(axis=1), np.nan_to_num(rises)
    rise, moment = rises.sum(axis=1), rises @ (np.arange(-REACH, REACH) + 0.5)
    return np.column_stack([step * moment / np.where(rise, rise, 1), rise**2 * seen**CUT_SHORT])


def centred(long: LongStrips, strip: Ints, centre: Floats, measured: Floats) -> LongStrips:
    """Moved and turned by least squares, to fit the `offsets` `measured` at each `centre`."""
    along = ((centre - long.centre[strip]) * tangents(long.angle)[strip]).sum(axis=1)
    offset, weight = measured.T
    total = np.bincount(strip, weight)

    def mean(values: Floats) -> Floats:
        return np.bincount(strip, weight * values) / np.where(total, total, 1)

    middle = mean(along)
    along -= middle[strip]
    slope = mean(along * offset) / (mean(along**2) + (long.unit / 3) ** 2)
    shift = (mean(offset) - slope * middle)[:, None] * normals(long.angle)
    return long._replace(centre=long.centre + shift, angle=long.angle + np.arctan(slope))
