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
_HEADER = rb"P(\d)" + 3 * (rb"(?:\s|%b)++(\d+)" % _COMMENT) + rb"(?:%b)?\s" % _COMMENT


class NetpbmFile(WholeImageFile):
    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            header = re.match(_HEADER, file.read(1 << 16))
        if header is None or not 0 < int(header[4]) < 1 << 16:
            raise ValueError("its header is truncated or corrupt")
        kind, columns, rows, self._white = map(int, header.groups())
        self._offset, self._is_text = header.end(), kind in (2, 3)
        shape = picture_shape(rows, columns, 3 if kind in (3, 6) else 1)
        super().__init__(path, shape, np.min_scalar_type(self._white))
        self.decode_bytes = math.prod(shape) * self.dtype.itemsize
        if self._is_text:
            self.decode_bytes += 2 * path.stat().st_size
        elif self._offset + self.decode_bytes > path.stat().st_size:
            raise ValueError(TRUNCATED)
        frames = 1 if self._is_text else _frames(path, self._offset + self.decode_bytes)
        is_narrow = 255 < self._white < 65535
        value_range = (0, self._white) if is_narrow else None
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


def _frames(path: Path, length: int) -> int:
    """Several may follow one another. They are counted as if all had the `length` of the first."""
    with path.open("rb") as file:
        file.seek(length)
        has_more = re.match(rb"\s*" + _HEADER, file.read(1 << 16))
    return max(round(path.stat().st_size / length), 2) if has_more else 1
