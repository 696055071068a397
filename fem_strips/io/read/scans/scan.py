"""The steps by which every reader of scans builds its `Source`: values, lengths, and place."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from fem_strips.grid.layout import Layout
from fem_strips.grid.source import Source
from fem_strips.grid.units import Lengths
from fem_strips.io.read.image_file import decoding
from fem_strips.runtime.arrays import Array, Floats


def import_extra(name: str) -> Any:
    """Import a library of the extra `scans`, or raise an ImportError that says how to get it."""
    try:
        return import_module(name)
    except ImportError as error:
        raise ImportError(
            f"this format needs the module {name.partition('.')[0]}, which comes with the extra "
            'fem-strips[scans]; in the folder of fem_strips, run: pip install ".[scans]"'
        ) from error


def scan_source(
    path: Path, shape: Sequence[int], window: Callable[..., Array], decode_bytes: int = 0
) -> Source:
    """Make a source whose failures to read name the file.

    Args:
        path: The file or the folder.
        shape: The numbers of slices, rows and columns.
        window: Reads the values, given a slice for each of the three axes.
        decode_bytes: The memory that a read takes, beside the values that it returns.
    """

    def read(*box: slice) -> Array:
        with decoding(path):
            return np.asarray(window(*box))

    layout = Layout(tuple(map(int, shape)), channel_axis=None, has_alpha=False)
    return Source(layout, read, decode_bytes=decode_bytes)


def with_assumption(scan: Source, words: str) -> Source:
    """Note what is taken to hold though the file does not say so, as a warning and in `reading`."""
    declared = replace(scan.declared, assumptions=(*scan.declared.assumptions, words))
    return replace(scan, declared=declared).with_warnings(words)


def with_lengths(
    scan: Source, stated_by: str, lengths: Lengths, thickness: float | None = None
) -> Source:
    """Give a scan the spacing that its file states, if that includes the size of a pixel.

    Slices without a step are laid as far apart as their `thickness`, or as the pixels are wide.
    `volumes.spaced` warns of that, since only there is it known whether the user gives a spacing.
    """
    scan = scan.with_warnings(*lengths.reader_warnings)
    step = lengths.sizes[2]
    if lengths.pixel_size is None:
        if step in (None, 1) or scan.layout.size[0] == 1:
            return scan
        return scan.with_warnings(
            f"its step of {step:g} between slices is not used, since it states no size of its "
            "pixels; check the spacing"
        )
    width, height = lengths.pixel_size
    declared = replace(
        scan.declared, unit=lengths.unit, lengths_stated_by=stated_by, slice_step=step
    )
    return replace(scan, declared=declared, spacing=(step or thickness or width, height, width))


def with_transform(scan: Source, transform: Floats, axes: str | None = None) -> Source:
    """Give a scan its place in the scanner, if `with_lengths` has given it all three steps.

    The spacing of a sheared scan becomes the perpendicular distances between its slices, between
    the rows of a slice, and between the voxels of a row. Their product is the volume of a voxel.

    Args:
        scan: The scan.
        transform: The (3, 4) matrix from (column, row, slice, 1) to the scanner's x, y and z.
        axes: The directions of those in a body, such as "RAS".
    """
    if not scan.declared.slice_step:
        return scan
    edges = transform[:, :3]
    if not np.isfinite(transform).all() or np.linalg.matrix_rank(edges) < 3:
        return scan.with_warnings("its transform is singular, and is ignored")

    without_negative_zeros = transform + 0.0
    declared = replace(scan.declared, transform=without_negative_zeros, axes=axes)
    if declared.shear is None:
        return replace(scan, declared=declared)
    distances = np.abs(np.linalg.qr(edges, mode="r").diagonal())
    width, height, step = (float(f"{distance:.10g}") for distance in distances)
    return replace(scan, declared=replace(declared, slice_step=step), spacing=(step, height, width))
