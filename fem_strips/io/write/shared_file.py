"""A file into which each rank writes its own parts.

It needs neither MPI-IO nor locks. Each write is an ordinary one, so that a full disk is an ordinary
`OSError`, which is then raised on every rank.
"""

import os
from collections.abc import Buffer, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

from fem_strips.io.atomic import PathLike, replacing
from fem_strips.runtime.mpi.collectives import rank_offsets
from fem_strips.runtime.mpi.failures import failing_together, iterated_together, on_root


@dataclass
class SharedFile:
    """A file that is being written. All methods are collective.

    Attributes:
        comm: The ranks that write it.
        path: Its hidden, temporary name.
        position: Where the next bytes go. It is the same on all ranks.
    """

    comm: MPI.Comm
    path: Path
    position: int

    @classmethod
    @contextmanager
    def created(cls, comm: MPI.Comm, path: PathLike, header: bytes = b"") -> Iterator["SharedFile"]:
        """Begin a file with a `header`. It replaces `path` if the block ends without an error."""
        # The block fails on all ranks at once. `failing_together` is here for the renaming.
        with failing_together(comm), ExitStack() as on_first_rank:

            def begin() -> Path:
                temporary = on_first_rank.enter_context(replacing(path))
                temporary.write_bytes(header)
                return temporary

            yield cls(comm, on_root(comm, begin), len(header))

    def write(self, data: Buffer) -> None:
        """Write the `data` of all ranks, end to end in rank order."""
        self.write_parts([data], memoryview(data).nbytes)

    def write_once(self, data: bytes) -> None:
        """Write the `data` of the first rank alone."""
        self.write(data if self.comm.rank == 0 else b"")

    def write_parts(self, parts: Iterable[Buffer], size: int) -> None:
        """Write data that are made a part at a time, end to end in rank order.

        Args:
            parts: This rank's data. Each rank has as many parts, and making one may communicate.
            size: The bytes in all of this rank's parts.
        """
        offsets = rank_offsets(self.comm, size)
        own_position = self.position + int(offsets[self.comm.rank])
        self.position += int(offsets[-1])
        for part in iterated_together(self.comm, parts):
            # The file is closed inside, since a network file system may report an error only then.
            with failing_together(self.comm), self.path.open("r+b") as file:
                file.seek(own_position)
                own_position += file.write(part)
                file.flush()
                os.fsync(file.fileno())
