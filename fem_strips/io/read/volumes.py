"""A `Source` from the array, the file or the folder of a volume."""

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
from fem_strips.io.read.scans.series import SeriesChoice, VolumeInFile, open_chosen
from fem_strips.io.read.slices import open_stack
from fem_strips.runtime.arrays.boxes import format_shape

UPRIGHT = 0.5  # Degrees. Slices that lean by less are not worth a word.
_UNKNOWN = (
    f"a volume is {', '.join(READERS)}, a TIFF of many pages, .npy or a folder of slices; "
    "for raw values, give their shape and dtype"
)


def volume_source(data: Any, series: SeriesChoice = None, raw: Raw | None = None) -> Source:
    if isinstance(series, bool) or not isinstance(series, Integral | str | None):
        raise ValueError(f"series must be a number from 0, or a name, not {series!r}")
    if not isinstance(data, str | os.PathLike):
        if series is not None or raw is not None:
            name = "shape and dtype describe" if raw else "series chooses within"
            raise ValueError(f"{name} a file, but the volume is an array")
        return replace(Source.of(data, dimension=3), spacing=(1.0, 1.0, 1.0))
    path = Path(data)
    kind = None if path.is_dir() else format_of(path)  # A missing file raises its own error.
    with decoding(path):
        source = _of_path(path, kind, series, raw)
        if source.layout.size[0] == 1:
            raise ValueError("it has a single slice; give the folder that holds them all")
        Layout.of_volume(source.layout.size)
    return replace(source, spacing=source.spacing or (1.0, 1.0, 1.0))


def _of_path(path: Path, kind: str | None, series: SeriesChoice, raw: Raw | None) -> Source:
    if raw is not None:
        if path.is_dir():
            raise ValueError("shape and dtype describe a raw file, and this is a folder")
        return _alone(open_raw(path, raw), series)
    if kind == "NPY":
        return _alone(Source.of(NpyFile(path).array, dimension=3), series)
    if (scan := scan_format(path)) and (kind is None or scan == "DICOM"):
        return READERS[scan](path, series)
    if kind == "TIFF":
        return open_stack(path, series)
    if path.is_dir():
        return open_folder(path, series)
    if reason := why_not_read(path):
        raise ValueError(reason)
    raise UndescribedError(_UNKNOWN)


def _alone(source: Source, series: SeriesChoice) -> Source:
    return open_chosen([VolumeInFile(format_shape(source.layout.size), lambda: source)], series)


def spaced(volume: Source, spacing: tuple[float, ...] | None) -> Source:
    """With the user's spacing, if any. It keeps its origin and its directions."""
    transform = volume.declared.transform
    if spacing and volume.spacing:
        if transform is not None:
            transform = transform * [*np.divide(spacing, volume.spacing)[::-1], 1]
        stated = replace(volume.declared, unit=None, slice_step=spacing[0], transform=transform)
        volume = replace(volume, spacing=spacing, declared=replace(stated, lengths_stated_by=GIVEN))
    if transform is None or volume.spacing is None:
        return volume
    edges = transform[:, :3]
    size = abs(np.linalg.det(edges))
    lean = np.degrees(np.arccos(min(size / np.linalg.norm(edges, axis=0).prod(), 1)))
    if lean < UPRIGHT:
        return volume
    excess = np.prod(volume.spacing) / size - 1
    return volume.with_warnings(
        f"its slices are sheared by {lean:.3g}°, which only the meshes and surfaces of world undo"
        + f"; the volumes of its regions are {excess:.0%} too large" * bool(excess > 0.005)
    )
