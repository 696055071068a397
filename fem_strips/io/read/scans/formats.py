"""The choice of the reader for a scan, and the opening of a scan of one slice as an image."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from fem_strips.grid.source import Source
from fem_strips.io.read.image_file import ImageFile
from fem_strips.io.read.scans.dicom import open_dicom
from fem_strips.io.read.scans.hdf5 import open_hdf5
from fem_strips.io.read.scans.metaimage import open_metaimage
from fem_strips.io.read.scans.mrc import open_mrc
from fem_strips.io.read.scans.nifti import open_nifti
from fem_strips.io.read.scans.nrrd import open_nrrd
from fem_strips.io.read.scans.series import SeriesChoice
from fem_strips.io.read.scans.zarr import METADATA_FILES, open_zarr
from fem_strips.runtime.arrays import Array

READERS: dict[str, Callable[[Path, SeriesChoice], Source]] = {
    "DICOM": open_dicom,
    "NIfTI": open_nifti,
    "NRRD": open_nrrd,
    "MetaImage": open_metaimage,
    "MRC": open_mrc,
    "HDF5": open_hdf5,
    "Zarr": open_zarr,
}
# Regular expressions for the first bytes of a file, of which so many are read.
_SIGNATURE_BYTES = 212
_SIGNATURES = {
    "DICOM": rb".{128}DICM|[\x02\x08]\0[\0\x01\x05\x08]\0(UL|OB|CS|.\0\0\0)",  # Or no preamble.
    "NRRD": rb"NRRD000",
    "MRC": rb".{208}MAP[ \0]",
    "HDF5": rb"\x89HDF\r\n",
}
# Regular expressions for the ending of its name, which counts if no signature fits.
_ENDINGS = {
    "NIfTI": r"(nii|hdr)(\.gz)?",
    "MetaImage": r"mh[ad]",
    "MRC": r"(mrcs?|map|rec)(\.gz|\.bz2)?",
    "HDF5": r"h5|hdf5|nxs",
    "DICOM": r"dcm",
}


def scan_format(path: Path) -> str | None:
    """Return the key in `READERS` for a file or a folder, or None if it is no such scan."""
    if path.is_dir():
        return "Zarr" if any((path / name).is_file() for name in METADATA_FILES) else None
    if path.is_fifo():  # Opening it would wait for a writer.
        return None
    with path.open("rb") as file:
        start = file.read(_SIGNATURE_BYTES)
    for file_format, signature in _SIGNATURES.items():
        if re.match(signature, start, re.DOTALL):
            return file_format
    for file_format, ending in _ENDINGS.items():
        if re.search(rf"\.({ending})$", path.name, re.IGNORECASE):
            return file_format
    return None


class SliceFile(ImageFile):
    """A scan that has one slice, such as a radiograph or a micrograph in MRC, as an image."""

    def __init__(self, path: Path, file_format: str) -> None:
        scan = READERS[file_format](path, None)
        slices, rows, columns = scan.layout.size
        if slices != 1:
            raise ValueError(f"it is a volume of {slices} slices, for detect_volume or --volume")
        super().__init__(path, (rows, columns), np.dtype(float))
        pixel_size = None
        if scan.spacing:
            _, height, width = scan.spacing
            pixel_size = width, height
        self.declared = replace(scan.declared, pixel_size=pixel_size, transform=None, axes=None)
        self.decode_bytes = scan.decode_bytes
        self._scan = scan

    def _read_stored(self, rows: slice, columns: slice, /) -> Array:
        return np.asarray(self._scan.window(slice(0, 1), rows, columns)[0])
