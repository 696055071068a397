"""Write a PNG that no rank holds whole: each compresses its own rows, and writes them itself.

Pillow and libpng's wrappers take only a whole picture, and compress it in one process.
"""

import math
import struct
import zlib
from collections.abc import Iterable

from mpi4py import MPI

import numpy as np

from fem_strips.io.atomic import PathLike
from fem_strips.io.write.shared_file import SharedFile
from fem_strips.runtime.arrays import Array
from fem_strips.runtime.mpi.failures import iterated_together

_SUB_FILTER = 1
_ZLIB_HEADER, _LAST_DEFLATE_BLOCK = b"\x78\x01", b"\x03\x00"
_ADLER_MODULUS = 65521


def write_png(
    comm: MPI.Comm, path: PathLike, shape: tuple[int, ...], bands: Iterable[Array]
) -> None:
    """Write an 8-bit picture of `shape`, (rows, cols) or (rows, cols, 3), atomically. Collective.

    `bands` yields as many uint8 arrays of whole rows on every rank, and may communicate. The
    picture is the bands of the first rank, then those of the second, and so on.
    """
    if len(shape) < 2 or shape[2:] not in ((), (3,)) or 0 in shape:
        raise ValueError(f"a PNG cannot have the shape {shape}")
    data, adler, length = bytearray(), 1, 0
    for lines in iterated_together(comm, (_filtered(band, shape) for band in bands)):
        deflate = zlib.compressobj(zlib.Z_BEST_SPEED, wbits=-zlib.MAX_WBITS)
        # A sync flush ends on a whole byte and leaves the stream open, so pieces can be joined.
        data += _chunk(b"IDAT", deflate.compress(lines) + deflate.flush(zlib.Z_SYNC_FLUSH))
        adler, length = zlib.adler32(lines, adler), length + len(lines)

    parts = comm.allgather((adler, length))
    if (rows := sum(size for _, size in parts) // (1 + math.prod(shape[1:]))) != shape[0]:
        raise ValueError(f"the bands hold {rows} rows, and the picture has {shape[0]}")
    if comm.rank == comm.size - 1:
        data += _chunk(b"IDAT", _LAST_DEFLATE_BLOCK + _joint_adler(parts)) + _chunk(b"IEND", b"")
    size = struct.pack(">IIBB3x", shape[1], shape[0], 8, 2 if shape[2:] else 0)
    header = b"\x89PNG\r\n\x1a\n" + _chunk(b"IHDR", size) + _chunk(b"IDAT", _ZLIB_HEADER)
    with SharedFile.created(comm, path, header) as file:
        file.append([data], len(data))


def _filtered(band: Array, shape: tuple[int, ...]) -> bytes:
    if band.dtype != np.uint8 or band.shape[1:] != shape[1:]:
        raise ValueError(f"{band.dtype} {band.shape} is no band of a uint8 picture of {shape}")
    # Each pixel less its left neighbour: this filter needs no row of another band.
    filtered = band.copy()
    filtered[:, 1:] -= band[:, :-1]
    rows = filtered.reshape(len(band), math.prod(shape[1:]))
    return np.insert(rows, 0, _SUB_FILTER, axis=1).tobytes()


def _joint_adler(parts: list[tuple[int, int]]) -> bytes:
    """Adler-32 is a running sum and the sum of its values. Each part's started from 1."""
    running, total = 1, 0
    for adler, length in parts:
        total += (adler >> 16) + length * (running - 1)
        running += (adler & 0xFFFF) - 1
    return struct.pack(">HH", total % _ADLER_MODULUS, running % _ADLER_MODULUS)


def _chunk(kind: bytes, data: bytes) -> bytes:
    return len(data).to_bytes(4) + kind + data + zlib.crc32(data, zlib.crc32(kind)).to_bytes(4)
