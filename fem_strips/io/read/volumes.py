"""The opening of a volume, be it an array, a file or a folder, and the settling of its spacing."""

import os
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from fem_strips.grid.declared import GIVEN
from fem_strips.grid.layout import Layout
from fem_strips.grid.source import Source
from fem_strips.io.read.folders import open_folder
from fem_strips.io.read.formats import format_of, why_not_read
from fem_strips.io.read.image_file import UndescribedError, decoding
from fem_strips.io.read.npy import NpyFile
from fem_strips.io.read.scans.formats import READERS, scan_format
from fem_strips.io.read.scans.raw import Raw, open_raw
from fem_strips.io.read.scans.scan import with_assumption
from fem_strips.io.read.scans.series import SeriesChoice, only_volume
from fem_strips.io.read.slices import open_stack

# The spacing of a volume for which none is stated or given.
UNIT_SPACING = (1.0, 1.0, 1.0)


def volume_source(data: Any, series: SeriesChoice = None, raw: Raw | None = None) -> Source:
    """Open a volume with the spacing that it states. Of a file, only the headers are read.

    Args:
        data: An array, or the path of a file or a folder.
        series: Which of a file's volumes to open.
        raw: How the values lie in a file that has no header.
    """
    if isinstance(series, bool) or not isinstance(series, Integral | str | None):
        raise ValueError(f"series must be a number from 0, or a name, not {series!r}")
    if not isinstance(data, str | os.PathLike):
        if raw is not None:
            raise ValueError("shape and dtype describe a file, but the volume is an array")
        if series is not None:
            raise ValueError("series chooses within a file, but the volume is an array")
        return replace(Source.of(data, dimension=3), spacing=UNIT_SPACING)

    path = Path(data)
    image_format = None if path.is_dir() else format_of(path)  # A missing file raises an OSError.
    with decoding(path):
        volume = _of_path(path, image_format, series, raw)
        if volume.layout.size[0] == 1:
            raise ValueError("it has a single slice; give the folder that holds them all")
        Layout.of_volume(volume.layout.size)  # This refuses a single row or column.
    return replace(volume, spacing=volume.spacing or UNIT_SPACING)


def _of_path(path: Path, image_format: str | None, series: SeriesChoice, raw: Raw | None) -> Source:
    """Hand a file or a folder to the reader of its format."""
    if raw is not None:
        if path.is_dir():
            raise ValueError("shape and dtype describe a raw file, and this is a folder")
        return only_volume(open_raw(path, raw), series)
    if image_format == "NPY":
        return only_volume(Source.of(NpyFile(path).array, dimension=3), series)
    scan = scan_format(path)
    # The preamble of a DICOM file may be the header of a TIFF.
    if scan and (image_format is None or scan == "DICOM"):
        return READERS[scan](path, series)
    if image_format == "TIFF":
        return open_stack(path, series)
    if path.is_dir():
        return open_folder(path, series)
    if reason := why_not_read(path):
        raise ValueError(reason)
    raise UndescribedError(
        f"a volume is {', '.join(READERS)}, a TIFF of many pages, .npy or a folder of slices; "
        "for raw values, give their shape and dtype"
    )


def spaced(volume: Source, spacing: tuple[float, ...] | None) -> Source:
    """Apply the user's `spacing`, if any, and warn of a step that is still lacking, or a shear."""
    if spacing:
        volume = _with_given_spacing(volume, spacing)
    elif volume.spacing and volume.declared.lengths_stated_by and not volume.declared.slice_step:
        volume = with_assumption(
            volume,
            f"it states no step between its slices, so {volume.spacing[0]:g} is assumed; "
            "give the spacing if that is wrong",
        )
    if volume.declared.shear is None:
        return volume
    return volume.with_warnings(
        f"its slices are sheared by {volume.declared.shear_angle:.3g}°; the volumes and areas in "
        "its tables are true, but its meshes and surfaces have their true shape only with world"
    )


def _with_given_spacing(volume: Source, spacing: tuple[float, ...]) -> Source:
    """Replace the spacing of a volume. It keeps its origin and its directions."""
    assert volume.spacing is not None
    transform = volume.declared.transform
    if transform is not None:
        stretch_along_x_y_z = np.divide(spacing, volume.spacing)[::-1]
        transform = transform * [*stretch_along_x_y_z, 1]
    declared = replace(
        volume.declared,
        unit=None,
        slice_step=spacing[0],
        lengths_stated_by=GIVEN,
        transform=transform,
    )
    return replace(volume, spacing=spacing, declared=declared)
