"""JPEG 2000 at its full depth. Pillow cuts colour to 8 bits, and takes a fourth band for alpha."""

import math
import struct
from pathlib import Path

import numpy as np

from fem_strips.grid.declared import Declared
from fem_strips.io.read.image_file import (
    TRUNCATED,
    ImageFile,
    WholeImageFile,
    picture_shape,
    stretched_palette,
    to_eight_bits,
)
from fem_strips.io.read.pillow import PillowFile
from fem_strips.runtime.arrays import Array

# Markers in the code stream. Its start is always followed by the segment that states its size.
_START_OF_STREAM = b"\xff\x4f\xff\x51"
_START_OF_DATA = b"\xff\x93"
_END_OF_STREAM = b"\xff\xd9"

# The boxes that describe the picture come before the code stream, within so many bytes.
_MAX_HEADER_BYTES = 1 << 22
_PALETTE_BOX = b"pclr"
_CMYK_BOX = b"colr\1\0\0\0\0\0\x0c"
_BAND_ROLES_BOX = b"cdef"
# The roles of straight and of premultiplied alpha in that last box.
_ALPHA_ROLES = (1, 2)


def open_jpeg2000(path: Path) -> ImageFile:
    """Open a JPEG 2000 file or a bare code stream. Palettes and CMYK are left to Pillow."""
    with path.open("rb") as file:
        boxes, start, stream = file.read(_MAX_HEADER_BYTES).partition(_START_OF_STREAM)
    if not start:
        raise ValueError(TRUNCATED)
    if _PALETTE_BOX in boxes or _CMYK_BOX in boxes:
        return PillowFile(path, "JPEG2000")
    return Jpeg2000File(path, boxes, stream)


class Jpeg2000File(WholeImageFile):
    """A picture with any number of bands, from its file's `boxes` and the start of its `stream`."""

    def __init__(self, path: Path, boxes: bytes, stream: bytes) -> None:
        right, bottom, left, top, bands, depth = struct.unpack_from(">4x4I16xHB", stream)
        is_signed, bits_less_one = divmod(depth, 128)
        bits = bits_less_one + 1
        if right <= left or bottom <= top or not bands or bits > 32:
            raise ValueError("its header is corrupt")
        self._white = 2**bits - 1
        sample_bytes = np.min_scalar_type(self._white).itemsize
        dtype = np.dtype(f"i{sample_bytes}" if is_signed else f"u{sample_bytes}")
        super().__init__(path, picture_shape(bottom - top, right - left, bands), dtype)

        has_alpha = bands in (2, 4) and _role_of_last_band(boxes, bands) in _ALPHA_ROLES
        if bands not in (1, 3) and not has_alpha:
            self.channel_axis = -1
        if not is_signed:
            value_range = (0, self._white) if 8 < bits < 16 else None
            self.declared = Declared(value_range, palette=stretched_palette(self._white))
        # OpenJPEG holds each sample in four bytes.
        self.decode_bytes = math.prod(self.shape) * (4 + sample_bytes) + path.stat().st_size

    def _decode(self) -> Array:
        import imagecodecs

        data = self.path.read_bytes()
        _, _, last_part = data.rpartition(_START_OF_DATA)
        if _END_OF_STREAM not in last_part:  # OpenJPEG would decode what is there.
            raise ValueError(TRUNCATED)
        picture: Array = imagecodecs.jpeg2k_decode(data, planar=False)
        if picture.shape != self.shape:
            raise ValueError("its header does not describe its pixels")
        if self._white < 255 and self.dtype.kind == "u":
            return to_eight_bits(picture, self._white)
        return picture


def _role_of_last_band(boxes: bytes, bands: int) -> int:
    """Return the role that the boxes give the last band. It is 0, a colour, if they give none."""
    _, _, roles = boxes.partition(_BAND_ROLES_BOX)
    # After a count, each band has a number, a role and a colour. All take two bytes.
    last_entry = roles[2 + 6 * (bands - 1) :]
    return int.from_bytes(last_entry[2:4])
