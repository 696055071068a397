"""A float32 .npy file, in bands. NumPy writes one whole, or by a map that nodes cannot share."""

import math
from collections.abc import Iterable
from io import BytesIO

from mpi4py import MPI

from numpy.lib import format as npy

from fem_strips.io.atomic import PathLike
from fem_strips.io.write.shared_file import SharedFile
from fem_strips.runtime.arrays import Array


def write_npy(
    comm: MPI.Comm, path: PathLike, shape: tuple[int, ...], rows: int, bands: Iterable[Array]
) -> None:
    """Atomic and collective. The `bands` are as for `write_png`, and have `rows` rows in all."""
    header = BytesIO()
    npy.write_array_header_1_0(header, {"descr": "<f4", "fortran_order": False, "shape": shape})
    with SharedFile.created(comm, path, header.getvalue()) as file:
        size = 4 * rows * math.prod(shape[1:])
        file.append((band.astype("<f4").tobytes() for band in bands), size)
