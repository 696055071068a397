"""Writes arrays whose rows are spread over the ranks as the data sets of an HDF5 file.

When the disk fills, HDF5 itself leaves ranks waiting, or corrupts the heap as it closes the file.
So it never sees the disk here. h5py lays the file out in memory, with a gap for each data set, and
the ranks fill the gaps through a `SharedFile`.
"""

import io
from collections.abc import Buffer, Mapping
from typing import Any, NamedTuple

import numpy as np

from fem_strips.io.hdf5_library import import_h5py
from fem_strips.io.write.shared_file import SharedFile
from fem_strips.runtime.arrays import Array
from fem_strips.runtime.mpi.failures import on_root


class DistributedArray(NamedTuple):
    """An array of which each rank has some rows. The ranks' rows follow one another."""

    own_rows: Array
    shape: tuple[int, ...]  # Of the whole.


def write_data_sets(file: SharedFile, arrays: Mapping[str, DistributedArray]) -> None:
    """Make an empty file an HDF5 file with these arrays, whose keys are paths in it. Collective."""
    offsets = on_root(file.comm, lambda: _write_metadata(file, arrays))
    for name, offset in offsets.items():
        file.position = offset
        file.write(np.ascontiguousarray(arrays[name].own_rows).reshape(-1).data)


def _write_metadata(file: SharedFile, arrays: Mapping[str, DistributedArray]) -> dict[str, int]:
    """Write all but the values, and return where those of each array go, unless it is empty."""
    log = _WriteLog()
    offsets = {}
    with import_h5py().File(log, "w") as layout:
        for name, array in arrays.items():
            data_set = layout.create_dataset(
                name, array.shape, array.own_rows.dtype, dcpl=_allocated_but_unfilled()
            )
            if data_set.size > 0:
                offsets[name] = data_set.id.get_offset()

    with file.path.open("r+b") as on_disk:
        on_disk.truncate(log.size)
        for offset, data in log.writes:
            on_disk.seek(offset)
            on_disk.write(data)
    return offsets


def _allocated_but_unfilled() -> Any:
    """Return the properties of a data set that gets its place at once, and is not written to."""
    h5py = import_h5py()
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    return properties


class _WriteLog(io.RawIOBase):
    """A file that only notes what is written where. A `BytesIO` would hold the gaps too."""

    def __init__(self) -> None:
        self.writes: list[tuple[int, bytes]] = []
        self.size = 0
        self._position = 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self.size}
        self._position = origins[whence] + offset
        return self._position

    def write(self, buffer: Buffer) -> int:
        data = bytes(buffer)
        self.writes.append((self._position, data))
        self._position += len(data)
        self.size = max(self.size, self._position)
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        return self.size
