"""MRC files, of electron microscopy and crystallography, through mrcfile."""

import struct
from pathlib import Path
from typing import Any

import numpy as np

from fem_strips.grid.source import Source
from fem_strips.grid.units import Lengths
from fem_strips.io.read.image_file import TRUNCATED
from fem_strips.io.read.scans.raw import mapped, on_first_use
from fem_strips.io.read.scans.scan import import_extra, with_lengths, with_transform
from fem_strips.io.read.scans.series import SeriesChoice, open_chosen
from fem_strips.runtime.arrays import Array, Floats

_IMOD, _IMOD_AT = 1146047817, 152  # That program's stamp, which its flags follow.
_SIGNED_BYTES, _STANDARD_ORIGIN = 1, 4


def open_mrc(path: Path, series: SeriesChoice) -> Source:
    mrcfile, utils = import_extra("mrcfile"), import_extra("mrcfile.utils")
    with mrcfile.open(path, permissive=True, header_only=True) as file:
        header, is_compressed = file.header, type(file) is not mrcfile.mrcfile.MrcFile
    dtype = utils.data_dtype_from_header(header)
    shape = tuple(map(int, utils.data_shape_from_header(header)))
    if dtype == np.int8 and (header.dmax > 127 or not _follows_standard(header, _SIGNED_BYTES)):
        dtype = np.dtype(np.uint8)

    def decoded() -> Array:
        with mrcfile.open(path, permissive=True) as file:
            if file.data is None:
                raise ValueError(TRUNCATED)
            return np.asarray(file.data.view(dtype))

    if is_compressed:
        stored = on_first_use(path, path, shape, dtype, decoded)
    else:
        stored = mapped(path, path, shape, dtype, header.nbytes + int(header.nsymbt))
    in_space = range(len(shape))[-3:]
    return open_chosen(stored.volumes(in_space, lambda scan: _described(scan, header)), series)


def _follows_standard(header: Any, flag: int) -> bool:
    """IMOD has conventions of its own, and sets a flag for each that it gives up."""
    stamp, flags = struct.unpack_from(
        f"{header.mode.dtype.byteorder}ii", header.tobytes(), _IMOD_AT
    )
    return stamp != _IMOD or bool(flags & flag)


def _described(scan: Source, header: Any) -> Source:
    axes = [int(header[name]) - 1 for name in ("mapc", "mapr", "maps")]
    axes = axes if sorted(axes) == [0, 1, 2] else [0, 1, 2]
    counts = np.array([header.mx, header.my, header.mz], float)
    cell = np.divide(header.cella.tolist(), counts, np.zeros(3), where=counts > 0)
    steps = np.array([float(f"{step:.7g}") for step in cell])[axes]  # They have single precision.
    scan = with_lengths(scan, "MRC", Lengths.of(steps.tolist(), ["Å"] * 3))
    columns = _cell_edges(np.array(header.cellb.tolist()))[:, axes] * steps
    origin = np.array(header.origin.tolist())
    if not origin.any():
        origin = columns @ [header.nxstart, header.nystart, header.nzstart]
    elif not _follows_standard(header, _STANDARD_ORIGIN):
        origin = -origin
    return with_transform(scan, np.column_stack([columns, origin]))


def _cell_edges(angles: Floats) -> Floats:
    """Their directions as columns: the first along x, and the second in the plane of x and y."""
    a, b, c = np.cos(np.radians(angles)).round(12) if angles.all() else np.zeros(3)
    edges: Floats = np.linalg.cholesky([[1, c, b], [c, 1, a], [b, a, 1]]).T
    return edges
