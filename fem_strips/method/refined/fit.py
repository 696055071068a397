"""Where a front lies in f itself.

Smoothing draws a curved ridge toward its centre, and bends one that meets a wall. So each ridge
point looks at f along its normal. A step bends one way and then the other: f lies below the mean of
its values a distance R to either side, and then above it. The front is where those are equal.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fem_strips.geometry.strips import normals
from fem_strips.method.refined.chains import Chains
from fem_strips.method.refined.ridges import RidgePoints
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.kernels import inline, kernel

SPAN = 1.2  # R, in units of the ridge's blur.
STEPS = 3  # Samples for each R.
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
    normal = normals(points.angle[wanted])
    step = SPAN / STEPS * points.blur[wanted]
    weights = rising[:, wanted] / (np.linalg.norm(rising[:, wanted], axis=0) + 1e-300)
    lines = np.column_stack([points.centre[wanted], step[:, None] * normal, weights.T])
    found = np.full((len(wanted), 4), np.nan)
    found[wanted] = crossings(profiles(lines, 2 * STEPS))
    shift, bend, sharpness, rise = found.T
    shift[wanted] *= step
    shift *= rise**2 / (rise**2 + (NOISE_AS_RISE * noise) ** 2 + 1e-300)

    centre = points.centre.copy()
    centre[wanted] += np.nan_to_num(shift[wanted, None]) * normal
    centre[wanted] = chains.smoothed(centre, SMOOTHING)[wanted]
    lines[:, :2] = centre[wanted]
    is_inside = ~wanted
    is_inside[wanted] = np.isfinite(profiles(lines, 0)[:, 0])
    return Fit(centre, is_inside, bend, sharpness)


@inline
def _evened(values: Floats, rooms: Ints, k: int) -> float:
    """With its neighbours, or the kinks of f at the cells' sides would move a sharp step."""
    are_alike = 0 < k < 2 * STEPS and rooms[k - 1] == rooms[k] == rooms[k + 1]
    mean: float = (values[k - 1] + values[k] + values[k + 1]) / 3 if are_alike else values[k]
    return mean


@kernel
def crossings(profiles: Floats) -> Floats:
    """For each rising profile: the crossing, in steps from the middle; bend, sharpness and rise."""
    found, excess = np.full((len(profiles), 4), np.nan), np.empty(2 * STEPS + 1)
    rooms = np.empty(len(excess), np.int64)
    for i, f in enumerate(profiles):
        rise = steepest = 0.0
        for k in range(len(excess)):
            at, room = k + STEPS, 0
            while room < STEPS and np.isfinite(f[at - room - 1] + f[at + room + 1]):
                room += 1  # A wall shortens R.
            excess[k] = f[at] - (f[at - room] + f[at + room]) / 2 if room else np.nan
            rooms[k] = room
            if room:
                rise = max(rise, f[at + room] - f[at - room])
                steepest = max(steepest, (f[at + 1] - f[at - 1]) * (room == STEPS))
        lowest, bend, nearest = 0.0, 0.0, np.inf
        for k in range(1, len(excess)):
            lowest = excess[k - 1] if excess[k - 1] < lowest else lowest
            bend = max(bend, min(-lowest, excess[k])) if excess[k] > 0 else bend
            before, here = _evened(excess, rooms, k - 1), _evened(excess, rooms, k)
            if before < 0 <= here:
                crossing = k - STEPS - here / (here - before)
                nearest = crossing if abs(crossing) < abs(nearest) else nearest
        if rise > 0:
            found[i, 0] = nearest if nearest < np.inf else np.nan
            found[i, 1], found[i, 2], found[i, 3] = bend / rise, steepest / rise, rise
    return found
