"""The detection of spikes in an image or a volume, which `impulses.py` may then replace.

A value is a spike if it lies far from the median of its patch, which is the 5 × 5 pixels or
5 × 5 × 5 voxels round it, and is no part of a thin line or sheet. Each channel is treated alone.
"""

import math
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.chunks import chunks

# A value is compared with the patch of pixels up to this many steps away along each axis.
PATCH_RADIUS = 2
# The height of a spike, which is its distance from the patch's median, exceeds so many standard
# deviations, both of the patch and of the image's noise.
MIN_HEIGHT_IN_DEVIATIONS = 6.0
# The standard deviation of Gaussian noise, over its median absolute deviation.
DEVIATION_PER_MAD = 1.48
# A pixel resembles a spike if it has more than this fraction of its height, with the same sign.
MIN_RESEMBLANCE = 0.5
# A scanner blurs even the smallest particle, so that half of the voxels at its sides have this
# fraction of its height. That tells nothing in an image, since a camera smears its hot pixels too.
MIN_FLANK = 0.15

# The rows or slices that are searched at a time. They are copied, with a margin.
BAND_LAYERS = 24
PATCHES_PER_CHUNK = 1 << 11


class Spikes(NamedTuple):
    """Some spikes of an array."""

    indices: Ints  # A row for each, with its index in the array.
    replacements: Floats  # The median of each one's neighbours that do not resemble it.


class PatchLayout(NamedTuple):
    """The pixels or voxels round a centre, which are known by their places in `steps`."""

    steps: Ints  # (n, dimension): from the centre to each of them. The centre is the middle one.
    neighbours: Ints  # The places of those that touch the centre.
    sides: Ints  # The places of those that share a side or a face with it.
    paths: Ints  # (m, 2): the places of a neighbour, and of one on the perimeter that it touches.


@cache
def patch_for(dimension: int) -> PatchLayout:
    """Lay out the patch of an image or a volume."""
    steps = np.array(list(product(range(-PATCH_RADIUS, PATCH_RADIUS + 1), repeat=dimension)))
    distances = np.abs(steps).max(axis=1)
    is_neighbour = distances == 1
    are_adjacent = np.abs(steps[:, None] - steps).max(axis=2) == 1
    leads_out = are_adjacent & is_neighbour[:, None] & (distances == PATCH_RADIUS)
    return PatchLayout(
        steps=steps,
        neighbours=np.flatnonzero(is_neighbour),
        sides=np.flatnonzero(np.abs(steps).sum(axis=1) == 1),
        paths=np.argwhere(leads_out),
    )


def find_spikes(values: Floats, min_height: float, max_clump_size: int) -> Spikes:
    """Find the values that stand out from their patch by more than `min_height`.

    Args:
        values: An image or a volume, with its channels last and NaN for missing data.
        min_height: In the units of the values. A patch that varies much asks for more.
        max_clump_size: A value on a thin line is no spike, unless at most this many others in its
            patch resemble it. With 0, all lines are kept.
    """
    patch = patch_for(values.ndim - 1)
    indices = []
    replacements = []
    for layers in chunks(len(values), BAND_LAYERS):
        band = _with_margin(values, layers)
        strides = np.array([math.prod(band.shape[axis:]) for axis in range(1, band.ndim)])
        flat = band.ravel()
        candidates = _jumping_along_x_and_y(flat, strides, min_height)
        corner = [layers.start - PATCH_RADIUS, *[-PATCH_RADIUS] * (len(strides) - 1), 0]

        for chunk in chunks(len(candidates), PATCHES_PER_CHUNK):
            centres = candidates[chunk]
            patches = flat.take(centres[:, None] + patch.steps @ strides)
            chosen, medians = _spikes_among(patches, patch, min_height, max_clump_size)
            index_in_band = np.column_stack(np.unravel_index(centres[chosen], band.shape))
            indices.append(index_in_band + corner)
            replacements.append(medians)
    return Spikes(np.concatenate(indices), np.concatenate(replacements))


def _with_margin(values: Floats, layers: slice) -> Floats:
    """Copy some rows or slices with a margin of `PATCH_RADIUS`, which is NaN beyond the array."""
    start = max(layers.start - PATCH_RADIUS, 0)
    stop = min(layers.stop + PATCH_RADIUS, len(values))
    first_axis = (start - layers.start + PATCH_RADIUS, layers.stop + PATCH_RADIUS - stop)
    other_axes = [(PATCH_RADIUS, PATCH_RADIUS)] * (values.ndim - 2)
    return np.pad(values[start:stop], [first_axis, *other_axes, (0, 0)], constant_values=np.nan)


def _jumping_along_x_and_y(flat: Floats, strides: Ints, min_height: float) -> Ints:
    """Find the values that differ by `min_height` from a neighbour along x, and from one along y.

    Nearly all values fail this cheap test. The first and the last `PATCH_RADIUS` layers of the
    `flat` band are left out, since they belong to other bands.
    """
    y_stride, x_stride = strides[-2:]
    start = PATCH_RADIUS * strides[0]
    stop = len(flat) - start
    changes = flat[start : stop + x_stride] - flat[start - x_stride : stop]
    is_jump = np.abs(changes, out=changes) > min_height
    indices = start + np.flatnonzero(is_jump[:-x_stride] | is_jump[x_stride:])

    values = flat[indices]
    jumps_before = np.abs(values - flat[indices - y_stride]) > min_height
    jumps_after = np.abs(values - flat[indices + y_stride]) > min_height
    jumping: Ints = indices[jumps_before | jumps_after]
    return jumping


def _spikes_among(
    patches: Floats, patch: PatchLayout, min_height: float, max_clump_size: int
) -> tuple[Ints, Floats]:
    """Find the rows of the (n, places) `patches` with a spike in the centre, and their repairs."""
    median = _upper_medians(patches)
    offsets = patches - median[:, None]
    height = offsets[:, len(patch.steps) // 2]
    high = np.flatnonzero(np.abs(height) > min_height)

    deviation = DEVIATION_PER_MAD * _upper_medians(np.abs(offsets[high]))
    rows = high[np.abs(height[high]) > MIN_HEIGHT_IN_DEVIATIONS * deviation]
    fractions = offsets[rows] / height[rows, None]  # Of the centre's height.

    is_unlike = fractions[:, patch.neighbours] <= MIN_RESEMBLANCE  # False for missing data.
    is_spike = is_unlike.any(axis=1) & ~_are_on_lines(fractions, patch, max_clump_size)
    if patch.steps.shape[1] == 3:
        is_blurred_particle = (fractions[:, patch.sides] > MIN_FLANK).mean(axis=1) >= 0.5
        is_spike &= ~is_blurred_particle

    unlike_neighbours = np.where(is_unlike, patches[rows][:, patch.neighbours], np.nan)
    return rows[is_spike], _upper_medians(unlike_neighbours[is_spike])


def _are_on_lines(fractions: Floats, patch: PatchLayout, max_clump_size: int) -> Bools:
    """Tell whether pixels that resemble each patch's centre lead from it to the perimeter.

    They do not count as a line if the patch has at most `max_clump_size` of them.
    """
    resembles = fractions > MIN_RESEMBLANCE
    resembling_count = resembles.sum(axis=1) - 1  # The centre resembles itself.
    near, far = patch.paths.T
    leads_out = (resembles[:, near] & resembles[:, far]).any(axis=1)
    are_on_lines: Bools = leads_out & (resembling_count > max_clump_size)
    return are_on_lines


def _upper_medians(rows: Floats) -> Floats:
    """Return each row's median without its NaN: of two middle values, the greater."""
    counts = np.isfinite(rows).sum(axis=1)
    medians: Floats = np.sort(rows)[np.arange(len(rows)), counts // 2]  # NaN are sorted last.
    return medians
