"""The repair of impulse noise in an image: hot pixels, and salt and pepper.

This is a switching median filter on a rank's `Window`. A value is a spike if it lies far from the
median of the 5 × 5 pixels round it, and is no part of a thin line. Only spikes are replaced, and
each channel is treated by itself.
"""

import math
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fem_strips.grid.window import Window, noise_deviation
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.boxes import Box
from fem_strips.runtime.compiling.kernels import bare_kernel, inline, subroutine
from fem_strips.runtime.mpi.statistics import mean, quantiles

# A value is compared with the patch of pixels up to this many rows and columns away.
PATCH_RADIUS = 2
PATCH_SIDE = 2 * PATCH_RADIUS + 1

# The height of a spike, which is its distance from the patch's median, exceeds all of these:
MIN_HEIGHT_OF_RANGE = 0.15  # A fraction of the image's range.
MIN_HEIGHT_IN_DEVIATIONS = 6.0  # Standard deviations, both of the image's noise and of the patch.
MIN_HEIGHT_IN_COUNTS = 8.0  # If the values are whole numbers, and so may be counts of photons.
# The standard deviation of Gaussian noise, over its median absolute deviation.
DEVIATION_PER_MAD = 1.48
# A pixel resembles a spike if it has more than this fraction of its height, with the same sign.
MIN_RESEMBLANCE = 0.5

# A clean photograph has a few spikes too. From this fraction of the values on, they are noise.
MIN_NOISE_FRACTION = 0.002
# Above this fraction of the values, spikes touch each other by chance.
MIN_CROWDED_FRACTION = 0.02
# Then a spike is repaired even if it seems to lie on a line, unless more pixels resemble it.
MAX_CLUMP_SIZE = 6
# Noise is filtered this many times, since spikes can hide each other.
FILTER_PASSES = 3

# In a halftone, neighbours differ more than this many times as often as there are spikes,
HALFTONE_CHANGES_PER_SPIKE = 4.0
# and in more than this fraction of all pairs.
HALFTONE_CHANGE_FRACTION = 0.1


class Repairs(NamedTuple):
    """A record of the values that were replaced in an array, in the order of their repair."""

    global_count: int  # The number of repairs in the whole image.
    indices: Ints  # (n, 3): the row, the column and the channel of those in this rank's array.
    originals: Floats  # The n values that were there.

    def undo(self, values: Floats) -> None:
        """Put the original values back into the array."""
        if len(self.indices):
            # A value may have been repaired twice, so its first record must be written last.
            values[*self.indices[::-1].T] = self.originals[::-1]

    def cropped_to(self, box: Box) -> "Repairs":
        """Return the record for the part `values[box]` of the array."""
        if len(self.indices) == 0:
            return self
        rows, columns = box
        is_inside = _are_inside(self.indices, box)
        corner = np.array([rows.start, columns.start, 0])
        indices = self.indices[is_inside] - corner
        return Repairs(self.global_count, indices, self.originals[is_inside])


NO_REPAIRS = Repairs(global_count=0, indices=np.zeros((0, 3), np.int64), originals=np.empty(0))


class _Spikes(NamedTuple):
    """The spikes that one pass finds in a window."""

    indices: Ints  # (n, 3): their rows, columns and channels in the window's values.
    replacements: Floats  # The median of each one's neighbours that do not resemble it.


class _ImageStatistics(NamedTuple):
    """What a sample of the whole image says about its values."""

    least: float  # Of the values other than spikes.
    greatest: float  # Of the values other than spikes.
    has_two_levels: bool
    min_spike_height: float


def repair_impulses(comm: MPI.Comm, window: Window) -> Repairs:
    """Replace the impulses in an image by the median of their neighbours, in place. Collective.

    The candidates are the spikes: values that lie far from the median of the pixels round them. If
    there are enough to be salt-and-pepper noise, all are replaced. Otherwise only hot and dead
    pixels are, which lie far outside the range of the rest.

    Returns:
        The record by which the repairs can be undone.
    """
    triples = window.sample_triples()
    statistics = _image_statistics(comm, triples)
    min_height = statistics.min_spike_height
    spikes = _find_spikes(window.values, min_height, max_clump_size=0)
    value_count = math.prod(window.grid_size) * window.values.shape[2]
    spike_fraction = _global_count(comm, window, spikes) / value_count

    if spike_fraction < MIN_NOISE_FRACTION:
        spike_values = window.values[*spikes.indices.T]
        is_hot = spike_values > statistics.greatest + min_height
        is_dead = spike_values < statistics.least - min_height
        is_faulty = is_hot | is_dead
        faulty = _Spikes(spikes.indices[is_faulty], spikes.replacements[is_faulty])
        return _replace_spikes(comm, window, faulty, earlier=NO_REPAIRS)

    if statistics.has_two_levels and _is_halftone(comm, triples, spike_fraction):
        return NO_REPAIRS

    max_clump_size = MAX_CLUMP_SIZE if spike_fraction > MIN_CROWDED_FRACTION else 0
    repairs = NO_REPAIRS
    for _ in range(FILTER_PASSES):
        spikes = _find_spikes(window.values, min_height, max_clump_size)
        repairs = _replace_spikes(comm, window, spikes, earlier=repairs)
    return repairs


def _image_statistics(comm: MPI.Comm, triples: Floats) -> _ImageStatistics:
    """Measure an image's range and noise on all ranks' `Window.sample_triples`. Collective."""
    left, centre, right = triples
    # The median of three neighbours is free of single spikes.
    medians = centre.clip(np.minimum(left, right), np.maximum(left, right))
    least, low, high, greatest = quantiles(comm, medians, 0, 0.01, 0.99, 1)
    is_other_level = (centre != least) & (centre != greatest)
    has_two_levels = mean(comm, is_other_level) == 0
    # Whole numbers may be counts of photons.
    may_be_counts = not has_two_levels and mean(comm, centre != centre.round()) == 0
    noise = noise_deviation(comm, triples)

    min_height = max(MIN_HEIGHT_OF_RANGE * (high - low), MIN_HEIGHT_IN_DEVIATIONS * noise)
    if may_be_counts:
        min_height = max(min_height, MIN_HEIGHT_IN_COUNTS)
    return _ImageStatistics(least, greatest, has_two_levels, min_height)


def _is_halftone(comm: MPI.Comm, triples: Floats, spike_fraction: float) -> bool:
    """Tell whether the dots in an image of two levels stand for its greys. Collective."""
    left, centre, _ = triples
    change_fraction = mean(comm, left != centre)
    explained_by_noise = HALFTONE_CHANGES_PER_SPIKE * spike_fraction
    return change_fraction > max(explained_by_noise, HALFTONE_CHANGE_FRACTION)


def _replace_spikes(comm: MPI.Comm, window: Window, spikes: _Spikes, earlier: Repairs) -> Repairs:
    """Overwrite spikes in the window, and return the `earlier` record with them. Collective."""
    originals = window.values[*spikes.indices.T]
    window.values[*spikes.indices.T] = spikes.replacements
    return Repairs(
        global_count=earlier.global_count + _global_count(comm, window, spikes),
        indices=np.vstack([earlier.indices, spikes.indices]),
        originals=np.append(earlier.originals, originals),
    )


def _global_count(comm: MPI.Comm, window: Window, spikes: _Spikes) -> int:
    """Count the spikes of all ranks, each on the rank that owns its pixel. Collective."""
    is_owned = _are_inside(spikes.indices, window.local_box(window.owned))
    return int(comm.allreduce(is_owned.sum()))


def _are_inside(indices: Ints, box: Box) -> Bools:
    """Tell for each (row, column, channel) whether its pixel lies in `box`."""
    is_inside = np.ones(len(indices), bool)
    for axis, side in enumerate(box):
        is_inside &= (side.start <= indices[:, axis]) & (indices[:, axis] < side.stop)
    return is_inside


def _find_spikes(values: Floats, min_height: float, max_clump_size: int) -> _Spikes:
    """Find the values that stand out from their patch by more than `min_height`.

    Args:
        values: An array (rows, columns, channels), with NaN for missing data.
        min_height: In the units of the values. A patch that varies much asks for more.
        max_clump_size: A value on a thin line is no spike, unless at most this many others in its
            patch resemble it. With 0, all lines are kept.
    """
    is_spike = np.zeros(values.shape, bool)
    replacements = np.empty(values.shape)
    patch = np.empty((PATCH_SIDE, PATCH_SIDE))
    scratch = np.empty(patch.size)
    _mark_spikes(values, min_height, max_clump_size, is_spike, replacements, patch, scratch)

    flat_indices = np.flatnonzero(is_spike)
    indices = np.column_stack(np.unravel_index(flat_indices, values.shape))
    return _Spikes(indices, replacements.ravel()[flat_indices])


@bare_kernel
def _mark_spikes(
    values: Floats,
    min_height: float,
    max_clump_size: int,
    is_spike: Bools,
    replacements: Floats,
    patch: Floats,
    scratch: Floats,
) -> None:
    """Set `is_spike` and `replacements` at each spike. `patch` and `scratch` are work arrays.

    Loops run to `len(patch)`, since the compiler would spend long on unrolling a constant count.
    """
    rows, columns, channels = values.shape
    for row in range(rows):
        above = max(row - 1, 0)
        below = min(row + 1, rows - 1)
        for column in range(columns):
            left = max(column - 1, 0)
            right = min(column + 1, columns - 1)
            for channel in range(channels):
                # Nearly all values fail this cheap test: a spike jumps along both axes.
                value = values[row, column, channel]
                if not (
                    abs(value - values[row, left, channel]) > min_height
                    or abs(value - values[row, right, channel]) > min_height
                ):
                    continue
                if not (
                    abs(value - values[above, column, channel]) > min_height
                    or abs(value - values[below, column, channel]) > min_height
                ):
                    continue

                # Copy the patch, and list its finite values in `scratch`.
                count = 0
                far_higher_count = 0
                far_lower_count = 0
                for i in range(len(patch)):
                    for j in range(len(patch)):
                        y = row + i - PATCH_RADIUS
                        x = column + j - PATCH_RADIUS
                        is_inside = 0 <= y < rows and 0 <= x < columns
                        other = values[y, x, channel] if is_inside else np.nan
                        patch[i, j] = other
                        scratch[count] = other
                        count += np.isfinite(other)
                        far_higher_count += other - value > min_height
                        far_lower_count += value - other > min_height
                if 2 * max(far_higher_count, far_lower_count) < count:
                    continue  # The median must be near, so the sorting is saved.

                # Compare the height with the patch's median absolute deviation.
                median = _median(scratch, count)
                for i in range(count):
                    scratch[i] = abs(scratch[i] - median)
                patch_limit = MIN_HEIGHT_IN_DEVIATIONS * DEVIATION_PER_MAD * _median(scratch, count)
                if abs(value - median) <= max(min_height, patch_limit):
                    continue

                if _is_on_line(patch, median, max_clump_size):
                    continue
                count = _list_unlike_neighbours(patch, median, scratch)
                if count:
                    is_spike[row, column, channel] = True
                    replacements[row, column, channel] = _median(scratch, count)


@inline
def _is_on_line(patch: Floats, median: float, max_clump_size: int) -> bool:
    """Tell whether pixels that resemble the patch's centre lead from it to the patch's perimeter.

    They do not count as a line if the patch has at most `max_clump_size` of them.
    """
    height = patch[PATCH_RADIUS, PATCH_RADIUS] - median
    resembling_count = -1  # The centre resembles itself.
    reaches_perimeter = False
    for i in range(len(patch)):
        for j in range(len(patch)):
            resembles = (patch[i, j] - median) / height > MIN_RESEMBLANCE
            resembling_count += resembles
            is_neighbour = max(abs(i - PATCH_RADIUS), abs(j - PATCH_RADIUS)) == 1
            if not (resembles and is_neighbour):
                continue
            for next_i in range(i - 1, i + 2):
                for next_j in range(j - 1, j + 2):
                    distance = max(abs(next_i - PATCH_RADIUS), abs(next_j - PATCH_RADIUS))
                    next_resembles = (patch[next_i, next_j] - median) / height > MIN_RESEMBLANCE
                    reaches_perimeter |= next_resembles and distance == PATCH_RADIUS
    return reaches_perimeter and resembling_count > max_clump_size


@inline
def _list_unlike_neighbours(patch: Floats, median: float, neighbours: Floats) -> int:
    """Copy to `neighbours` those of the centre's eight that do not resemble it, and count them."""
    height = patch[PATCH_RADIUS, PATCH_RADIUS] - median
    count = 0
    for i in range(PATCH_RADIUS - 1, PATCH_RADIUS + 2):
        for j in range(PATCH_RADIUS - 1, PATCH_RADIUS + 2):
            neighbours[count] = patch[i, j]
            # This is false for the centre itself, and for missing data.
            count += (patch[i, j] - median) / height <= MIN_RESEMBLANCE
    return count


@subroutine
def _median(values: Floats, count: int) -> float:
    """Sort the first `count` values by insertion, and return their upper median."""
    for unsorted in range(1, count):
        value = values[unsorted]
        slot = unsorted
        while slot and values[slot - 1] > value:
            values[slot] = values[slot - 1]
            slot -= 1
        values[slot] = value
    return float(values[count // 2])
