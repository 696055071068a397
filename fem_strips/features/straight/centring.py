"""A last fit of each long strip to f itself, since a ridge bends where another edge comes near."""

import numpy as np

from fem_strips.features.straight.long_strips import LongStrips, strip_means
from fem_strips.features.straight.points import LinePoints
from fem_strips.features.task import Profiles
from fem_strips.geometry.strips import normals, tangents
from fem_strips.runtime.arrays import Floats, Ints

# A profile has a sample every so many units, and so many samples to either side. That spans the
# rise of a sharp edge.
PROFILE_STEP = 0.5
PROFILE_SAMPLES = 4


def measure_offsets(
    profiles: Profiles, positions: Floats, angle: Floats, points: LinePoints
) -> tuple[Floats, Floats]:
    """Find the middle of the rise of f across each point. Collective.

    Args:
        profiles: Samples the channels of f.
        positions: The (n, 2) places of the points on their strips' lines.
        angle: The angle of each point's strip.
        points: The slopes of the points, by which the channels are mixed so that f rises.

    Returns:
        How far along the strip's normal each middle lies, and the weight of that measure.
    """
    step = PROFILE_STEP * points.unit
    normal = normals(angle)
    sign = np.sign(normal[:, 1] * points.tangent[:, 0] - normal[:, 0] * points.tangent[:, 1])
    channel_weights = points.slopes * (sign / points.gradient)[:, None]
    lines = np.column_stack([positions, step[:, None] * normal, channel_weights])
    changes = np.diff(profiles(lines, PROFILE_SAMPLES), axis=1)
    rises = np.fmax(changes, 0)  # The far side of a thin line falls, and a hole has NaN.

    places = np.arange(-PROFILE_SAMPLES, PROFILE_SAMPLES) + 0.5
    total_rise = rises @ np.ones_like(places)
    middle = rises @ places / np.where(total_rise, total_rise, 1)
    return step * middle, total_rise**2


def centre_strips(
    strips: LongStrips, strip: Ints, positions: Floats, offset: Floats, weight: Floats
) -> LongStrips:
    """Move and turn the `strips` by least squares, to fit what `measure_offsets` has found.

    The other arguments have a row for each point of a strip.
    """
    from_centre = positions - strips.centre.take(strip, axis=0)
    along = np.einsum("nd,nd->n", from_centre, tangents(strips.angle).take(strip, axis=0))
    pivot = strip_means(strip, along, weight)
    from_pivot = along - pivot[strip]
    # Each point stands for about a unit of length. So a strip with one weighty point does not spin.
    variance = strip_means(strip, from_pivot**2, weight) + (strips.unit / 3) ** 2
    slope = strip_means(strip, from_pivot * offset, weight) / variance
    shift = strip_means(strip, offset, weight) - slope * pivot
    return strips._replace(
        centre=strips.centre + shift[:, None] * normals(strips.angle),
        angle=strips.angle + np.arctan(slope),
    )
