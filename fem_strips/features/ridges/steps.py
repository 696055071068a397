"""The shape of the step under each ridge point, and the test that tells ramps from fronts.

A jump that a solver has smeared, and a diffuse interface, have a slope like a bell. A ramp, such as
a rarefaction fan, keeps its slope over a long way, and then loses it at a shoulder. Alone it may
still be the field's front. Beside a far sharper step it is the smooth part of the solution.

The profiles are those of a simulated field without noise, in the plane or in space. They rise, and
are NaN beyond the data.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.mpi.statistics import extremes

# A step of this fraction of the contrast is too high to be an error of the solver.
SIGNIFICANT_RISE = 0.08
# A tail is the stretch over which the slope falls from half of its peak to this fraction of it.
TAIL_END = 1 / 8
# In widths. The tails of a Gaussian have 0.37, those of tanh 0.46, and those of a half sine 0.19.
MIN_BELL_TAIL = 0.3
# In cells. A scheme may smear a jump over so many, into any shape.
MAX_JUMP_WIDTH = 8.0
# A ramp is more than so many times as wide as the field's sharpest front.
MIN_RAMP_RATIO = 2.0
# From this ratio on, even a bell is a ramp. A scheme of first order smears a contact discontinuity
# over 13 times the width of its shock, on 800 cells.
MAX_BELL_RATIO = 15.0


class Steps(NamedTuple):
    """The step in the middle of each profile. Places count in samples from the profile's start.

    Attributes:
        start: Where the slope rises above half of its peak, or where the data begin.
        stop: Where it falls below that again, or where the data end.
        tail: The shorter of its two tails, in widths. It is 0 if the slope stays above half of its
            peak, and 1 if the data end before either tail does.
        rise: The height of the step. A ripple has none, since it falls back on both sides.
    """

    start: Floats
    stop: Floats
    tail: Floats
    rise: Floats

    def lengths(self, spacings: Floats) -> Floats:
        """Return the widths, given the (n, samples − 1) distances between successive samples."""
        distances = _cumulative(spacings)
        return _values_at(distances, self.stop) - _values_at(distances, self.start)


def measure_steps(profiles: Floats) -> Steps:
    """Measure the step round the middle of each of the (n, samples) profiles."""
    slopes = np.diff(profiles)
    middle = slopes.shape[1] // 2
    near_middle = np.nan_to_num(slopes[:, middle - 2 : middle + 2])
    peak = middle - 2 + near_middle.argmax(axis=1)
    mirrored_peak = slopes.shape[1] - 1 - peak
    ahead, tail_ahead = _flank(slopes, peak)
    behind, tail_behind = _flank(slopes[:, ::-1], mirrored_peak)

    # The slope k lies halfway between the samples k and k + 1.
    start = peak + 0.5 - behind
    stop = peak + 0.5 + ahead
    width = stop - start
    tail = np.fmin(tail_ahead, tail_behind) / width
    tail[np.isnan(tail)] = 0

    f = _cumulative(slopes)
    inner_rise = _values_at(f, stop) - _values_at(f, start)
    outer_rise = _values_at(f, stop + width) - _values_at(f, start - width)
    is_own_step = (start - 1 <= middle) & (middle <= stop + 1)  # And not that of a ridge nearby.
    rise = np.where(is_own_step, np.minimum(inner_rise, outer_rise), 0)
    return Steps(start, stop, tail.clip(max=1), rise)


def are_ramps(
    comm: MPI.Comm, width: Floats, width_in_cells: Floats, tail: Floats, is_clear_front: Bools
) -> Bools:
    """Mark the ridge points that lie on a ramp, while the field also has far sharper fronts.

    It is collective. The measures should be averaged along the ridges.

    Args:
        comm: The communicator.
        width: The width of each point's step, on the user's mesh.
        width_in_cells: The same in the cells there, which may be small or large.
        tail: As in `Steps`.
        is_clear_front: Whether the point is certain to be reported, and has a significant rise.
    """
    if not comm.allreduce(is_clear_front.any(), MPI.LOR):
        return np.zeros(len(width), bool)
    sharpest, _ = extremes(comm, width[is_clear_front])
    allowed_ratio = np.where(tail < MIN_BELL_TAIL, MIN_RAMP_RATIO, MAX_BELL_RATIO)
    ramps: Bools = (width > allowed_ratio * sharpest) & (width_in_cells > MAX_JUMP_WIDTH)
    return ramps


def _flank(slopes: Floats, peak: Ints) -> tuple[Floats, Floats]:
    """Follow each row of `slopes` onward from the index of its `peak`.

    Returns:
        The distance to half of the peak's slope, or else to the end of the data. Then the length of
        the tail, which is NaN if it does not begin within the data, and ∞ if it does not end there.
    """
    to_half, reaches_half = _distance_to(slopes, peak, 1 / 2)
    to_end, reaches_end = _distance_to(slopes, peak, TAIL_END)
    tail = np.select([reaches_end, reaches_half], [to_end - to_half, np.inf], np.nan)
    return to_half, tail


def _distance_to(slopes: Floats, peak: Ints, fraction: float) -> tuple[Floats, Bools]:
    """Find how far beyond its `peak` each row falls to a `fraction` of it, and whether it does."""
    rows = np.arange(len(slopes))
    slopes = np.pad(slopes, [(0, 0), (0, 1)], constant_values=np.nan)
    level = fraction * slopes[rows, peak]
    is_beyond_peak = np.arange(slopes.shape[1]) > peak[:, None]
    first_below = (is_beyond_peak & ~(slopes > level[:, None])).argmax(axis=1)

    above = slopes[rows, first_below - 1]
    below = slopes[rows, first_below]
    falls = (below <= level) & (level < above)
    part = np.divide(above - level, above - below, out=np.full(len(rows), 0.5), where=falls)
    return first_below - 1 + part - peak, falls


def _cumulative(differences: Floats) -> Floats:
    """Add up each row from 0. Beyond the data it stays level."""
    return np.pad(np.nancumsum(differences, axis=1), [(0, 0), (1, 0)])


def _values_at(rows: Floats, place: Floats) -> Floats:
    """Interpolate each row linearly at its own fractional index, which is clamped to the row."""
    place = place.clip(0, rows.shape[1] - 1)
    before = np.minimum(place.astype(int), rows.shape[1] - 2)
    each = np.arange(len(rows))
    change = rows[each, before + 1] - rows[each, before]
    values: Floats = rows[each, before] + (place - before) * change
    return values
