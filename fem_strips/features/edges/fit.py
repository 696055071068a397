"""Moves ridge points in the plane to where the front lies in f itself."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fem_strips.features.edges.chains import Chains
from fem_strips.features.ridges.crossings import SPAN, STEPS, crossings
from fem_strips.features.ridges.survey import RidgePoints
from fem_strips.geometry.strips import normals
from fem_strips.runtime.arrays import Bools, Floats

SMOOTHING = 4.5  # The moved points are smoothed along their curve, this many edge widths far.
NOISE_AS_RISE = 2.0  # A step of so many deviations of the noise moves only half as far.

type Profiles = Callable[[Floats, int], Floats]


class Fit(NamedTuple):
    centre: Floats
    is_inside: Bools  # Whether the centre still lies among the data.
    bend: Floats  # The lesser of the two, over the rise. NaN where it was not measured.
    sharpness: Floats  # The most of that rise that falls on a third of its way.


def fit_to_data(
    profiles: Profiles,
    points: RidgePoints,
    chains: Chains,
    rising: Floats,
    wanted: Bools,
    noise: float,
) -> Fit:
    """Move the `wanted` points. `rising` is the (channels, n) slope along normals. Collective."""
    normal = normals(points.heading[wanted])
    step = SPAN / STEPS * points.blur[wanted]
    weights = rising[:, wanted] / (np.linalg.norm(rising[:, wanted], axis=0) + 1e-300)
    lines = np.column_stack([points.centre[wanted], step[:, None] * normal, weights.T])
    found = np.full((len(wanted), 3), np.nan)
    found[wanted] = crossings(profiles(lines, 2 * STEPS), NOISE_AS_RISE * noise)
    shift, bend, sharpness = found.T
    shift[wanted] *= step

    centre = points.centre.copy()
    centre[wanted] += np.nan_to_num(shift[wanted, None]) * normal
    centre[wanted] = chains.smoothed(centre, SMOOTHING)[wanted]
    lines[:, :2] = centre[wanted]
    is_inside = ~wanted
    is_inside[wanted] = np.isfinite(profiles(lines, 0)[:, 0])
    return Fit(centre, is_inside, bend, sharpness)
