"""The repair of impulse noise in an image or a volume: hot pixels, and salt and pepper.

This is a switching median filter on a rank's `Window`. Only the values that `spikes.py` finds are
replaced, and the statistics of the whole image decide which of them.
"""

import math
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fem_strips.grid.repair.spikes import MIN_HEIGHT_IN_DEVIATIONS, Spikes, find_spikes, patch_for
from fem_strips.grid.window import Window, noise_deviation
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.boxes import Box
from fem_strips.runtime.mpi.statistics import extremes, mean, quantiles

# Besides `MIN_HEIGHT_IN_DEVIATIONS` of the noise, the height of a spike exceeds both of these:
MIN_HEIGHT_OF_RANGE = 0.15  # A fraction of the image's range.
MIN_HEIGHT_IN_COUNTS = 8.0  # If the values are whole numbers, and so may be counts of photons.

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
    spikes = find_spikes(window.values, min_height, max_clump_size=0)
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

    chance_of_line = len(patch_for(dimension).paths) * spike_fraction**2
    max_clump_size = MAX_CLUMP_SIZE if chance_of_line > MAX_CHANCE_OF_LINE else 0
    repairs = NO_REPAIRS
    for _ in range(FILTER_PASSES):
        spikes = find_spikes(window.values, min_height, max_clump_size)
        repairs = _replace_spikes(comm, window, spikes, earlier=repairs)
    return repairs


def _repair_hot_and_dead(
    comm: MPI.Comm, window: Window, spikes: Spikes, statistics: _ImageStatistics
) -> Repairs:
    """Replace those spikes that lie far beyond the range of the rest. Collective."""
    min_height = statistics.min_spike_height
    least, greatest = _range_without(comm, window, spikes, statistics)
    repairs = NO_REPAIRS
    for finished_passes in range(FILTER_PASSES):
        if finished_passes:
            spikes = find_spikes(window.values, min_height, max_clump_size=0)
        spike_values = window.values[*spikes.indices.T]
        is_hot = spike_values > greatest + min_height
        is_dead = spike_values < least - min_height
        is_faulty = is_hot | is_dead
        faulty = Spikes(spikes.indices[is_faulty], spikes.replacements[is_faulty])
        if _global_count(comm, window, faulty) == 0:
            break
        repairs = _replace_spikes(comm, window, faulty, earlier=repairs)
    return repairs


def _range_without(
    comm: MPI.Comm, window: Window, spikes: Spikes, statistics: _ImageStatistics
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


def _replace_spikes(comm: MPI.Comm, window: Window, spikes: Spikes, earlier: Repairs) -> Repairs:
    """Overwrite spikes in the window, and return the `earlier` record with them. Collective."""
    originals = window.values[*spikes.indices.T]
    window.values[*spikes.indices.T] = spikes.replacements
    return Repairs(
        global_count=earlier.global_count + _global_count(comm, window, spikes),
        indices=np.vstack([earlier.indices.reshape(-1, window.values.ndim), spikes.indices]),
        originals=np.append(earlier.originals, originals),
    )


def _global_count(comm: MPI.Comm, window: Window, spikes: Spikes) -> int:
    """Count the spikes of all ranks, each on the rank that owns its pixel. Collective."""
    is_owned = _are_inside(spikes.indices, window.local_box(window.owned))
    return int(comm.allreduce(is_owned.sum()))


def _are_inside(indices: Ints, box: Box) -> Bools:
    """Tell for each index of a value whether its pixel lies in `box`."""
    is_inside = np.ones(len(indices), bool)
    for axis, side in enumerate(box):
        is_inside &= (side.start <= indices[:, axis]) & (indices[:, axis] < side.stop)
    return is_inside
