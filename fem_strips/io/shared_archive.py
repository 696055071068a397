"""An archive with one long array, of which each rank writes and reads only its own rows.

It is the .npz file of `archive.py`. The long array is its first member, and is not compressed, so
that the ranks know where their rows go.
"""

import zipfile
import zlib
from collections.abc import Mapping
from io import SEEK_CUR, SEEK_END
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.lib import format as npy

from fem_strips.io.archive import members_of
from fem_strips.io.write.npy import npy_header
from fem_strips.io.write.shared_file import SharedFile
from fem_strips.runtime.arrays import Array
from fem_strips.runtime.mpi.failures import on_root


def write_shared_archive(
    comm: MPI.Comm, path: Path, values: Mapping[str, Any], name: str, rows: Array
) -> None:
    """Write an archive. Collective.

    Args:
        comm: The communicator.
        path: The file.
        values: What the archive holds beside the long array. Only the first rank's count.
        name: The name of the long array.
        rows: This rank's part of it, with one axis. The ranks' parts follow one another.
    """
    row_count = comm.allreduce(len(rows))
    data = rows.tobytes()
    if comm.rank == 0:
        data = npy_header((row_count,), rows.dtype) + data

    member = zipfile.ZipInfo(f"{name}.npy")
    member.header_offset = 0
    member.file_size = comm.allreduce(len(data))
    member.compress_size = member.file_size
    member.CRC = _crc_of_all(comm, data)

    with SharedFile.created(comm, path, member.FileHeader(zip64=True)) as file:
        file.write(data)
        on_root(comm, lambda: _complete_archive(file.path, member, values))


def _complete_archive(path: Path, first_member: zipfile.ZipInfo, values: Mapping[str, Any]) -> None:
    """Append the `values` and the zip file's directory to a file that holds the first member."""
    with path.open("r+b") as file:
        file.seek(0, SEEK_END)
        with zipfile.ZipFile(file, "w") as archive:
            archive.filelist.append(first_member)
            for name, array in members_of(values).items():
                with archive.open(f"{name}.npy", "w") as member:
                    npy.write_array(member, array, allow_pickle=False)


def _crc_of_all(comm: MPI.Comm, data: bytes) -> int:
    """Return the CRC-32 of all ranks' data. Each rank continues that of the ranks before it."""
    chain = comm.Dup()  # These messages must not be mixed up with the caller's.
    last_rank = comm.size - 1
    crc = chain.recv(source=comm.rank - 1) if comm.rank > 0 else 0
    crc = zlib.crc32(data, crc)
    if comm.rank < last_rank:
        chain.send(crc, dest=comm.rank + 1)
    chain.Free()
    return int(comm.bcast(crc, root=last_rank))


def read_rows(path: Path, name: str, rows: slice) -> Array:
    """Read some rows of a member that has one axis. It may be compressed. Not collective."""
    with zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as member:
        npy.read_magic(member)
        _, _, dtype = npy.read_array_header_1_0(member)
        member.seek(rows.start * dtype.itemsize, SEEK_CUR)
        data = member.read((rows.stop - rows.start) * dtype.itemsize)
    return np.frombuffer(data, dtype).copy()
