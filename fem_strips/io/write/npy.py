"""Writes a .npy file in bands. NumPy writes one whole, or through a map that nodes cannot share."""

import math
from collections.abc import Iterable
from io import BytesIO

from mpi4py import MPI

import numpy as np

from fem_strips.io.atomic import PathLike
from fem_strips.io.write.shared_file import SharedFile
from fem_strips.runtime.arrays import Array

_FLOAT32 = np.dtype("<f4")


def write_npy(
    comm: MPI.Comm,
    path: PathLike,
    shape: tuple[int, ...],
    own_row_count: int,
    bands: Iterable[Array],
) -> None:
    """Write an array as float32. Collective.

    Args:
        comm: The communicator.
        path: The file.
        shape: The shape of the whole array.
        own_row_count: The number of this rank's rows. The ranks' rows follow one another.
        bands: Those rows, in as many bands on each rank. Making one may communicate.
    """
    own_size = own_row_count * math.prod(shape[1:]) * _FLOAT32.itemsize
    parts = (band.astype(_FLOAT32).tobytes() for band in bands)
    with SharedFile.created(comm, path, npy_header(shape, _FLOAT32)) as file:
        file.write_parts(parts, own_size)


def npy_header(shape: tuple[int, ...], dtype: np.dtype[np.generic]) -> bytes:
    """Return what a .npy file has before the values of an array in C's order."""
    header = BytesIO()
    description = np.lib.format.dtype_to_descr(dtype)
    np.lib.format.write_array_header_1_0(
        header, {"descr": description, "fortran_order": False, "shape": shape}
    )
    return header.getvalue()
