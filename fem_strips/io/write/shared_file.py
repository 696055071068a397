"""A file into which each rank writes its own parts. It needs neither MPI-IO nor locks."""

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from mpi4py import MPI

from fem_strips.io.atomic import PathLike, replacing
from fem_strips.runtime.mpi.failures import (
    entered_together,
    failing_together,
    iterated_together,
    on_root,
)


@dataclass
class SharedFile:
    """Everything is collective."""

    comm: MPI.Comm
    path: Path
    length: int

    @classmethod
    @contextmanager
    def created(cls, comm: MPI.Comm, path: PathLike, header: bytes) -> Iterator["SharedFile"]:
        """The file takes the place of `path` when the block ends without an error."""
        # The block fails on all ranks at once. This shares a failure of the renaming too.
        with failing_together(comm), ExitStack() as stack:

            def begin() -> Path:
                temporary = stack.enter_context(replacing(path))
                temporary.write_bytes(header)
                return temporary

            yield cls(comm, on_root(comm, begin), len(header))

    def append(self, parts: Iterable[bytes | bytearray], size: int) -> None:
        """Add all ranks' bytes in rank order. Each has as many `parts`, of `size` bytes in all."""
        sizes = self.comm.allgather(size)
        start, self.length = self.length + sum(sizes[: self.comm.rank]), self.length + sum(sizes)
        with entered_together(self.comm, self._opened()) as file:
            for data in iterated_together(self.comm, parts):
                with failing_together(self.comm):
                    file.seek(start)
                    start += file.write(data)
                    file.flush()
            with failing_together(self.comm):
                os.fsync(file.fileno())

    @contextmanager
    def _opened(self) -> Iterator[BinaryIO]:
        with self.path.open("r+b") as file:
            yield file
