"""The height of the steps that JPEG leaves between its blocks, measured from the pixels alone.

Along a sample of the rows and columns of each rank's `Window`, small steps in smooth surroundings
are counted by their position modulo 8. If they crowd at one position, the seams between blocks lie
there. No pixel is changed: the search raises its threshold above such steps.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fem_strips.grid.window import Window
from fem_strips.runtime.arrays import Floats, Ints

# In pixels.
BLOCK_SIDE = 8
HALF_BLOCK = BLOCK_SIDE // 2
# A step is measured across this many pixels, since colours are stored at half the resolution.
STEP_WIDTH = 3

# In grey levels. A step of this height or more belongs to the scene.
MAX_STEP_HEIGHT = 30
# So does one above this fraction of the highest step in the image.
MAX_FRACTION_OF_HIGHEST = 0.3
# A step is isolated if half a block away, on both sides, the image changes by less than this
# fraction of its height.
MAX_CHANGE_BESIDE_STEP = 0.34

# An image has blocks if the isolated steps on the seams outnumber all of these:
MIN_STEP_COUNT = 20
MIN_STEPS_PER_CROSSING = 0.01  # A fraction of the places where a sampled line crosses a seam.
MIN_SEAM_EXCESS = 3.0  # A multiple of the steps halfway between the seams.
# They must do so without this many of the busiest seams, which may be straight edges of the scene.
IGNORED_SEAM_COUNT = 3
# This fraction of the steps on the seams may be higher than the height that is reported.
FRACTION_LEFT_ABOVE = 0.03


class _StepCounts(NamedTuple):
    """The isolated steps along the sampled rows, or the sampled columns, of the whole image.

    The position of a step is that of the pixel after it. Heights are in grey levels.
    """

    histogram: Ints  # (BLOCK_SIDE, MAX_STEP_HEIGHT): by position in a block, and by height.
    by_position: Ints  # By position along the line.
    seam_crossings: float  # How often the lines cross a seam, wherever the seams may lie.
    highest: float  # The height of the highest step, whether isolated or not.


def jpeg_step_height(comm: MPI.Comm, window: Window, colour_matrix: Floats, span: float) -> float:
    """Measure the higher steps between JPEG's blocks, or return 0 if there are none. Collective.

    Args:
        comm: The communicator.
        window: This rank's pixels of an 8-bit image, at its full size.
        colour_matrix: The (3, 3) matrix from RGB to the channels that the search uses. It applies
            only to an image with three channels.
        span: White minus black.

    Returns:
        The height in the units of the values, as a Euclidean norm over the search's channels.
    """
    grey_level = span / 255
    channel_count = window.values.shape[2]
    to_channels = colour_matrix if channel_count == 3 else np.eye(channel_count)
    to_grey_levels = to_channels / grey_level
    counts_by_axis = [_count_steps(comm, window, to_grey_levels, axis) for axis in (0, 1)]

    highest = max(counts.highest for counts in counts_by_axis)
    height_limit = min(int(MAX_FRACTION_OF_HIGHEST * highest) + 1, MAX_STEP_HEIGHT)
    height = max(_height_on_seams(counts, height_limit) for counts in counts_by_axis)
    return height * grey_level


def _height_on_seams(counts: _StepCounts, height_limit: int) -> int:
    """Find the seams along one axis, and return the height of their higher steps, or else 0.

    The seams are the lines between JPEG's blocks of 8 × 8 pixels. Only steps of fewer than
    `height_limit` grey levels can be JPEG's.
    """
    # Entry [p, h] counts the steps at position p in a block that are at least h high.
    low_steps = counts.histogram[:, :height_limit]
    highest_first = np.fliplr(low_steps)
    at_least = np.fliplr(highest_first.cumsum(axis=1))
    seam_position = at_least[:, 0].argmax()  # A cropped image has its seams anywhere.
    on_seams = at_least[seam_position]
    between_seams = at_least[(seam_position + HALF_BLOCK) % BLOCK_SIDE]

    by_seam = counts.by_position[seam_position::BLOCK_SIDE]
    without_busiest = np.sort(by_seam)[:-IGNORED_SEAM_COUNT].sum()
    needed = max(
        MIN_STEPS_PER_CROSSING * counts.seam_crossings,
        MIN_SEAM_EXCESS * between_seams[0],
        MIN_STEP_COUNT,
    )
    are_aligned = min(on_seams[0], without_busiest) > needed
    are_mostly_low = on_seams[0] > counts.histogram[seam_position].sum() / 2
    if not (are_aligned and are_mostly_low):
        return 0

    # The scene's own steps lie on the seams no more often than between them.
    excess = on_seams - MIN_SEAM_EXCESS * between_seams
    common_heights = np.flatnonzero(excess > FRACTION_LEFT_ABOVE * on_seams[0])
    return int(common_heights.max(initial=0))


def _count_steps(comm: MPI.Comm, window: Window, to_grey_levels: Floats, axis: int) -> _StepCounts:
    """Count the isolated steps along a sample of rows (`axis` 0) or columns (1). Collective.

    A step is isolated if the image changes far less at half a block's distance on both sides.
    `to_grey_levels` is the matrix that takes a pixel's channels to those in which it is measured.
    """
    changes = _changes_along_lines(window, to_grey_levels, axis)
    heights = changes[:, HALF_BLOCK:-HALF_BLOCK]
    changes_beside = np.maximum(changes[:, :-BLOCK_SIDE], changes[:, BLOCK_SIDE:])

    # A step lies in the middle of the pixels across which it is measured.
    along = 1 - axis
    first_position = window.box[along].start + HALF_BLOCK + (STEP_WIDTH + 1) // 2
    positions = first_position + np.arange(heights.shape[1])
    owned = window.owned[along]
    is_owned = (owned.start <= positions) & (positions < owned.stop)

    is_low = heights < MAX_STEP_HEIGHT - 0.5  # So that it rounds to a bin of the histogram.
    is_isolated = changes_beside < MAX_CHANGE_BESIDE_STEP * heights
    lines, steps = np.nonzero(is_owned & is_low & is_isolated)
    step_positions = positions[steps]
    step_heights = np.rint(heights[lines, steps]).astype(int)
    bins = step_positions % BLOCK_SIDE * MAX_STEP_HEIGHT + step_heights

    histogram = comm.allreduce(np.bincount(bins, minlength=BLOCK_SIDE * MAX_STEP_HEIGHT))
    highest = comm.allreduce(heights[:, is_owned].max(initial=0), MPI.MAX)
    by_position = comm.allreduce(np.bincount(step_positions, minlength=window.grid_size[along]))
    sample_count = comm.allreduce(len(heights) * is_owned.sum())
    return _StepCounts(
        histogram=histogram.reshape(BLOCK_SIDE, MAX_STEP_HEIGHT),
        by_position=by_position,
        seam_crossings=sample_count / BLOCK_SIDE,
        highest=highest,
    )


def _changes_along_lines(window: Window, to_grey_levels: Floats, axis: int) -> Floats:
    """Measure the changes along a sample of rows (`axis` 0) or columns (1).

    Returns:
        An array with a row for each line. Entry j is the distance in grey levels between the
        colours of its pixels j and j + `STEP_WIDTH`, or 0 if one of them is missing.
    """
    lines = window.values.take(window.sample_indices(axis), axis)
    lines = np.moveaxis(lines, axis, 0) @ to_grey_levels.T
    differences = lines[:, STEP_WIDTH:] - lines[:, :-STEP_WIDTH]
    distances: Floats = np.sqrt(np.einsum("ijk,ijk->ij", differences, differences))
    return np.nan_to_num(distances, copy=False)
