"""The recognition of padding that a file does not declare: one value where nothing was scanned.

Padding fills a corner, and has no noise, whereas measured values have. The flat background of a
drawing is no padding, since all of a drawing is flat. One rank decides from a sample of a `Source`.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fem_strips.grid.source import Padding, Source
from fem_strips.runtime.arrays import Bools, Floats
from fem_strips.runtime.mpi.failures import on_root

# The sample has up to this many slices, with up to this many pixels along a side.
SAMPLE_SLICES = 7
SAMPLE_SIDE = 1024
# The noise cannot be judged from fewer pairs of neighbours than this.
MIN_PAIR_COUNT = 100
# In measured data, at least this fraction of the pairs of neighbours differs.
MIN_NOISY_FRACTION = 0.5

# A value is plainly a code if it is below air, the least value of a CT in Hounsfield units,
AIR = -1024
# or if it is at least the greatest 16-bit signed integer.
MIN_HIGH_CODE = 2**15 - 1
# It must also lie beyond all measured values by this many median differences between neighbours.
MIN_CODE_DISTANCE = 8.0

# A field of view spans at least this fraction of a slice's width or height.
MIN_FIELD_EXTENT = 0.9
# It fills at least this fraction of its hull.
MIN_FIELD_SOLIDITY = 0.95
# If the padding's value has this fraction of the pixels even within the field of view, measured
# values are clipped at it.
MIN_CLIPPED_FRACTION = 1e-3


class _Sample(NamedTuple):
    """Evenly spaced pixels of some slices of a volume, or of an image as one slice."""

    values: Floats  # (slices, rows, columns), with NaN for missing data and the suspected padding.
    stride: int  # The distance between its pixels, in those of the source.
    # For a volume, whether each pixel of a whole slice has the suspected value in all these slices.
    outside: Bools | None


def with_padding(comm: MPI.Comm, source: Source) -> Source:
    """Return the source with any undeclared padding marked as missing data. Collective.

    Padding is one value that stands where nothing was scanned, as in the corners of a CT slice.
    Only a source with one channel and no alpha is examined.
    """
    if source.layout.channels > 1 or source.layout.has_alpha:
        return source
    padding = on_root(comm, lambda: _find_padding(source))
    return replace(source, padding=padding)


def _find_padding(source: Source) -> Padding | None:
    """Decide whether the value in a source's flat corners is padding.

    The other values must be noisy, and lie all on one side of it. It is then padding if it is
    plainly a code for missing data, or if it surrounds the field of view of a scan.
    """
    value = _flat_corner_value(source)
    if value is None:
        return None
    sample = _take_sample(source, value)
    differences = _neighbour_differences(sample.values)
    if differences.size < MIN_PAIR_COUNT or np.mean(differences > 0) < MIN_NOISY_FRACTION:
        return None
    least = np.nanmin(sample.values)
    greatest = np.nanmax(sample.values)
    if least < value < greatest:
        return None

    distance = max(least - value, value - greatest)
    is_high_code = value >= MIN_HIGH_CODE and distance > greatest - least
    is_far_off = distance > MIN_CODE_DISTANCE * np.median(differences)
    if (value < AIR or is_high_code) and is_far_off:
        return Padding(value)
    # 0, air and a camera's white may be a true background, so they must have the shape of padding.
    return _padding_round_field_of_view(sample, value)


def _flat_corner_value(source: Source) -> float | None:
    """Return the value that fills the most corners of 2 × 2 pixels, if any corner is flat.

    The corners of a volume are those of its middle slice.
    """
    *slice_counts, rows, columns = source.layout.size
    middle_slice = [slice(count // 2, count // 2 + 1) for count in slice_counts]
    flat_values = []
    for row in 0, rows - 2:
        for column in 0, columns - 2:
            corner = source.colour(*middle_slice, slice(row, row + 2), slice(column, column + 2))
            if corner.min() == corner.max():
                flat_values.append(float(corner.min()))
    return max(flat_values, key=flat_values.count, default=None)


def _take_sample(source: Source, suspected_value: float) -> _Sample:
    """Read a sample of a source, and leave out the value that may be padding."""
    slice_shape = source.layout.size[-2:]
    stride = math.ceil(max(slice_shape) / SAMPLE_SIDE)
    # Each part is copied, so that it does not keep alive all that was read.
    if source.layout.is_volume:
        last_slice = source.layout.size[0] - 1
        indices = np.unique(np.linspace(0, last_slice, SAMPLE_SLICES).astype(int))
        outside = np.ones(slice_shape, bool)
        slices = []
        for index in indices.tolist():
            whole_slice = source.colour(slice(index, index + 1))[0, ..., 0]
            outside &= whole_slice == suspected_value
            slices.append(whole_slice[::stride, ::stride].copy())
        values = np.array(slices)
    else:
        outside = None
        bands = [band[::stride, ::stride, 0].copy() for _, band in source.bands()]
        values = np.vstack(bands)[None]
    values[values == suspected_value] = np.nan
    return _Sample(values, stride, outside)


def _neighbour_differences(values: Floats) -> Floats:
    """List the absolute differences between neighbours in a row that are both finite."""
    differences = np.diff(values)
    differences = differences[np.isfinite(differences)]
    return np.abs(differences)


def _padding_round_field_of_view(sample: _Sample, value: float) -> Padding | None:
    """Take `value` for padding if it surrounds the same field of view in the slices of a volume."""
    outside = sample.outside
    if outside is None or not _is_field_of_view(~outside):
        return None
    from scipy import ndimage  # It is slow to load, and few runs come so far.

    # The background round a specimen changes from slice to slice, so most slices have patches of
    # it inside the outline that they share. The erosion leaves such patches, but no single pixels.
    is_blank_inside = np.isnan(sample.values) & ~outside[:: sample.stride, :: sample.stride]
    is_in_patch = ndimage.binary_erosion(is_blank_inside, np.ones((1, 3, 3)))
    patch_fraction = np.median(is_in_patch.mean(axis=(1, 2)))
    if patch_fraction >= (1 - MIN_FIELD_SOLIDITY) * outside.mean():
        return None

    # The field of a cone beam narrows toward the first and the last slice. So the value is padding
    # wherever it occurs, unless measured values are clipped at it.
    blank_fraction = np.median(is_blank_inside.mean(axis=(1, 2)))
    if blank_fraction < MIN_CLIPPED_FRACTION:
        return Padding(value)
    return Padding(value, outside)


def _is_field_of_view(inside: Bools) -> bool:
    """Tell whether a part of a slice is convex, wide and large, as the circle of a tomograph is."""
    # A pixel is in the hull if the part has pixels on both sides of it, in its row and its column.
    hull = np.ones_like(inside)
    for axis in 0, 1:
        hull &= np.logical_or.accumulate(inside, axis)
        from_far_end = np.logical_or.accumulate(np.flip(inside, axis), axis)
        hull &= np.flip(from_far_end, axis)

    extent = max(inside.any(axis=axis).mean() for axis in (0, 1))
    min_area = MIN_FIELD_SOLIDITY * hull.sum()
    is_convex = inside.sum() >= min_area
    is_large = min_area > inside.size / 2
    return bool(extent >= MIN_FIELD_EXTENT and is_convex and is_large)
