"""The choice among the volumes in some DICOM files, and the `Source` of the chosen one."""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from fem_strips.grid.declared import Declared
from fem_strips.grid.layout import Layout
from fem_strips.grid.source import Source
from fem_strips.grid.units import Lengths
from fem_strips.io.read.image_file import decoding
from fem_strips.io.read.scans.dicom.file import DicomFile
from fem_strips.io.read.scans.dicom.frames import Frame, frames_in
from fem_strips.io.read.scans.dicom.pixels import read_frame
from fem_strips.io.read.scans.dicom.slices import slices_of, transform_of
from fem_strips.io.read.scans.dicom.stacks import UNNAMED_AXIS, Stack, stacks_of
from fem_strips.io.read.scans.scan import with_lengths, with_transform
from fem_strips.io.read.scans.series import SeriesChoice, VolumeInFile, open_chosen
from fem_strips.runtime.arrays import Array, Floats
from fem_strips.runtime.arrays.boxes import format_shape, shape_of

# Two decoded frames are kept as floats, and decoding the next takes about as much again.
_DECODE_BYTES_PER_PIXEL = 32


def open_dicom(path: Path, series: SeriesChoice) -> Source:
    """Open the volume in one DICOM file. If it holds several, `series` chooses."""
    return open_dicom_files([path], series)


def open_dicom_files(files: list[Path], series: SeriesChoice) -> Source:
    """Open the volume that some DICOM files make up. If they make several, `series` chooses.

    Frames that belong to no stack, such as scout views, are left out with a warning. A frame that
    is all alone gives a volume of one slice.
    """
    frames = []
    for file in files:
        with decoding(file):
            frames += frames_in(file)
    if not frames:
        raise ValueError("it is DICOM without an image, such as a report, a plan or an index")

    stacks = stacks_of(frames)
    if len(stacks) == 1:
        return _open_chosen_stack(stacks, series)
    volumes = [stack for stack in stacks if len(stack.frames) > 1]
    if not volumes:
        raise ValueError(_why_no_volume(stacks))

    scan = _open_chosen_stack(volumes, series)
    left_out = [stack.frames[0].name for stack in stacks if len(stack.frames) == 1]
    if not left_out:
        return scan
    warning = f"left out for belonging to no stack: {left_out[0]}"
    if len(left_out) > 1:
        warning += f" and {len(left_out) - 1} more"
    return scan.with_warnings(warning)


def _why_no_volume(stacks: list[Stack]) -> str:
    """Say why each of several frames has made a stack of its own."""
    if fault := stacks[0].frames[0].fault:
        return fault
    no_stack = f"its {len(stacks)} frames form no stack"
    axes = dict.fromkeys(axis for stack in stacks for axis, _ in stack.labels)
    if axes and UNNAMED_AXIS not in axes:
        return f"{no_stack}: they are not slices, but differ in their {' and '.join(axes)}"
    return (
        f"{no_stack}: any two lie at one place, or differ in their series, their size or their "
        "orientation"
    )


def _open_chosen_stack(stacks: list[Stack], series: SeriesChoice) -> Source:
    volumes = []
    for stack in stacks:
        shape = format_shape([len(stack.frames), *stack.frames[0].size])
        volumes.append(VolumeInFile(f"{stack.name}, {shape}", partial(_open_stack, stack)))
    return open_chosen(volumes, series, f"{len(volumes)} DICOM series")


def _open_stack(stack: Stack) -> Source:
    """Make the `Source` of a stack, with its spacing and its place in the scanner."""
    first = stack.frames[0]
    if fault := first.fault or stack.fault:
        raise ValueError(fault)
    slices = slices_of(stack)
    slice_count = len(slices.frame_indices)
    transform = transform_of(stack.frames, slice_count)

    scan = Source(
        Layout((slice_count, *first.size), None, False),
        _window_reader(stack.frames, slices.frame_indices),
        decode_bytes=_DECODE_BYTES_PER_PIXEL * math.prod(first.size),
        declared=Declared(missing_by=("padding",) if first.is_padded else ()),
    )
    scan = scan.with_warnings(*stack.warnings, *slices.warnings)
    pixel_size = (None, None) if first.pixel_size is None else first.pixel_size
    lengths = Lengths.of([*pixel_size, slices.step], ["mm", "mm", "mm"])
    scan = with_lengths(scan, "DICOM", lengths, thickness=first.thickness)
    if transform is not None:
        scan = with_transform(scan, transform, "LPS")
    return scan


def _window_reader(frames: list[Frame], frame_indices: Floats) -> Callable[..., Array]:
    """Return a `Source.window` that decodes only the frames around the slices that it reads."""
    open_file = lru_cache(maxsize=1)(DicomFile)

    @lru_cache(maxsize=2)
    def decoded(index: int) -> Floats:
        frame = frames[index]
        with decoding(frame.path):
            return read_frame(open_file(frame.path), frame.page)

    def window(slices: slice, rows: slice, columns: slice) -> Array:
        values = np.zeros(shape_of((slices, rows, columns)))
        for layer, frame_index in zip(values, frame_indices[slices], strict=True):
            if np.isnan(frame_index):
                continue
            below = int(frame_index)
            layer[:] = decoded(below)[rows, columns]
            if fraction := frame_index - below:
                above = decoded(below + 1)[rows, columns]
                layer += fraction * (above - layer)
        return values

    return window
