"""Write a PNG that no rank holds whole: each compresses its bands, and rank 0 joins them.

Pillow and libpng's wrappers take only a whole picture, and compress it in one process.
"""

import struct
import zlib
from collections.abc import Iterable
from contextlib import ExitStack
from typing import BinaryIO, NamedTuple

from mpi4py import MPI

import numpy as np

from fem_strips.io.atomic import PathLike, replacing
from fem_strips.runtime.arrays import Array
from fem_strips.runtime.parallel import failing_together

_SUB_FILTER = 1
_ZLIB_HEADER, _LAST_DEFLATE_BLOCK = b"\x78\x01", b"\x03\x00"
_ADLER_MODULUS = 65521


class _Piece(NamedTuple):
    """A band as deflate blocks, with the checksum and the length of what they expand to."""

    blocks: bytes
    adler: int
    length: int


def write_png(
    comm: MPI.Comm, path: PathLike, shape: tuple[int, ...], bands: Iterable[Array]
) -> None:
    """Write an 8-bit picture of `shape`, (rows, cols) or (rows, cols, 3), atomically. Collective.

    `bands` yields as many uint8 arrays of whole rows on every rank, and may communicate. The
    picture is the first band of each rank in rank order, then the second of each, and so on.
    """
    if len(shape) < 2 or shape[2:] not in ((), (3,)) or 0 in shape:
        raise ValueError(f"a PNG cannot have the shape {shape}")
    # The inner blocks fail on all ranks at once. The outer one shares a failure to finish.
    with failing_together(comm), ExitStack() as stack:
        own = comm.Dup()  # Our messages must not meet those of `bands`.
        stack.callback(own.Free)
        stream = None
        with failing_together(own):
            if own.rank == 0:
                temporary = stack.enter_context(replacing(path))
                stream = _Stream(stack.enter_context(temporary.open("wb")), shape)
            remaining = iter(bands)
        while True:
            with failing_together(own):
                band = next(remaining, None)
                piece = _Piece(b"", 1, 0) if band is None else _compress(band, shape)
            if own.allreduce(band is None, MPI.LAND):
                break
            _append_in_rank_order(own, stream, piece)
        if stream is not None:
            stream.finish()


def _compress(band: Array, shape: tuple[int, ...]) -> _Piece:
    if band.dtype != np.uint8 or band.shape[1:] != shape[1:]:
        raise ValueError(f"{band.dtype} {band.shape} is no band of a uint8 picture of {shape}")
    # Each pixel less its left neighbour: this filter needs no row of another band.
    filtered = band.copy()
    filtered[:, 1:] -= band[:, :-1]
    rows = filtered.reshape(len(band), np.prod(shape[1:]))
    lines = np.insert(rows, 0, _SUB_FILTER, axis=1).tobytes()
    deflate = zlib.compressobj(zlib.Z_BEST_SPEED, wbits=-zlib.MAX_WBITS)
    # A sync flush ends on a whole byte and leaves the stream open, so pieces can be joined.
    blocks = deflate.compress(lines) + deflate.flush(zlib.Z_SYNC_FLUSH)
    return _Piece(blocks, zlib.adler32(lines), len(lines))


class _Stream:
    """The file on rank 0."""

    def __init__(self, file: BinaryIO, shape: tuple[int, ...]) -> None:
        self._file, self._rows = file, shape[0]
        channels, colour_type = (3, 2) if shape[2:] else (1, 0)
        self._line_bytes = 1 + shape[1] * channels
        self._length, self._sum, self._sum_of_sums = 0, 1, 0
        file.write(b"\x89PNG\r\n\x1a\n")
        self._chunk(b"IHDR", struct.pack(">IIBB3x", shape[1], shape[0], 8, colour_type))
        self._chunk(b"IDAT", _ZLIB_HEADER)

    def append(self, piece: _Piece) -> None:
        if piece.length == 0:
            return
        self._chunk(b"IDAT", piece.blocks)
        # Adler-32 is a running sum and the sum of its values; the piece's started from 1.
        sum_of_sums, running_sum = divmod(piece.adler, 1 << 16)
        self._sum_of_sums += sum_of_sums + piece.length * (self._sum - 1)
        self._sum += running_sum - 1
        self._length += piece.length

    def finish(self) -> None:
        if (rows := self._length // self._line_bytes) != self._rows:
            raise ValueError(f"the bands hold {rows} rows, and the picture has {self._rows}")
        adler = struct.pack(">HH", self._sum_of_sums % _ADLER_MODULUS, self._sum % _ADLER_MODULUS)
        self._chunk(b"IDAT", _LAST_DEFLATE_BLOCK + adler)
        self._chunk(b"IEND", b"")

    def _chunk(self, kind: bytes, data: bytes) -> None:
        crc = zlib.crc32(data, zlib.crc32(kind))
        self._file.writelines([len(data).to_bytes(4), kind, data, crc.to_bytes(4)])


def _append_in_rank_order(comm: MPI.Comm, stream: _Stream | None, piece: _Piece) -> None:
    """One piece at a time, where a gather would hold those of all ranks."""
    failure = None
    if stream is None:
        comm.ssend(piece, dest=0)
    else:
        for rank in range(comm.size):
            piece = comm.recv(source=rank) if rank else piece
            try:
                stream.append(piece)
            except OSError as error:  # The other ranks still wait to be heard.
                failure = error
    with failing_together(comm):
        if failure is not None:
            raise failure
