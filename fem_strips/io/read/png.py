"""PNG files, through libpng: Pillow would cut 16-bit colour to 8 bits."""

import math
import os
import struct
from pathlib import Path

import numpy as np

from fem_strips.grid.declared import Declared
from fem_strips.io.read.image_file import (
    TRUNCATED,
    WholeImageFile,
    colour_palette,
    picture_shape,
    stretched_palette,
)
from fem_strips.io.read.pillow import exif_orientation
from fem_strips.runtime.arrays import Array

_CHANNELS_OF_COLOUR_TYPE = {0: 1, 2: 3, 3: 3, 4: 2, 6: 4}
_PALETTE = 3  # One of those colour types.


class PngFile(WholeImageFile):
    def __init__(self, path: Path) -> None:
        chunks = _describing_chunks(path)
        columns, rows, bits, colour_type = struct.unpack_from(">IIBB", chunks[b"IHDR"])
        channels = _CHANNELS_OF_COLOUR_TYPE[colour_type]
        if b"tRNS" in chunks and channels in (1, 3):
            channels += 1
        self._stored_shape = picture_shape(rows, columns, channels)
        dtype = np.dtype("u2" if bits == 16 else "u1")
        orientation = exif_orientation(chunks[b"eXIf"]) if b"eXIf" in chunks else 1
        super().__init__(path, self._stored_shape, dtype, orientation)
        frames = max(int.from_bytes(chunks.get(b"acTL", b"")[:4]), 1)
        palette = stretched_palette(white=2**bits - 1)
        if colour_type == _PALETTE:
            palette = colour_palette(np.frombuffer(chunks[b"PLTE"], np.uint8).reshape(-1, 3))
        self.declared = Declared(palette=palette, frames=frames)
        self.decode_bytes = math.prod(self.shape) * dtype.itemsize + path.stat().st_size

    def _decode(self) -> Array:
        import imagecodecs

        picture: Array = imagecodecs.png_decode(self.path.read_bytes())
        if picture.shape != self._stored_shape:  # libpng drops a faulty tRNS chunk.
            raise ValueError("its transparency chunk is corrupt")
        return picture


def _describing_chunks(path: Path) -> dict[bytes, bytes]:
    """Skip from chunk to chunk up to the last: EXIF data may follow the pixels."""
    chunks: dict[bytes, bytes] = {}
    with path.open("rb") as file:
        file.seek(8)
        while len(start := file.read(8)) == 8:
            length, kind = struct.unpack(">I4s", start)
            if kind == b"IEND":
                return chunks
            if kind in (b"IHDR", b"PLTE", b"tRNS", b"eXIf", b"acTL"):
                chunks[kind], length = file.read(length), 0
            file.seek(length + 4, os.SEEK_CUR)
    raise ValueError(TRUNCATED)
