"""NumPy's .npy files, read through a memory map and never unpickled."""

import math
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from fem_strips.io.read.image_file import TRUNCATED, ImageFile, decoding
from fem_strips.runtime.arrays import Array

_REFUSED = {"c": "complex", "O": "object", "V": "structured", "S": "string", "U": "string"}


class NpyFile(ImageFile):
    """An array with its axes as they were saved, however many."""

    _map: Array | None = None

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            is_first = npy.read_magic(file) == (1, 0)
            # NumPy would take memory for as long a header as the file claims.
            if int.from_bytes(file.peek(4)[: 2 if is_first else 4], "little") > path.stat().st_size:
                raise ValueError(f"{TRUNCATED} or corrupt")
            read_header = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
            shape, _, dtype = read_header(file)
            offset = file.tell()
        if dtype.kind not in "biuf":
            kind = _REFUSED.get(dtype.kind, dtype.name)
            raise ValueError(f"it holds {kind} values, and an image needs real numbers")
        if offset + math.prod(shape) * dtype.itemsize > path.stat().st_size:
            raise ValueError(TRUNCATED)
        super().__init__(path, shape, dtype)

    @property
    def array(self) -> Array:
        with decoding(self.path):
            return self._mapped()

    def _mapped(self) -> Array:
        # Not at opening: the header of an array that exceeds the address space is still of use.
        if 0 in self.shape:
            return np.empty(self.shape, self.dtype)
        if self._map is None:
            self._map = np.load(self.path, mmap_mode="r")
        return self._map

    def _read_stored(self, *box: slice) -> Array:
        return self._mapped()[box]

    def close(self) -> None:
        self._map = None
