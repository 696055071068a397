"""JPEG 2000 at its full depth. Pillow cuts colour to 8 bits, and takes a fourth band for alpha."""

import math
import struct
from dataclasses import replace
from pathlib import Path

import numpy as np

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

_START, _END = b"\xff\x4f\xff\x51", b"\xff\xd9"
_CMYK = b"colr\1\0\0\0\0\0\x0c"
_OPACITIES = 1, 2


def open_jpeg2000(path: Path) -> ImageFile:
    with path.open("rb") as file:
        boxes, found, size = file.read(1 << 22).partition(_START)
    if not found:
        raise ValueError(TRUNCATED)
    needs_converting = b"pclr" in boxes or _CMYK in boxes
    return PillowFile(path, "JPEG2000") if needs_converting else Jpeg2000File(path, boxes, size)


class Jpeg2000File(WholeImageFile):
    """`boxes` are the bytes before the code stream, and `size` starts with its first segment."""

    def __init__(self, path: Path, boxes: bytes, size: bytes) -> None:
        right, bottom, left, top, bands, depth = struct.unpack_from(">4x4I16xHB", size)
        self._bits, is_signed = (depth & 127) + 1, depth > 127
        if right <= left or bottom <= top or not bands or self._bits > 32:
            raise ValueError("its header is corrupt")
        dtype = np.dtype(f"{'ui'[is_signed]}{1 << ((self._bits - 1) // 8).bit_length()}")
        super().__init__(path, picture_shape(bottom - top, right - left, bands), dtype)
        roles = np.frombuffer(boxes.partition(b"cdef")[2][2:].ljust(6 * bands), ">u2", 3 * bands)[
            1::3
        ]
        if bands not in (1, 3) and not (bands <= 4 and roles[-1] in _OPACITIES):
            self.channel_axis = -1
        if 8 < self._bits < 16 and not is_signed:
            self.declared = replace(self.declared, value_range=(0, 2**self._bits - 1))
        if not is_signed:
            self.declared = replace(self.declared, palette=stretched_palette(2**self._bits - 1))
        self.decode_bytes = math.prod(self.shape) * (4 + dtype.itemsize) + path.stat().st_size

    def _decode(self) -> Array:
        import imagecodecs

        data = self.path.read_bytes()
        if _END not in data.rpartition(b"\xff\x93")[2]:  # OpenJPEG would decode what is there.
            raise ValueError(TRUNCATED)
        picture: Array = imagecodecs.jpeg2k_decode(data, planar=False)
        if picture.shape != self.shape:
            raise ValueError("its header does not describe its pixels")
        is_shallow = self._bits < 8 and self.dtype.kind == "u"
        return to_eight_bits(picture, 2**self._bits - 1) if is_shallow else picture
