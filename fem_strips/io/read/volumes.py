"""A `Source` from the array, the file or the folder of slices of a volume."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from fem_strips.grid.source import Source
from fem_strips.io.read.formats import format_of, why_not_read
from fem_strips.io.read.image_file import decoding
from fem_strips.io.read.nifti import open_nifti
from fem_strips.io.read.npy import NpyFile
from fem_strips.io.read.slices import open_folder, open_stack


def volume_source(data: Any) -> Source:
    is_path = isinstance(data, str | os.PathLike)
    source = _of_path(Path(data)) if is_path else Source.of(data, dimension=3)
    return replace(source, spacing=source.spacing or (1.0, 1.0, 1.0))


def _of_path(path: Path) -> Source:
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
    return Source.of(file.array, dimension=3)
