"""The evenly spaced slices of a volume, from a stack of DICOM frames that may be uneven."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fem_strips.io.read.scans.dicom.frames import Frame
from fem_strips.io.read.scans.dicom.stacks import Stack, same_place_distance
from fem_strips.runtime.arrays import Floats, Ints

# A frame may lie this fraction of a step from its place in an even stack.
EVENNESS_TOLERANCE = 0.1
# A gap may be so many times as wide as the steps beside it. That fills in two missing slices.
MAX_GAP = 3.5
# So many wide steps in a row are thicker slices, and not gaps.
MIN_THICK_RUN = 3
# A distance of more steps than this is nearer to two than to one, and so leaves out a slice.
MAX_SINGLE_STEP = 1.5


class Slices(NamedTuple):
    """Evenly spaced slices, from the first frame of a stack to its last."""

    # Where each slice lies among the frames: 2.5 is halfway from frame 2 to 3, and NaN is empty.
    frame_indices: Floats
    step: float | None  # In millimetres, if the files tell it.
    warnings: tuple[str, ...] = ()


def slices_of(stack: Stack) -> Slices:
    """Space slices evenly along a stack. Raises a ValueError if too many frames are missing."""
    frames = stack.frames
    if len(frames) == 1:
        return Slices(np.zeros(1), frames[0].step)
    if stack.heights is None:
        return _slices_without_places(frames)

    heights = np.array([stack.heights[frame] for frame in frames])
    if frames[0].is_segmentation:
        heights_of_all_segments = np.sort(list(stack.heights.values()))
        return _slices_of_segment(frames[0], heights, heights_of_all_segments)
    if _are_even(heights):
        return Slices(np.arange(len(frames), dtype=float), _step_over(heights, len(frames)))
    return _interpolated_slices(frames, heights)


def transform_of(frames: list[Frame], slice_count: int) -> Floats | None:
    """Return the (3, 4) matrix from (column, row, slice, 1) to the scanner, if it is stated.

    A tilted gantry shifts each slice within its plane, and so shears the matrix.
    """
    first = frames[0]
    if len(frames) == 1 or first.position is None or first.directions is None:
        return None
    pixel_size = np.ones(2) if first.pixel_size is None else first.pixel_size
    offsets = np.array([frame.position for frame in frames]) - first.position

    heights = offsets @ first.normal
    offsets_in_line = np.outer(heights / heights[-1], offsets[-1])
    deviations = np.linalg.norm(offsets - offsets_in_line, axis=1)
    if deviations.max() > pixel_size.min():
        raise ValueError(f"{frames[deviations.argmax()].name} is not in line with the other slices")

    pixel_edges = first.directions.T * pixel_size
    slice_edge = offsets[-1] / (slice_count - 1)
    return np.column_stack([pixel_edges, slice_edge, first.position])


def _are_even(heights: Floats) -> bool:
    even_heights, step = np.linspace(heights[0], heights[-1], len(heights), retstep=True)
    return bool(np.abs(heights - even_heights).max() <= EVENNESS_TOLERANCE * step)


def _step_over(heights: Floats, slice_count: int) -> float:
    """Return the step of so many slices from the first height to the last."""
    step = (heights[-1] - heights[0]) / (slice_count - 1)
    return float(f"{step:.10g}")  # A round number stays round.


def _slices_without_places(frames: list[Frame]) -> Slices:
    """Take each frame as a slice, in the order of their numbers."""
    first = frames[0]
    warnings = []
    increments = np.diff([frame.slice_number for frame in frames])
    gaps = np.flatnonzero(increments > increments.min())
    if len(gaps):
        warnings.append(f"slices seem to be missing after {frames[gaps[0]].name}, and are left out")
    return Slices(np.arange(len(frames), dtype=float), first.step, tuple(warnings))


def _slices_of_segment(first: Frame, heights: Floats, heights_of_all_segments: Floats) -> Slices:
    """Put empty slices where a segmentation has left some out between its frames."""
    slots = _slots(heights, abs(first.step)) if first.step else None
    is_step_stated = slots is not None
    if slots is None:
        slots = _slots(heights, _shortest_step(heights_of_all_segments, first))
    if slots is None:
        raise ValueError(
            "the slices of this segmentation are uneven, and it states no step that fits them"
        )

    frame_indices = np.full(slots[-1] + 1, np.nan)
    frame_indices[slots] = np.arange(len(heights))
    step = _step_over(heights, len(frame_indices))
    if is_step_stated or len(frame_indices) == len(heights):
        return Slices(frame_indices, step)
    warning = (
        "it leaves out empty slices and states no step that fits the others, so the shortest "
        f"distance between them is taken, {step:.4g} mm"
    )
    return Slices(frame_indices, step, (warning,))


def _shortest_step(heights: Floats, first: Frame) -> float:
    """Return the distance between neighbouring slices, as a mean since positions are rounded."""
    steps = np.diff(heights)
    steps = steps[steps > same_place_distance(first)]
    return float(steps[steps < MAX_SINGLE_STEP * steps.min()].mean())


def _slots(heights: Floats, step: float) -> Ints | None:
    """Return the index of each height among slices at this step, or None if some lie between."""
    distances = np.diff(heights) / step
    whole_steps = distances.round()
    # The error of a rounded step adds up over a long gap.
    tolerances = EVENNESS_TOLERANCE * np.sqrt(whole_steps)
    if (np.abs(distances - whole_steps) > tolerances).any():
        return None
    return np.append(0, whole_steps.cumsum()).astype(int)


def _interpolated_slices(frames: list[Frame], heights: Floats) -> Slices:
    """Space slices among uneven frames, about as finely as the closer of those lie."""
    steps = np.diff(heights)
    relative_steps = steps / _usual_steps(steps)
    has_gap = relative_steps.max() > MAX_SINGLE_STEP
    widest = int(relative_steps.argmax() if has_gap else steps.argmax())
    gap = f"{frames[widest].name} and {frames[widest + 1].name} are {steps[widest]:.4g} mm apart"
    if relative_steps[widest] > MAX_GAP:
        raise ValueError(f"slices are missing: {gap}, and others {np.median(steps):.4g} mm")

    fine_step = np.quantile(steps, 0.25, method="lower")
    slice_count = round(np.ptp(heights) / fine_step) + 1
    slice_heights = np.linspace(heights[0], heights[-1], slice_count)
    frame_indices = np.interp(slice_heights, heights, np.arange(len(frames)))
    step = _step_over(heights, slice_count)
    warning = (
        f"its slices are uneven or some are missing, since {gap}; "
        f"they are interpolated at steps of {step:.4g} mm"
    )
    # The rounding lets a slice that lies on a frame keep that frame's values exactly.
    return Slices(frame_indices.round(3), step, (warning,))


def _usual_steps(steps: Floats) -> Floats:
    """Return the steps with each short run of wide ones cut down: their morphological opening."""
    run = min(MIN_THICK_RUN, len(steps))
    eroded = sliding_window_view(steps, run).min(axis=1)
    return np.asarray(sliding_window_view(np.pad(eroded, run - 1), run).max(axis=1))
