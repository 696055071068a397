"""The repair of impulse noise in an image or a volume: hot pixels, and salt and pepper.

This is a switching median filter on a rank's `Window`. A value is a spike if it lies far from the
median of the 5 × 5 pixels or 5 × 5 × 5 voxels round it, and is no part of a thin line or sheet.
Only spikes are replaced, and each channel is treated by itself.
"""

import math
from functools import cache
from itertools import product
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fem_strips.grid.window import Window, noise_deviation
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.boxes import Box
from fem_strips.runtime.compiling.kernels import bare_kernel, inline, subroutine
from fem_strips.runtime.mpi.statistics import extremes, mean, quantiles

# A value is compared with the patch of pixels up to this many steps away along each axis.
PATCH_RADIUS = 2

# The height of a spike, which is its distance from the patch's median, exceeds all of these:
MIN_HEIGHT_OF_RANGE = 0.15  # A fraction of the image's range.
MIN_HEIGHT_IN_DEVIATIONS = 6.0  # Standard deviations, both of the image's noise and of the patch.
MIN_HEIGHT_IN_COUNTS = 8.0  # If the values are whole numbers, and so may be counts of photons.
# The standard deviation of Gaussian noise, over its median absolute deviation.
DEVIATION_PER_MAD = 1.48
# A pixel resembles a spike if it has more than this fraction of its height, with the same sign.
MIN_RESEMBLANCE = 0.5
# A scanner blurs even the smallest particle, so that half of the voxels at its sides have this
# fraction of its height. That tells nothing in an image, since a camera smears its hot pixels too.
MIN_FLANK = 0.15

# A clean photograph has a few spikes too. From this fraction of the values on, they are noise.
MIN_NOISE_FRACTION = 0.002
# Spikes are crowded if more than this fraction of them seem to lie on a line by chance. That is so
# once they are 2 % of an image, or 0.7 % of a volume.
MAX_CHANCE_OF_LINE = 0.0128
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
    indices: Ints  # A row for each of the n in this rank's array, with its index in that array.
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
        is_inside = _are_inside(self.indices, box)
        corner = np.array([*(side.start for side in box), 0])
        indices = self.indices[is_inside] - corner
        return Repairs(self.global_count, indices, self.originals[is_inside])


NO_REPAIRS = Repairs(global_count=0, indices=np.zeros((0, 0), np.int64), originals=np.empty(0))


class _Spikes(NamedTuple):
    """The spikes that one pass finds in a window."""

    indices: Ints  # A row for each, with its index in the window's values.
    replacements: Floats  # The median of each one's neighbours that do not resemble it.


class _Patch(NamedTuple):
    """The pixels or voxels round a centre, which are known by their places in `steps`."""

    steps: Ints  # (n, 3): the slices, rows and columns from the centre to each of them.
    neighbours: Ints  # The places of those that touch the centre.
    sides: Ints  # In a volume, the places of the six that share a face with it. An image has none.
    paths: Ints  # (m, 2): the places of a neighbour, and of one on the perimeter that it touches.


class _ImageStatistics(NamedTuple):
    """What a sample of the whole image says about its values."""

    least: float  # Of the values other than single spikes.
    greatest: float  # Of the values other than single spikes.
    has_outliers: bool  # Whether those few make the range more than twice as wide as that of most.
    has_noise: bool  # Whether most neighbours differ.
    has_two_levels: bool
    min_spike_height: float


def repair_impulses(comm: MPI.Comm, window: Window) -> Repairs:
    """Replace the impulses in a window by the median of their neighbours, in place. Collective.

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
    value_count = math.prod(window.grid_size) * window.values.shape[-1]
    spike_fraction = _global_count(comm, window, spikes) / value_count
    if spike_fraction == 0:
        return NO_REPAIRS

    # A volume without noise is a segmentation, whose lone voxels are the finest parts of a phase.
    dimension = len(window.grid_size)
    is_segmentation = dimension == 3 and not statistics.has_noise
    if spike_fraction < MIN_NOISE_FRACTION or is_segmentation:
        return _repair_hot_and_dead(comm, window, spikes, statistics)
    if statistics.has_two_levels and _is_halftone(comm, triples, spike_fraction):
        return NO_REPAIRS

    chance_of_line = len(_patch_for(dimension).paths) * spike_fraction**2
    max_clump_size = MAX_CLUMP_SIZE if chance_of_line > MAX_CHANCE_OF_LINE else 0
    repairs = NO_REPAIRS
    for _ in range(FILTER_PASSES):
        spikes = _find_spikes(window.values, min_height, max_clump_size)
        repairs = _replace_spikes(comm, window, spikes, earlier=repairs)
    return repairs


def _repair_hot_and_dead(
    comm: MPI.Comm, window: Window, spikes: _Spikes, statistics: _ImageStatistics
) -> Repairs:
    """Replace those spikes that lie far beyond the range of the rest. Collective."""
    min_height = statistics.min_spike_height
    least, greatest = _range_without(comm, window, spikes, statistics)
    repairs = NO_REPAIRS
    for finished_passes in range(FILTER_PASSES):
        if finished_passes:
            spikes = _find_spikes(window.values, min_height, max_clump_size=0)
        spike_values = window.values[*spikes.indices.T]
        is_hot = spike_values > greatest + min_height
        is_dead = spike_values < least - min_height
        is_faulty = is_hot | is_dead
        faulty = _Spikes(spikes.indices[is_faulty], spikes.replacements[is_faulty])
        if _global_count(comm, window, faulty) == 0:
            break
        repairs = _replace_spikes(comm, window, faulty, earlier=repairs)
    return repairs


def _range_without(
    comm: MPI.Comm, window: Window, spikes: _Spikes, statistics: _ImageStatistics
) -> tuple[float, float]:
    """Return the least and the greatest of the values other than `spikes`. Collective."""
    if not statistics.has_outliers:
        return statistics.least, statistics.greatest
    # Those may be two spikes side by side, so the range is measured again with all taken out.
    trial = _replace_spikes(comm, window, spikes, earlier=NO_REPAIRS)
    value_range = extremes(comm, _medians_of_three(window.sample_triples()))
    trial.undo(window.values)
    return value_range


def _medians_of_three(triples: Floats) -> Floats:
    """Return the median of each of `Window.sample_triples`, which is free of single spikes."""
    left, centre, right = triples
    medians: Floats = centre.clip(np.minimum(left, right), np.maximum(left, right))
    return medians


def _image_statistics(comm: MPI.Comm, triples: Floats) -> _ImageStatistics:
    """Measure an image's range and noise on all ranks' `Window.sample_triples`. Collective."""
    _, centre, _ = triples
    least, low, high, greatest = quantiles(comm, _medians_of_three(triples), 0, 0.01, 0.99, 1)
    is_other_level = (centre != least) & (centre != greatest)
    has_two_levels = mean(comm, is_other_level) == 0
    # Whole numbers may be counts of photons.
    may_be_counts = not has_two_levels and mean(comm, centre != centre.round()) == 0
    noise = noise_deviation(comm, triples)

    min_height = max(MIN_HEIGHT_OF_RANGE * (high - low), MIN_HEIGHT_IN_DEVIATIONS * noise)
    if may_be_counts:
        min_height = max(min_height, MIN_HEIGHT_IN_COUNTS)
    return _ImageStatistics(
        least=least,
        greatest=greatest,
        has_outliers=greatest - least > 2 * (high - low),
        has_noise=noise > 0,
        has_two_levels=has_two_levels,
        min_spike_height=min_height,
    )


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
        indices=np.vstack([earlier.indices.reshape(-1, window.values.ndim), spikes.indices]),
        originals=np.append(earlier.originals, originals),
    )


def _global_count(comm: MPI.Comm, window: Window, spikes: _Spikes) -> int:
    """Count the spikes of all ranks, each on the rank that owns its pixel. Collective."""
    is_owned = _are_inside(spikes.indices, window.local_box(window.owned))
    return int(comm.allreduce(is_owned.sum()))


def _are_inside(indices: Ints, box: Box) -> Bools:
    """Tell for each index of a value whether its pixel lies in `box`."""
    is_inside = np.ones(len(indices), bool)
    for axis, side in enumerate(box):
        is_inside &= (side.start <= indices[:, axis]) & (indices[:, axis] < side.stop)
    return is_inside


@cache
def _patch_for(dimension: int) -> _Patch:
    """Lay out the patch of an image or a volume."""
    steps = np.array(list(product(range(-PATCH_RADIUS, PATCH_RADIUS + 1), repeat=dimension)))
    distances = np.abs(steps).max(axis=1)
    is_neighbour = distances == 1
    are_adjacent = np.abs(steps[:, None] - steps).max(axis=2) == 1
    leads_out = are_adjacent & is_neighbour[:, None] & (distances == PATCH_RADIUS)
    is_side = (np.abs(steps).sum(axis=1) == 1) & (dimension == 3)
    return _Patch(
        steps=np.pad(steps, [(0, 0), (3 - dimension, 0)]),
        neighbours=np.flatnonzero(is_neighbour),
        sides=np.flatnonzero(is_side),
        paths=np.ascontiguousarray(np.argwhere(leads_out)),
    )


def _find_spikes(values: Floats, min_height: float, max_clump_size: int) -> _Spikes:
    """Find the values that stand out from their patch by more than `min_height`.

    Args:
        values: An image or a volume, with its channels last and NaN for missing data.
        min_height: In the units of the values. A patch that varies much asks for more.
        max_clump_size: A value on a thin line is no spike, unless at most this many others in its
            patch resemble it. With 0, all lines are kept.
    """
    patch = _patch_for(values.ndim - 1)
    volume = values if values.ndim == 4 else values[None]  # An image is one slice.
    is_spike = np.zeros(volume.shape, bool)
    replacements = np.empty(volume.shape)
    scratch = np.empty((2, len(patch.steps)))
    _mark_spikes(volume, patch, min_height, max_clump_size, is_spike, replacements, scratch)

    flat_indices = np.flatnonzero(is_spike)
    indices = np.column_stack(np.unravel_index(flat_indices, values.shape))
    return _Spikes(indices, replacements.ravel()[flat_indices])


@bare_kernel
def _mark_spikes(
    values: Floats,
    patch: _Patch,
    min_height: float,
    max_clump_size: int,
    is_spike: Bools,
    replacements: Floats,
    scratch: Floats,
) -> None:
    """Set `is_spike` and `replacements` at each spike of (slices, rows, columns, channels) values.

    `scratch` has two rows of work space, each as long as the patch.
    """
    slices, rows, columns, channels = values.shape
    in_patch = scratch[0]
    listed = scratch[1]
    for line in range(slices * rows):
        z = line // rows
        y = line % rows
        above = max(y - 1, 0)
        below = min(y + 1, rows - 1)
        for x in range(columns):
            left = max(x - 1, 0)
            right = min(x + 1, columns - 1)
            for channel in range(channels):
                # Nearly all values fail this cheap test: a spike jumps along both x and y.
                value = values[z, y, x, channel]
                if not (
                    abs(value - values[z, y, left, channel]) > min_height
                    or abs(value - values[z, y, right, channel]) > min_height
                ):
                    continue
                if not (
                    abs(value - values[z, above, x, channel]) > min_height
                    or abs(value - values[z, below, x, channel]) > min_height
                ):
                    continue

                # Copy the patch, and list its finite values.
                count = 0
                far_higher_count = 0
                far_lower_count = 0
                for place in range(len(in_patch)):
                    k = z + patch.steps[place, 0]
                    j = y + patch.steps[place, 1]
                    i = x + patch.steps[place, 2]
                    is_inside = 0 <= k < slices and 0 <= j < rows and 0 <= i < columns
                    other = values[k, j, i, channel] if is_inside else np.nan
                    in_patch[place] = other
                    listed[count] = other
                    count += np.isfinite(other)
                    far_higher_count += other - value > min_height
                    far_lower_count += value - other > min_height
                if 2 * max(far_higher_count, far_lower_count) < count:
                    continue  # The median must be near, so the sorting is saved.

                # Compare the height with the patch's median absolute deviation.
                median = _median(listed, count)
                for place in range(count):
                    listed[place] = abs(listed[place] - median)
                patch_limit = MIN_HEIGHT_IN_DEVIATIONS * DEVIATION_PER_MAD * _median(listed, count)
                height = value - median
                if abs(height) <= max(min_height, patch_limit):
                    continue

                if _has_flanks(in_patch, patch.sides, median, height):
                    continue
                if _is_on_line(in_patch, patch.paths, median, height, max_clump_size):
                    continue
                count = _list_unlike(in_patch, patch.neighbours, median, height, listed)
                if count:
                    is_spike[z, y, x, channel] = True
                    replacements[z, y, x, channel] = _median(listed, count)


@inline
def _has_flanks(in_patch: Floats, sides: Ints, median: float, height: float) -> bool:
    """Tell whether a patch's centre, `height` above its `median`, is a particle's blurred peak."""
    raised_count = 0
    for place in sides:
        raised_count += (in_patch[place] - median) / height > MIN_FLANK
    return raised_count > 0 and 2 * raised_count >= len(sides)


@inline
def _is_on_line(
    in_patch: Floats, paths: Ints, median: float, height: float, max_clump_size: int
) -> bool:
    """Tell whether pixels that resemble a patch's centre lead from it to the patch's perimeter.

    They do not count as a line if the patch has at most `max_clump_size` of them. The centre lies
    `height` above the patch's `median`.
    """
    resembling_count = -1  # The centre resembles itself.
    for place in range(len(in_patch)):
        resembling_count += (in_patch[place] - median) / height > MIN_RESEMBLANCE
    if resembling_count <= max_clump_size:
        return False
    for path in range(len(paths)):
        near = (in_patch[paths[path, 0]] - median) / height
        far = (in_patch[paths[path, 1]] - median) / height
        if near > MIN_RESEMBLANCE and far > MIN_RESEMBLANCE:
            return True
    return False


@inline
def _list_unlike(
    in_patch: Floats, places: Ints, median: float, height: float, listed: Floats
) -> int:
    """List the values at these `places` that do not resemble the patch's centre, and count them."""
    count = 0
    for place in places:
        listed[count] = in_patch[place]
        count += (in_patch[place] - median) / height <= MIN_RESEMBLANCE  # False for missing data.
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
