"""PNG files, through libpng: Pillow would cut 16-bit colour to 8 bits."""

import math
import struct
from pathlib import Path

import numpy as np

from fem_strips.grid.declared import Declared
from fem_strips.io.read.image_file import (
    STORED_UPRIGHT,
    TRUNCATED,
    WholeImageFile,
    colour_palette,
    picture_shape,
    stretched_palette,
)
from fem_strips.io.read.pillow import exif_orientation
from fem_strips.runtime.arrays import Array

_SIGNATURE_BYTES = 8
_CHECKSUM_BYTES = 4

# The colour types are grey, RGB, a palette, grey with alpha, and RGB with alpha.
_CHANNELS_OF_COLOUR_TYPE = {0: 1, 2: 3, 3: 3, 4: 2, 6: 4}
_PALETTE_COLOUR_TYPE = 3

# The chunks that hold the header, the palette, transparency, EXIF data and the number of frames.
_DESCRIBING_CHUNKS = (b"IHDR", b"PLTE", b"tRNS", b"eXIf", b"acTL")


class PngFile(WholeImageFile):
    """The first frame of a PNG in 8 or 16 bits, with alpha if it has transparency."""

    def __init__(self, path: Path) -> None:
        chunks = _read_describing_chunks(path)
        columns, rows, bits, colour_type = struct.unpack_from(">IIBB", chunks[b"IHDR"])
        channels = _CHANNELS_OF_COLOUR_TYPE[colour_type]
        if b"tRNS" in chunks and channels in (1, 3):
            channels += 1
        self._stored_shape = picture_shape(rows, columns, channels)
        dtype = np.dtype("u2" if bits == 16 else "u1")
        orientation = exif_orientation(chunks[b"eXIf"]) if b"eXIf" in chunks else STORED_UPRIGHT
        super().__init__(path, self._stored_shape, dtype, orientation)

        if colour_type == _PALETTE_COLOUR_TYPE:
            palette = colour_palette(np.frombuffer(chunks[b"PLTE"], np.uint8).reshape(-1, 3))
        else:
            palette = stretched_palette(white=2**bits - 1)
        animation = chunks.get(b"acTL", b"")
        frames = max(int.from_bytes(animation[:4]), 1)
        self.declared = Declared(palette=palette, frames=frames)
        self.decode_bytes = math.prod(self.shape) * dtype.itemsize + path.stat().st_size

    def _decode(self) -> Array:
        import imagecodecs

        picture: Array = imagecodecs.png_decode(self.path.read_bytes())
        if picture.shape != self._stored_shape:  # libpng drops a faulty tRNS chunk.
            raise ValueError("its transparency chunk is corrupt")
        return picture


def _read_describing_chunks(path: Path) -> dict[bytes, bytes]:
    """Read the chunks that describe the pixels, by their type. Some may follow the pixels."""
    chunks: dict[bytes, bytes] = {}
    file_bytes = path.stat().st_size
    with path.open("rb") as file:
        file.seek(_SIGNATURE_BYTES)
        while len(start := file.read(8)) == 8:
            length, kind = struct.unpack(">I4s", start)
            if kind == b"IEND":
                return chunks
            next_chunk = file.tell() + length + _CHECKSUM_BYTES
            if next_chunk > file_bytes:  # Reading would take memory for all that the chunk claims.
                break
            if kind in _DESCRIBING_CHUNKS:
                chunks[kind] = file.read(length)
            file.seek(next_chunk)
    raise ValueError(TRUNCATED)
