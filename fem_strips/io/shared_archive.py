"""An `archive` with one long array, of which each rank writes and reads only its own rows."""

import zipfile
import zlib
from collections.abc import Mapping
from io import SEEK_END, BytesIO
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.lib import format as npy

from fem_strips.io.archive import members_of
from fem_strips.io.write.shared_file import SharedFile
from fem_strips.runtime.arrays import Array
from fem_strips.runtime.mpi.failures import on_root


def write_shared_archive(
    comm: MPI.Comm, path: Path, values: Mapping[str, Any], name: str, rows: Array
) -> None:
    """The `values`, and under `name` all ranks' one-dimensional `rows`, end to end. Collective."""
    count, header = comm.allreduce(len(rows)), BytesIO()
    npy.write_array_header_1_0(header, npy.header_data_from_array_1_0(rows) | {"shape": (count,)})
    data = header.getvalue() * (comm.rank == 0) + rows.tobytes()

    # This member is stored as it is, at the start of the file. zipfile then adds the rest.
    member = zipfile.ZipInfo(f"{name}.npy")
    member.file_size = member.compress_size = comm.allreduce(len(data))
    member.CRC, member.header_offset = _joint_crc(comm, data), 0

    def finish(path: Path) -> None:
        with path.open("r+b") as file:
            file.seek(0, SEEK_END)
            with zipfile.ZipFile(file, "w") as archive:
                archive.filelist.append(member)
                for key, value in members_of(values).items():
                    with archive.open(f"{key}.npy", "w") as stored:
                        npy.write_array(stored, value, allow_pickle=False)

    with SharedFile.created(comm, path, member.FileHeader(zip64=True)) as shared:
        shared.append([data], len(data))
        on_root(comm, lambda: finish(shared.path))


def _joint_crc(comm: MPI.Comm, data: bytes) -> int:
    """Each rank continues the checksum of those before it."""
    chain = comm.Dup()
    crc = zlib.crc32(data, chain.recv(source=comm.rank - 1) if comm.rank else 0)
    if comm.rank < comm.size - 1:
        chain.send(crc, dest=comm.rank + 1)
    chain.Free()
    return int(comm.bcast(crc, root=comm.size - 1))


def read_rows(path: Path, name: str, rows: slice) -> Array:
    """Some rows of a one-dimensional member, which may also be compressed."""
    with zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as file:
        npy.read_magic(file)
        _, _, dtype = npy.read_array_header_1_0(file)
        file.seek(file.tell() + rows.start * dtype.itemsize)
        return np.frombuffer(file.read((rows.stop - rows.start) * dtype.itemsize), dtype).copy()
