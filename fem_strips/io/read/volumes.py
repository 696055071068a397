"""The one way from an array, a file or a folder of slices to a `Volume`. It reads only headers."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from fem_strips.image.volume import Volume, checked_spacing
from fem_strips.io.read.formats import format_of, why_not_read
from fem_strips.io.read.image_file import decoding
from fem_strips.io.read.nifti import open_nifti
from fem_strips.io.read.npy import NpyFile
from fem_strips.io.read.slices import open_folder, open_stack
from fem_strips.io.read.source import ImageLike


def open_volume(data: ImageLike, spacing: Any = None, mask: ImageLike | None = None) -> Volume:
    """A `spacing` that is given wins over the file's."""
    given = None if spacing is None else checked_spacing(spacing)
    volume = _of_path(Path(data)) if isinstance(data, str | os.PathLike) else Volume.of(data)
    if given is not None:
        volume = replace(volume, spacing=given, unit=None)
    return volume if mask is None else volume.masked(open_volume(mask))


def _of_path(path: Path) -> Volume:
    if path.is_dir():
        return open_folder(path)
    kind = format_of(path)
    if kind == "TIFF":
        return open_stack(path)
    if path.name.lower().endswith((".nii", ".nii.gz")):
        return open_nifti(path)
    with decoding(path):
        if kind != "NPY":
            kinds = "a volume is a TIFF of many pages, a folder of slices, .npy or NIfTI"
            raise ValueError(why_not_read(path) or kinds)
        file = NpyFile(path)
    return Volume.of(file.array)
