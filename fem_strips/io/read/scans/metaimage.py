"""ITK's MetaImage: lines of `name = value`, with the values after them (.mha) or beside (.mhd).

ITK's own reader reports a missing or a short part only on the terminal, and cannot map it.
"""

import math
import re
import zlib
from pathlib import Path

import numpy as np

from fem_strips.grid.source import Source
from fem_strips.grid.units import Lengths
from fem_strips.io.read.scans.raw import mapped, on_first_use, require_length, require_one_part
from fem_strips.io.read.scans.scan import with_lengths, with_transform
from fem_strips.io.read.scans.series import SeriesChoice, StoredArray, open_chosen
from fem_strips.runtime.arrays import Array, Floats

_INTEGERS = {"CHAR": 1, "SHORT": 2, "INT": 4, "LONG": 4, "LONG_LONG": 8}
_TYPES = {"MET_FLOAT": "f4", "MET_DOUBLE": "f8"}
_TYPES |= {f"MET_{name}": f"i{size}" for name, size in _INTEGERS.items()}
_TYPES |= {f"MET_U{name}": f"u{size}" for name, size in _INTEGERS.items()}
_LAST = "ElementDataFile"


class _Header(dict[str, str]):
    def __missing__(self, name: str) -> str:
        raise ValueError(f"its header has no {name}")

    def numbers(self, count: int, *names: str) -> Floats | None:
        """Under the first of these names that it has."""
        for name in filter(self.__contains__, names):
            words = self[name].split()
            if len(words) < count or not all(re.fullmatch(r"[-+.\deE]+", x) for x in words):
                raise ValueError(f"its {name} must be {count} numbers, but is {self[name]!r}")
            return np.array(words[:count], float)
        return None

    def says(self, *names: str) -> bool:
        """Likewise."""
        word = next((self[name] for name in names if name in self), "")
        return word.lower().startswith(("t", "1"))


def open_metaimage(path: Path, series: SeriesChoice) -> Source:
    header = _Header()
    with path.open("rb") as file:
        while _LAST not in header and (line := file.readline(1 << 16)):
            name, _, value = line.decode("utf-8-sig", "surrogateescape").partition("=")
            header[name.strip()] = value.strip()
        start = file.tell()
    count = int(header["NDims"])
    stored, in_space = _stored(path, header, start, count), range(count)[-3:]
    return open_chosen(
        stored.volumes(in_space, lambda scan: _described(scan, header, count)), series
    )


def _stored(path: Path, header: _Header, start: int, count: int) -> StoredArray:
    beside, lengths = header[_LAST], header["DimSize"].split()
    if len(lengths) != count or not all(length.isdigit() for length in lengths):
        raise ValueError(f"its DimSize must be {count} whole numbers, but is {header['DimSize']!r}")
    require_one_part(beside)
    if header["ElementType"] not in _TYPES:
        raise ValueError(f"its values are of the type {header['ElementType']}, which is not known")
    if "BinaryData" in header and not header.says("BinaryData"):
        raise ValueError("its values are text, which is not supported")
    order = ">" if header.says("BinaryDataByteOrderMSB", "ElementByteOrderMSB") else "<"
    dtype = np.dtype(order + _TYPES[header["ElementType"]])
    shape = *map(int, reversed(lengths)), int(header.get("ElementNumberOfChannels", 1))
    part = path if beside.upper() == "LOCAL" else path.parent / beside
    offset = int(header.get("HeaderSize", 0)) or start * (part == path)

    def inflated() -> Array:
        needed, either_header = math.prod(shape) * dtype.itemsize, 32 + zlib.MAX_WBITS
        data = zlib.decompressobj(either_header).decompress(part.read_bytes()[offset:], needed)
        require_length(part, len(data), needed)
        return np.frombuffer(data, dtype).reshape(shape)

    if header.says("CompressedData"):
        return on_first_use(path, part, shape, dtype, inflated)
    return mapped(path, part, shape, dtype, offset)


def _described(scan: Source, header: _Header, count: int) -> Source:
    steps = header.numbers(count, "ElementSpacing", "ElementSize")
    if steps is None:
        return scan
    scan = with_lengths(scan, "MetaImage", Lengths.of(steps[:3].tolist(), [None] * min(count, 3)))
    if count < 3:
        return scan
    origin = header.numbers(count, "Origin", "Offset", "Position", "ImagePosition")
    turn = header.numbers(count**2, "TransformMatrix", "Rotation", "Orientation")
    directions = np.eye(3) if turn is None else turn.reshape(count, count)[:3, :3].T
    columns = directions * steps[:3], np.zeros(3) if origin is None else origin[:3]
    return with_transform(scan, np.column_stack(columns), "LPS")
