"""PGM and PPM files. Pillow cuts 16-bit colour to 8 bits, and netpbmfile refuses some comments."""

import math
import re
from pathlib import Path

import numpy as np

from fem_strips.grid.declared import Declared
from fem_strips.io.read.image_file import (
    TRUNCATED,
    WholeImageFile,
    picture_shape,
    stretched_palette,
    to_eight_bits,
)
from fem_strips.runtime.arrays import Array

_COMMENT = rb"#[^\r\n]*+"
_NUMBER = rb"(?:\s|%b)++(\d+)" % _COMMENT
# The header has the kind, the columns, the rows and the value of white, and ends with one space.
_HEADER = rb"P(\d)" + 3 * _NUMBER + rb"(?:%b)?\s" % _COMMENT
_MAX_HEADER_BYTES = 1 << 16

_TEXT_KINDS = (2, 3)
_COLOUR_KINDS = (3, 6)


class NetpbmFile(WholeImageFile):
    """The first picture in a PGM or PPM file, whose samples are text or binary."""

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            header = re.match(_HEADER, file.read(_MAX_HEADER_BYTES))
        if header is None or not 0 < int(header[4]) <= 65535:
            raise ValueError("its header is truncated or corrupt")
        kind, columns, rows, self._white = map(int, header.groups())
        self._offset = header.end()
        self._is_text = kind in _TEXT_KINDS
        shape = picture_shape(rows, columns, channels=3 if kind in _COLOUR_KINDS else 1)
        super().__init__(path, shape, np.min_scalar_type(self._white))

        picture_bytes = math.prod(shape) * self.dtype.itemsize
        if self._is_text:
            self.decode_bytes = picture_bytes + 2 * path.stat().st_size
            frames = 1
        else:
            self.decode_bytes = picture_bytes
            frames = _count_binary_frames(path, self._offset + picture_bytes)
        value_range = (0, self._white) if 255 < self._white < 65535 else None
        self.declared = Declared(value_range, palette=stretched_palette(self._white), frames=frames)

    def _decode(self) -> Array:
        count = math.prod(self.shape)
        if self._is_text:
            text = re.sub(_COMMENT, b"", self.path.read_bytes()[self._offset :])
            samples = np.fromstring(text.strip(), self.dtype, sep=" ")[:count]
        else:
            stored = self.dtype.newbyteorder(">")
            samples = np.fromfile(self.path, stored, count, offset=self._offset)
        if samples.size < count:
            raise ValueError(TRUNCATED)
        samples = samples.reshape(self.shape)
        return to_eight_bits(samples, self._white) if self._white < 255 else samples


def _count_binary_frames(path: Path, frame_bytes: int) -> int:
    """Count the pictures that follow each other in a file, as if all were as long as the first."""
    file_bytes = path.stat().st_size
    if frame_bytes > file_bytes:
        raise ValueError(TRUNCATED)
    with path.open("rb") as file:
        file.seek(frame_bytes)
        has_more = re.match(rb"\s*" + _HEADER, file.read(_MAX_HEADER_BYTES))
    return max(round(file_bytes / frame_bytes), 2) if has_more else 1
