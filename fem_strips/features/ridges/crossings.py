"""Where a front lies in f itself.

Smoothing draws a curved ridge toward its centre, and bends one that meets a wall. So each ridge
point looks at f along its normal. A step bends one way and then the other: f lies below the mean of
its values a distance R to either side, and then above it. The front is where those are equal.
"""

import numpy as np

from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.compiling.kernels import kernel, subroutine

SPAN = 1.2  # R, in units of the ridge's blur.
PEAK = 1.1  # A front is at least so many times as steep as what lies beside it.
STEPS = 3  # Samples for each R.


@subroutine
def _evened(values: Floats, rooms: Ints, k: int) -> float:
    """With its neighbours, or the kinks of f at the cells' sides would move a sharp step."""
    are_alike = 0 < k < 2 * STEPS and rooms[k - 1] == rooms[k] == rooms[k + 1]
    mean: float = (values[k - 1] + values[k] + values[k + 1]) / 3 if are_alike else values[k]
    return mean


@kernel
def crossings(profiles: Floats, doubtful: float) -> Floats:
    """For each rising profile: the crossing, in steps from the middle; the bend; the sharpness.

    A crossing is drawn toward the middle, half way if the rise is only the `doubtful` one.
    """
    found, excess = np.empty((len(profiles), 3)), np.empty(2 * STEPS + 1)
    rooms = np.empty(len(excess), np.int64)
    for i in range(len(profiles)):
        f, rise, steepest = profiles[i], 0.0, 0.0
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
        rise = rise if rise > 0 else np.nan
        found[i, 0] = nearest / (1 + (doubtful / rise) ** 2) if nearest < np.inf else np.nan
        found[i, 1], found[i, 2] = bend / rise, steepest / rise
    return found


def are_truly_steepest(profiles: Floats, places: Floats) -> Bools:
    """Whether rising profiles are steeper in the middle than at their ends, at these `places`.

    Cells that grow away from a wall make a step of any slope, once they have been made even.
    """
    slopes = np.diff(profiles) / (np.linalg.norm(np.diff(places), axis=0) + 1e-300)
    rows, is_known = np.arange(len(slopes)), np.isfinite(slopes)
    ends = (
        slopes[rows, is_known.argmax(axis=1)],
        slopes[rows, -1 - is_known[:, ::-1].argmax(axis=1)],
    )
    steepest: Bools = np.fmax.reduce(slopes[:, STEPS:-STEPS], axis=1) > PEAK * np.fmax(*ends)
    return steepest
