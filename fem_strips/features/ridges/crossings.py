"""Where a front lies in f itself, from profiles of f along the normals of ridge points.

Smoothing draws a curved ridge towards its centre, and bends one that meets the outer boundary. A
rising step in f is first convex and then concave: f lies below the mean of its values a distance R
to either side, and then above it. The front is at the crossing, where the two are equal.

A profile reaches 2R to either side of its point. Its inner part, in which the crossing is sought,
reaches R.
"""

import numpy as np

from fem_strips.geometry.strips import TINY
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.compiling.kernels import kernel, subroutine

# R, in standard deviations of the ridge's peak of |∇u|. Fitted by benchmarks/tune.py.
INNER_REACH_IN_BLURS = 1.2
INNER_REACH = 3  # R, in samples.
# The number of samples to either side of a profile's point, and so the index of the middle one.
PROFILE_REACH = 2 * INNER_REACH
# A front is more than so many times as steep as the ends of its profile. The margin above 1 covers
# the error of sampling an even slope.
MIN_SLOPE_RATIO = 1.1


@kernel
def crossings(profiles: Floats, doubtful_rise: float) -> Floats:
    """Find the middle of the step in each rising profile, and measure the step's shape.

    Args:
        profiles: The (n, 2 PROFILE_REACH + 1) samples of f, which are NaN beyond the data.
        doubtful_rise: A rise that noise could cause. It halves the shift, and a greater rise
            shortens the shift less.

    Returns:
        Three columns, which are NaN where they cannot be measured. The shift is the distance, in
        samples, from the middle of the profile to the nearest crossing. The bend is the lesser of
        the step's convex and concave bulge, over its rise. The sharpness is the greatest change
        across three successive samples, over the rise.
    """
    measures = np.empty((len(profiles), 3))
    # For each inner sample: f less the mean of f to either side, and how far to the sides that is.
    excess = np.empty(2 * INNER_REACH + 1)
    reaches = np.empty(len(excess), np.int64)
    for i in range(len(profiles)):
        f = profiles[i]
        rise = 0.0
        sharpest_change = 0.0
        for k in range(len(excess)):
            at = k + INNER_REACH
            reach = 0
            while reach < INNER_REACH and np.isfinite(f[at - reach - 1] + f[at + reach + 1]):
                reach += 1  # The end of the data shortens R.
            excess[k] = f[at] - (f[at - reach] + f[at + reach]) / 2 if reach else np.nan
            reaches[k] = reach
            if reach:
                rise = max(rise, f[at + reach] - f[at - reach])
            if reach == INNER_REACH:
                sharpest_change = max(sharpest_change, f[at + 1] - f[at - 1])

        least_excess = 0.0
        bend = 0.0
        shift = np.inf
        for k in range(1, len(excess)):
            if excess[k - 1] < least_excess:
                least_excess = excess[k - 1]
            if excess[k] > 0:
                bend = max(bend, min(-least_excess, excess[k]))
            before = _mean_with_neighbours(excess, reaches, k - 1)
            here = _mean_with_neighbours(excess, reaches, k)
            if before < 0 <= here:
                crossing = k - INNER_REACH - here / (here - before)
                if abs(crossing) < abs(shift):
                    shift = crossing

        rise = rise if rise > 0 else np.nan
        measures[i, 0] = shift / (1 + (doubtful_rise / rise) ** 2) if shift < np.inf else np.nan
        measures[i, 1] = bend / rise
        measures[i, 2] = sharpest_change / rise
    return measures


@subroutine
def _mean_with_neighbours(values: Floats, reaches: Ints, k: int) -> float:
    """Average `values[k]` with its two neighbours, if all three were measured with one reach.

    Otherwise the kinks of f at the sides of the cells would move a sharp step.
    """
    are_alike = 0 < k < 2 * INNER_REACH and reaches[k - 1] == reaches[k] == reaches[k + 1]
    mean: float = (values[k - 1] + values[k] + values[k + 1]) / 3 if are_alike else values[k]
    return mean


def are_truly_steepest(profiles: Floats, true_positions: Floats) -> Bools:
    """Mark the rising profiles that are steepest in their inner part on the user's own mesh.

    Cells that grow away from the boundary make a step of any slope, once they have been made even.

    Args:
        profiles: The (n, samples) values of f, which are NaN beyond the data.
        true_positions: The (d, n, samples) coordinates of the samples on the user's mesh.
    """
    spacings = np.linalg.norm(np.diff(true_positions), axis=0)
    slopes = np.diff(profiles) / (spacings + TINY)
    rows = np.arange(len(slopes))
    has_data = np.isfinite(slopes)
    first_slope = slopes[rows, has_data.argmax(axis=1)]
    last_slope = slopes[rows, -1 - has_data[:, ::-1].argmax(axis=1)]
    inner_slope = np.fmax.reduce(slopes[:, INNER_REACH:-INNER_REACH], axis=1)
    is_steepest: Bools = inner_slope > MIN_SLOPE_RATIO * np.fmax(first_slope, last_slope)
    return is_steepest
