"""NumPy's .npy files, read through a memory map and never unpickled."""

import math
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from fem_strips.io.read.image_file import TRUNCATED, ImageFile, decoding
from fem_strips.runtime.arrays import Array

# Words for the kinds of dtype that cannot be read.
_KIND_NAMES = {"c": "complex", "O": "object", "V": "structured", "S": "string", "U": "string"}


class NpyFile(ImageFile):
    """An array with its axes as they were saved, however many."""

    _map: Array | None = None

    def __init__(self, path: Path) -> None:
        file_bytes = path.stat().st_size
        with path.open("rb") as file:
            if npy.read_magic(file) == (1, 0):
                length_bytes = 2
                read_header = npy.read_array_header_1_0
            else:
                length_bytes = 4
                read_header = npy.read_array_header_2_0
            # NumPy would take memory for as long a header as the file claims.
            header_length = int.from_bytes(file.peek(length_bytes)[:length_bytes], "little")
            if header_length > file_bytes:
                raise ValueError(f"{TRUNCATED} or corrupt")
            shape, _is_fortran_order, dtype = read_header(file)
            offset = file.tell()

        if dtype.kind not in "biuf":
            kind = _KIND_NAMES.get(dtype.kind, dtype.name)
            raise ValueError(f"it holds {kind} values, and an image needs real numbers")
        if offset + math.prod(shape) * dtype.itemsize > file_bytes:
            raise ValueError(TRUNCATED)
        super().__init__(path, shape, dtype)

    @property
    def array(self) -> Array:
        with decoding(self.path):
            return self._mapped()

    def _mapped(self) -> Array:
        """Map the file at the first read, so that an array too large to map can still be opened."""
        if 0 in self.shape:
            return np.empty(self.shape, self.dtype)
        if self._map is None:
            self._map = np.load(self.path, mmap_mode="r")
        return self._map

    def _read_stored(self, *box: slice) -> Array:
        return self._mapped()[box]

    def close(self) -> None:
        self._map = None
