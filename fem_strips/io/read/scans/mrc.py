"""MRC files, of electron microscopy and crystallography, through mrcfile."""

import struct
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fem_strips.grid.source import Source
from fem_strips.grid.units import Lengths
from fem_strips.io.read.image_file import TRUNCATED
from fem_strips.io.read.scans.axes import last_in_space
from fem_strips.io.read.scans.parts import compressed_values, mapped_values
from fem_strips.io.read.scans.scan import (
    import_extra,
    with_assumption,
    with_lengths,
    with_transform,
)
from fem_strips.io.read.scans.series import SeriesChoice
from fem_strips.io.read.scans.stored_array import StoredArray, Values, open_among
from fem_strips.runtime.arrays import Array, Floats

# The space group of a stack of separate images.
_IMAGE_STACK = 0
# The program IMOD has conventions of its own. It puts its stamp at this byte of the header, and
# after that a flag for each convention that it has given up for the standard's.
_IMOD_STAMP = 1146047817
_IMOD_STAMP_OFFSET = 152
_SIGNED_BYTES_FLAG = 1
_STANDARD_ORIGIN_FLAG = 4


def open_mrc(path: Path, series: SeriesChoice) -> Source:
    """Open an MRC file, which may be compressed. In a stack of volumes, each is a series."""
    mrcfile = import_extra("mrcfile")
    with mrcfile.open(path, permissive=True, header_only=True) as file:
        header = file.header
        is_compressed = type(file) is not mrcfile.mrcfile.MrcFile
    values = _values(path, header, is_compressed)
    kinds = last_in_space(len(values.shape))
    return open_among([StoredArray(path, values, kinds, partial(_described, header))], series)


def _values(path: Path, header: Any, is_compressed: bool) -> Values:
    mrcfile = import_extra("mrcfile")
    shape = tuple(map(int, mrcfile.utils.data_shape_from_header(header)))
    dtype = mrcfile.utils.data_dtype_from_header(header)
    are_bytes_signed = header.dmax <= 127 and _follows_standard(header, _SIGNED_BYTES_FLAG)
    if dtype == np.int8 and not are_bytes_signed:
        dtype = np.dtype(np.uint8)
    if not is_compressed:
        return mapped_values(path, shape, dtype, offset=header.nbytes + int(header.nsymbt))

    def decode() -> Array:
        with mrcfile.open(path, permissive=True) as file:
            if file.data is None:
                raise ValueError(TRUNCATED)
            return np.asarray(file.data.view(dtype))

    return compressed_values(path, shape, dtype, decode)


def _follows_standard(header: Any, flag: int) -> bool:
    """Tell whether a file follows the standard in the matter that one of IMOD's flags is for."""
    two_integers = f"{header.mode.dtype.byteorder}ii"
    stamp, flags = struct.unpack_from(two_integers, header.tobytes(), _IMOD_STAMP_OFFSET)
    return stamp != _IMOD_STAMP or bool(flags & flag)


def _described(header: Any, scan: Source, axes: list[int]) -> Source:
    """Add the lengths and the place that the header states."""
    # Such a file is not refused, since older programs leave the space group of a volume at 0 too.
    if header.ispg == _IMAGE_STACK and header.nz > 1:
        scan = with_assumption(
            scan,
            "its header calls it a stack of separate images, such as a tilt series or a film, "
            "and they are taken for slices",
        )

    cell_axes = _cell_axes(header)
    steps = _steps_in_cell(header)[cell_axes]
    scan = with_lengths(scan, "MRC", Lengths.of(steps.tolist(), ["Å"] * 3))

    voxel_edges = _cell_directions(header)[:, cell_axes] * steps
    origin = np.array(header.origin.tolist())
    if not origin.any():
        origin = voxel_edges @ [header.nxstart, header.nystart, header.nzstart]
    elif not _follows_standard(header, _STANDARD_ORIGIN_FLAG):
        origin = -origin
    return with_transform(scan, np.column_stack([voxel_edges, origin]))


def _cell_axes(header: Any) -> list[int]:
    """Return the axes of the crystal's cell along which the columns, rows and slices count."""
    axes = [int(header[name]) - 1 for name in ("mapc", "mapr", "maps")]
    return axes if sorted(axes) == [0, 1, 2] else [0, 1, 2]  # Many programs leave them at 0.


def _steps_in_cell(header: Any) -> Floats:
    """Return the step along each axis of the cell in ångströms, or 0 where none is stated."""
    counts = np.array([header.mx, header.my, header.mz], float)
    steps = np.divide(header.cella.tolist(), counts, out=np.zeros(3), where=counts > 0)
    return np.array([float(f"{step:.7g}") for step in steps])  # They have single precision.


def _cell_directions(header: Any) -> Floats:
    """Return the cell's axes as unit columns: the first along x, the second in the x-y plane."""
    angles = np.radians(header.cellb.tolist())
    if not angles.all():
        return np.eye(3)
    cos_yz, cos_xz, cos_xy = np.cos(angles).round(12)
    products = [[1, cos_xy, cos_xz], [cos_xy, 1, cos_yz], [cos_xz, cos_yz, 1]]
    directions: Floats = np.linalg.cholesky(products).T
    return directions
