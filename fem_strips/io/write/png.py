"""Writes a PNG that no rank holds whole: each compresses its own rows, and writes them itself.

Pillow and libpng's wrappers take only a whole picture, and compress it in one process. A PNG's
pixels are one zlib stream, which may be cut into any number of IDAT chunks. Here the stream's
header, each band of rows, and its end with the checksum are a chunk each.
"""

import math
import struct
import zlib
from collections.abc import Iterable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fem_strips.io.atomic import PathLike
from fem_strips.io.write.shared_file import SharedFile
from fem_strips.runtime.arrays import Array
from fem_strips.runtime.mpi.failures import iterated_together

# These are fixed by the specifications of PNG, zlib and deflate.
_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_GREY_COLOUR_TYPE = 0
_RGB_COLOUR_TYPE = 2
_SUB_FILTER = 1
_ZLIB_HEADER = b"\x78\x01"
_LAST_DEFLATE_BLOCK = b"\x03\x00"
_ADLER_MODULUS = 65521


class _Checksum(NamedTuple):
    """The Adler-32 checksum of some bytes, and their number."""

    value: int = zlib.adler32(b"")
    length: int = 0

    def continued(self, data: bytes) -> "_Checksum":
        return _Checksum(zlib.adler32(data, self.value), self.length + len(data))


def write_png(
    comm: MPI.Comm, path: PathLike, shape: tuple[int, ...], bands: Iterable[Array]
) -> None:
    """Write a picture of 8 bits. Collective.

    Args:
        comm: The communicator.
        path: The file.
        shape: The (rows, columns) of a grey picture, or the (rows, columns, 3) of one in colour.
        bands: This rank's rows as uint8, in as many bands on each rank. Making one may communicate.
            The ranks' rows follow one another.
    """
    if len(shape) < 2 or shape[2:] not in ((), (3,)) or 0 in shape:
        raise ValueError(f"a PNG cannot have the shape {shape}")

    chunks = bytearray()
    checksum = _Checksum()
    for scanlines in iterated_together(comm, (_scanlines(band, shape) for band in bands)):
        chunks += _chunk(b"IDAT", _deflated(scanlines))
        checksum = checksum.continued(scanlines)

    whole = _combined(comm.allgather(checksum))
    scanline_length = 1 + math.prod(shape[1:])
    row_count = whole.length // scanline_length
    if row_count != shape[0]:
        raise ValueError(f"the bands hold {row_count} rows, and the picture has {shape[0]}")

    end_of_stream = _LAST_DEFLATE_BLOCK + whole.value.to_bytes(4)
    with SharedFile.created(comm, path, _header(shape)) as file:
        file.write(chunks)
        file.write_once(_chunk(b"IDAT", end_of_stream) + _chunk(b"IEND", b""))


def _header(shape: tuple[int, ...]) -> bytes:
    """Return all that comes before the first compressed row."""
    rows, columns = shape[:2]
    colour_type = _RGB_COLOUR_TYPE if len(shape) == 3 else _GREY_COLOUR_TYPE
    bit_depth = 8
    description = struct.pack(">IIBB3x", columns, rows, bit_depth, colour_type)
    return _SIGNATURE + _chunk(b"IHDR", description) + _chunk(b"IDAT", _ZLIB_HEADER)


def _scanlines(band: Array, shape: tuple[int, ...]) -> bytes:
    """Filter the rows of a band, and put the filter's number before each."""
    if band.dtype != np.uint8 or band.shape[1:] != shape[1:]:
        raise ValueError(f"{band.dtype} {band.shape} is no band of a uint8 picture of {shape}")
    # Each pixel less its left neighbour: this filter needs no row of another band.
    filtered = band.copy()
    filtered[:, 1:] -= band[:, :-1]
    rows = filtered.reshape(len(band), math.prod(shape[1:]))
    return np.insert(rows, 0, _SUB_FILTER, axis=1).tobytes()


def _deflated(data: bytes) -> bytes:
    """Compress data to blocks that end on a whole byte, so that other blocks can follow."""
    compressor = zlib.compressobj(zlib.Z_BEST_SPEED, wbits=-zlib.MAX_WBITS)
    return compressor.compress(data) + compressor.flush(zlib.Z_SYNC_FLUSH)


def _combined(parts: list[_Checksum]) -> _Checksum:
    """Work the checksum of a stream out from those of its parts, as zlib's adler32_combine does.

    Adler-32 holds a running sum of the bytes, which starts from 1, and the sum of its values.
    """
    running_sum = 1
    sum_of_sums = 0
    for part in parts:
        part_sum_of_sums, part_running_sum = divmod(part.value, 2**16)
        sum_of_sums += part_sum_of_sums + part.length * (running_sum - 1)
        running_sum += part_running_sum - 1
    value = (sum_of_sums % _ADLER_MODULUS) * 2**16 + running_sum % _ADLER_MODULUS
    return _Checksum(value, sum(part.length for part in parts))


def _chunk(kind: bytes, data: bytes) -> bytes:
    crc = zlib.crc32(data, zlib.crc32(kind))
    return len(data).to_bytes(4) + kind + data + crc.to_bytes(4)
