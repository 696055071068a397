"""A file into which each rank writes its own parts. It needs neither MPI-IO nor locks."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

from fem_strips.io.atomic import PathLike, replacing
from fem_strips.runtime.parallel import failing_together, on_root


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

    def append(self, data: bytes) -> None:
        """Add all ranks' `data`, in rank order."""
        sizes = self.comm.allgather(len(data))
        start, self.length = self.length + sum(sizes[: self.comm.rank]), self.length + sum(sizes)
        with failing_together(self.comm), self.path.open("r+b") as file:
            file.seek(start)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
