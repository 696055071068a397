"""NIfTI files, through nibabel. Their first axis becomes x, and their third the slices."""

import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from fem_strips.grid.declared import Declared
from fem_strips.grid.source import Layout, Source, checked_spacing
from fem_strips.io.read.image_file import decoding
from fem_strips.runtime.arrays import Array


def open_nifti(path: Path) -> Source:
    import nibabel

    with decoding(path):
        scan = nibabel.load(path, keep_file_open=True)  # Or each band would unzip from the start.
        if scan.get_data_dtype().kind not in "iuf":
            raise ValueError(f"a volume holds real numbers, not {scan.get_data_dtype()}")
        further = scan.shape[3:]  # Many files have a time axis of length 1.

        def window(*box: slice) -> Array:
            with decoding(path):
                return np.asarray(scan.dataobj[*box[::-1], *[0] * len(further)]).T

        volume = Source(
            Layout.of_volume(scan.shape[2::-1] + further * (math.prod(further) > 1)), window
        )
    with suppress(ValueError, KeyError):  # It states no usable spacing.
        volume = replace(volume, spacing=checked_spacing(scan.header.get_zooms()[2::-1]))
        unit = scan.header.get_xyzt_units()[0]
        volume = replace(volume, declared=Declared(unit=None if unit == "unknown" else unit))
    return volume
