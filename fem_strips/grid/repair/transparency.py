"""The choice whether transparency marks missing data, or is itself the picture, as in a logo.

An image with alpha is taken for a drawing if it has a single colour, or if its colours are flat and
its outline is anti-aliased. Flat colours show as narrow peaks in the histogram of the opaque
pixels. The ranks share out the bands of the `Source` to count them.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fem_strips.grid.eight_bit import EIGHT_BIT_WHITES
from fem_strips.grid.source import Background, Source
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.arrays.boxes import even_slice
from fem_strips.runtime.mpi.failures import failing_together
from fem_strips.runtime.mpi.statistics import extremes

# The weights of red, green and blue in a grey level.
LUMA_WEIGHTS = (0.3, 0.59, 0.11)
# A flat colour keeps within this many grey levels, even if the image was resized or compressed.
PEAK_WIDTH = 5
# It is more than this many times as common as the equally wide ranges on both sides together.
MIN_PEAK_RATIO = 4.0
# The outline is hard where the opacity jumps by at least this much from one pixel to the next.
MIN_HARD_JUMP = 0.99

# These are fractions of the opaque pixels.
SINGLE_COLOUR_FRACTION = 0.999  # An image has one colour if that has more.
MIN_FLAT_FRACTION = 0.7  # Its colours are flat if the peaks have as much together.
MIN_COMMON_FRACTION = 0.01  # The background need not contrast with a colour that has less.

# White, black and grey, as fractions of white. Of equally good backgrounds, the first is taken.
BACKGROUNDS = (1.0, 0.0, 0.5)


class _OpaquePart(NamedTuple):
    """The statistics of the pixels of a whole image that are more than half opaque."""

    histogram: Floats  # The fraction of them at each of 256 grey levels.
    soft_outline: float  # The length of their outline that is anti-aliased, in pixels.
    hard_outline: float  # The length of the rest.


def with_background(comm: MPI.Comm, source: Source) -> Source:
    """Lay a drawing with transparent pixels on a background that contrasts with it. Collective.

    A drawing, such as a logo, has flat colours, and its transparency is part of the picture. Any
    other source is returned as it is, so that its transparent pixels count as missing.
    """
    if not source.layout.has_alpha:
        return source
    alpha_extremes = []
    band_maxima = []
    with failing_together(comm):
        for band in _own_bands(comm, source):
            alpha_extremes.append(np.nanmin(band[..., -1], initial=np.inf))
            alpha_extremes.append(np.nanmax(band[..., -1], initial=0))
            band_maxima.append(np.nanmax(band, initial=0))
    least_alpha, opaque_alpha = extremes(comm, np.array(alpha_extremes))
    if least_alpha >= opaque_alpha / 2:
        return source

    _, greatest = extremes(comm, np.array(band_maxima))
    white = min((white for white in EIGHT_BIT_WHITES if white >= greatest), default=greatest)
    opaque_part = _measure_opaque_part(comm, source, white, opaque_alpha)
    if not _is_drawing(opaque_part):
        return source
    intensity = _contrasting_background(opaque_part.histogram) * white
    return replace(source, background=Background(intensity, opaque_alpha))


def _own_bands(comm: MPI.Comm, source: Source) -> Iterator[Floats]:
    """Read this rank's part of the bands, which are cut alike on any number of ranks."""
    all_bands = source.band_rows()
    own = even_slice(len(all_bands), comm.rank, comm.size)
    return map(source.stored, all_bands[own])


def _measure_opaque_part(
    comm: MPI.Comm, source: Source, white: float, opaque_alpha: float
) -> _OpaquePart:
    """Take the histogram of the opaque pixels, and measure their outline. Collective."""
    own_outlines = np.zeros(2)
    own_counts = np.zeros(256)
    with failing_together(comm):
        for band in _own_bands(comm, source):
            colour = band[..., :-1] / white
            opacity = band[..., -1] / opaque_alpha
            is_opaque = opacity > 0.5
            own_outlines += _outline_lengths(opacity, is_opaque)
            own_counts += _grey_histogram(colour[is_opaque])
    soft_outline, hard_outline = comm.allreduce(own_outlines)
    counts = comm.allreduce(own_counts)
    histogram = counts / max(counts.sum(), 1)
    return _OpaquePart(histogram, soft_outline, hard_outline)


def _outline_lengths(opacity: Floats, is_opaque: Bools) -> tuple[int, int]:
    """Count the pairs of neighbours across the outline: first the soft ones, then the hard."""
    soft_count = 0
    hard_count = 0
    for axis in 0, 1:
        crosses_outline = np.diff(is_opaque, axis=axis)
        jumps = np.abs(np.diff(opacity, axis=axis)[crosses_outline])
        soft_count += int(np.count_nonzero(jumps < MIN_HARD_JUMP))
        hard_count += int(np.count_nonzero(jumps >= MIN_HARD_JUMP))
    return soft_count, hard_count


def _grey_histogram(colours: Floats) -> Ints:
    """Count (n, channels) grey or RGB colours, with white as 1, at each of 256 grey levels."""
    weights = LUMA_WEIGHTS if colours.shape[1] == 3 else (1.0,)
    grey_levels = 255 * (colours @ weights)
    counts, _ = np.histogram(grey_levels, bins=256, range=(-0.5, 255.5))
    return counts


def _is_drawing(opaque_part: _OpaquePart) -> bool:
    """Tell whether an image has a single colour, or flat colours and an anti-aliased outline."""
    histogram = opaque_part.histogram
    sums = _sums_over_peak_width(np.pad(histogram, PEAK_WIDTH))
    at_level = sums[PEAK_WIDTH:-PEAK_WIDTH]
    if at_level.max() > SINGLE_COLOUR_FRACTION:
        return True

    below_level = sums[: -2 * PEAK_WIDTH]
    above_level = sums[2 * PEAK_WIDTH :]
    is_peak = at_level > MIN_PEAK_RATIO * (below_level + above_level)
    is_in_peak = _sums_over_peak_width(is_peak) > 0
    has_flat_colours = histogram[is_in_peak].sum() >= MIN_FLAT_FRACTION
    is_anti_aliased = opaque_part.soft_outline > opaque_part.hard_outline / 2
    return bool(has_flat_colours and is_anti_aliased)


def _contrasting_background(histogram: Floats) -> float:
    """Choose the one of `BACKGROUNDS` that lies furthest from all common grey levels."""
    at_level = _sums_over_peak_width(histogram)
    is_common = at_level >= min(MIN_COMMON_FRACTION, float(at_level.max()))
    common_greys = np.flatnonzero(is_common) / 255
    return max(BACKGROUNDS, key=lambda background: np.abs(common_greys - background).min())


def _sums_over_peak_width(values: Array) -> Floats:
    """Sum the `PEAK_WIDTH` entries of a vector that are centred on each entry."""
    return np.convolve(values, np.ones(PEAK_WIDTH), "same")
