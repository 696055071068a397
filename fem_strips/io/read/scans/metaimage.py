"""ITK's MetaImage: lines of `name = value`, with the values after them (.mha) or beside (.mhd).

ITK's own reader is not used, since it reports a missing or a short part only on the terminal, and
cannot read a box alone.
"""

import math
import zlib
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fem_strips.grid.source import Source
from fem_strips.grid.units import Lengths
from fem_strips.io.read.scans.axes import AxisKind, last_in_space
from fem_strips.io.read.scans.parts import (
    compressed_values,
    mapped_values,
    require_length,
    require_one_part,
)
from fem_strips.io.read.scans.scan import with_lengths, with_transform
from fem_strips.io.read.scans.series import SeriesChoice
from fem_strips.io.read.scans.stored_array import StoredArray, Values, open_among
from fem_strips.runtime.arrays import Array, Floats

_DTYPES = {
    "MET_CHAR": "i1",
    "MET_UCHAR": "u1",
    "MET_SHORT": "i2",
    "MET_USHORT": "u2",
    "MET_INT": "i4",
    "MET_UINT": "u4",
    "MET_LONG": "i4",
    "MET_ULONG": "u4",
    "MET_LONG_LONG": "i8",
    "MET_ULONG_LONG": "u8",
    "MET_FLOAT": "f4",
    "MET_DOUBLE": "f8",
}
# The field that ends the header, and names the file that has the values.
_DATA_FILE = "ElementDataFile"
_MAX_LINE_BYTES = 1 << 16
# This makes zlib accept gzip's header as well as its own.
_ZLIB_OR_GZIP = 32 + zlib.MAX_WBITS


class _Header(dict[str, str]):
    """The fields of a header. Some have several names, of which the first that is there counts."""

    def __missing__(self, name: str) -> str:
        raise ValueError(f"its header has no {name}")

    def numbers(self, count: int, *names: str) -> Floats | None:
        """Parse the first `count` numbers of a field, or return None if it is not there."""
        name = next((name for name in names if name in self), None)
        if name is None:
            return None
        try:
            return np.array(self[name].split()[:count], float).reshape(count)
        except ValueError:
            raise ValueError(f"its {name} must be {count} numbers, but is {self[name]!r}") from None

    def is_true(self, *names: str) -> bool:
        """Tell whether a field is there, and says yes."""
        word = next((self[name] for name in names if name in self), "")
        return word.lower().startswith(("t", "1"))


def open_metaimage(path: Path, series: SeriesChoice) -> Source:
    """Open a volume of a MetaImage. Its channels, and any axes after the third, are series."""
    header = _Header()
    with path.open("rb") as file:
        while _DATA_FILE not in header and (line := file.readline(_MAX_LINE_BYTES)):
            name, _, value = line.decode("utf-8-sig", "surrogateescape").partition("=")
            header[name.strip()] = value.strip()
        header_end = file.tell()

    values = _values(path, header, header_end)
    kinds = (*last_in_space(int(header["NDims"])), AxisKind.OTHER)
    return open_among([StoredArray(path, values, kinds, partial(_described, header))], series)


def _values(path: Path, header: _Header, header_end: int) -> Values:
    shape = _shape(header)
    dtype = _dtype(header)
    require_one_part(header[_DATA_FILE])
    part = path if header[_DATA_FILE].upper() == "LOCAL" else path.parent / header[_DATA_FILE]
    offset = int(header.get("HeaderSize", 0))
    if offset == 0 and part == path:
        offset = header_end
    if not header.is_true("CompressedData"):
        return mapped_values(part, shape, dtype, offset)

    def decode() -> Array:
        needed = math.prod(shape) * dtype.itemsize
        data = zlib.decompressobj(_ZLIB_OR_GZIP).decompress(part.read_bytes()[offset:], needed)
        require_length(part, len(data), needed)
        return np.frombuffer(data, dtype).reshape(shape)

    return compressed_values(part, shape, dtype, decode)


def _shape(header: _Header) -> tuple[int, ...]:
    """Return the lengths of the axes from the slowest on, and then the number of channels."""
    count = int(header["NDims"])
    lengths = header["DimSize"].split()
    if len(lengths) != count or not all(length.isdigit() for length in lengths):
        raise ValueError(f"its DimSize must be {count} whole numbers, but is {header['DimSize']!r}")
    return *map(int, reversed(lengths)), int(header.get("ElementNumberOfChannels", 1))


def _dtype(header: _Header) -> np.dtype[Any]:
    element_type = header["ElementType"]
    if element_type not in _DTYPES:
        raise ValueError(f"its values are of the type {element_type}, which is not known")
    if "BinaryData" in header and not header.is_true("BinaryData"):
        raise ValueError("its values are text, which is not supported")
    byte_order = ">" if header.is_true("BinaryDataByteOrderMSB", "ElementByteOrderMSB") else "<"
    return np.dtype(byte_order + _DTYPES[element_type])


def _described(header: _Header, scan: Source, axes: list[int]) -> Source:
    """Add the lengths and the place that the header states. It has no unit for them."""
    count = int(header["NDims"])
    all_steps = header.numbers(count, "ElementSpacing", "ElementSize")
    if all_steps is None:
        return scan
    steps = all_steps[:3]
    scan = with_lengths(scan, "MetaImage", Lengths.of(steps.tolist(), [None] * len(steps)))
    if count < 3:
        return scan

    transform = np.eye(3, 4)
    directions = header.numbers(count**2, "TransformMatrix", "Rotation", "Orientation")
    if directions is not None:
        transform[:, :3] = directions.reshape(count, count)[:3, :3].T
    transform[:, :3] *= steps
    origin = header.numbers(count, "Origin", "Offset", "Position", "ImagePosition")
    if origin is not None:
        transform[:, 3] = origin[:3]
    return with_transform(scan, transform, "LPS")
