"""Where a front lies in f itself, from profiles of f along the normals of ridge points.

Smoothing draws a curved ridge towards its centre, and bends one that meets the outer boundary. A
rising step in f is first convex and then concave: f lies below the mean of its values a distance R
to either side, and then above it. The front is at the crossing, where the two are equal.

A profile reaches 2R to either side of its point. Its inner part, in which the crossing is sought,
reaches R.
"""

from typing import NamedTuple

import numpy as np

from fem_strips.geometry.strips import TINY
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.chunks import chunks

# R, in standard deviations of the ridge's peak of |∇u|. Fitted by benchmarks/tune.py.
INNER_REACH_IN_BLURS = 1.2
INNER_REACH = 3  # R, in samples.
# The number of samples to either side of a profile's point, and so the index of the middle one.
PROFILE_REACH = 2 * INNER_REACH
# A front is more than so many times as steep as the ends of its profile. The margin above 1 covers
# the error of sampling an even slope.
MIN_SLOPE_RATIO = 1.1


class _InnerSamples(NamedTuple):
    """The inner samples of n profiles against f to either side, each shaped (samples, n)."""

    reach: Ints  # How far to the sides that is, in samples. The end of the data shortens R.
    excess: Floats  # f less the mean of f at the two sides. It is NaN where the reach is 0.
    rise: Floats  # The change of f from one side to the other.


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
    for chunk in chunks(len(profiles)):
        f = np.ascontiguousarray(profiles[chunk].T)
        inner = _compare_with_sides(f)
        rise = inner.rise.max(axis=0)
        rise[rise <= 0] = np.nan

        shift = _nearest_crossing(inner) / (1 + (doubtful_rise / rise) ** 2)
        change = _inner_part(f, 1) - _inner_part(f, -1)
        sharpest_change = change.max(axis=0, where=inner.reach == INNER_REACH, initial=0)
        measures[chunk] = np.column_stack([shift, _bulge(inner) / rise, sharpest_change / rise])
    return measures


def _inner_part(f: Floats, offset: int = 0) -> Floats:
    """Return the inner rows of the (samples, n) profiles, or those `offset` samples further on."""
    first = INNER_REACH + offset
    return f[first : first + 2 * INNER_REACH + 1]


def _compare_with_sides(f: Floats) -> _InnerSamples:
    """Compare each inner sample with f at the distance R, or as far off as the data allow."""
    middle = _inner_part(f)
    reach = np.zeros(middle.shape, np.int64)
    excess = np.full(middle.shape, np.nan)
    rise = np.zeros(middle.shape)
    has_data = np.ones(middle.shape, bool)
    for distance in range(1, INNER_REACH + 1):
        before = _inner_part(f, -distance)
        after = _inner_part(f, distance)
        mean_of_sides = (before + after) / 2
        has_data &= np.isfinite(mean_of_sides)
        reach += has_data
        np.subtract(middle, mean_of_sides, out=excess, where=has_data)
        np.subtract(after, before, out=rise, where=has_data)
    return _InnerSamples(reach, excess, rise)


def _nearest_crossing(inner: _InnerSamples) -> Floats:
    """Return where the excess rises through 0, in samples from the middle, or else NaN."""
    # The kinks of f at the sides of the cells would move a sharp step. So each sample is averaged
    # with its two neighbours, if all three were measured with one reach.
    reach = inner.reach
    are_alike = (reach[:-2] == reach[1:-1]) & (reach[1:-1] == reach[2:])
    means_of_three = (inner.excess[:-2] + inner.excess[1:-1] + inner.excess[2:]) / 3
    excess = inner.excess.copy()
    np.copyto(excess[1:-1], means_of_three, where=are_alike)

    before = excess[:-1]
    after = excess[1:]
    steps_back = np.full(after.shape, np.inf)
    np.divide(after, after - before, out=steps_back, where=(before < 0) & (after >= 0))
    positions = np.arange(1 - INNER_REACH, INNER_REACH + 1)[:, None] - steps_back
    nearest = positions[np.abs(positions).argmin(axis=0), np.arange(positions.shape[1])]
    return np.where(np.isfinite(nearest), nearest, np.nan)


def _bulge(inner: _InnerSamples) -> Floats:
    """Return the lesser of how far the excess falls below 0, and how far it then rises above 0."""
    convex_so_far = np.fmax.accumulate(-inner.excess[:-1], axis=0)
    lesser_bulges = np.minimum(convex_so_far, inner.excess[1:])
    bulge: Floats = np.fmax.reduce(lesser_bulges, axis=0, initial=0)
    return bulge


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
