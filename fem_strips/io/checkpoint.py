"""The state of a run on disk. It holds the strips and no field, so it suits any number of ranks."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

from mpi4py import MPI

import numpy as np

from fem_strips.image.block import Block
from fem_strips.io.archive import read_archive, write_archive
from fem_strips.method.loop import LoopState
from fem_strips.runtime.messages import join
from fem_strips.runtime.parallel import failing_together, on_root

type Tell = Callable[[Literal["note", "warning"], str], None]


class Checkpoint:
    """For a run with these `options`. Everything is collective, and `load` comes first."""

    def __init__(self, comm: MPI.Comm, path: Path, options: dict[str, Any], tell: Tell) -> None:
        self._comm, self._path, self._tell = comm, path, tell
        self._run: dict[str, Any] = {"options": options}

    def load(self, block: Block) -> LoopState:
        """The state to go on from. It is empty unless the file is of these pixels and options."""
        comm = self._comm
        self._run |= {"size": list(block.partition.size), "checksum": _checksum(comm, block)}
        with failing_together(comm):
            state = self._read() if comm.rank == 0 else LoopState()
        return LoopState(
            join(comm, state.strips), join(comm, state.history), comm.bcast(state.taken_back)
        )

    def _read(self) -> LoopState:
        if not self._path.exists():
            return LoopState()
        try:
            stored = read_archive(self._path, ["run", "strips", "history", "taken_back"])
            if stored.pop("run") != self._run:
                raise ValueError("the checkpoint is of other pixels or options")
        except ValueError as error:
            self._tell("warning", f"starting afresh, since {error}")
            return LoopState()
        self._tell("note", f"resuming after solve {len(stored['history'])}")
        return LoopState(**stored)

    def save(self, state: LoopState) -> None:
        on_root(self._comm, lambda: write_archive(self._path, {"run": self._run, **vars(state)}))

    def remove(self) -> None:
        on_root(self._comm, lambda: self._path.unlink(missing_ok=True))


def _checksum(comm: MPI.Comm, block: Block) -> int:
    """A sum over the pixels, weighted by position, and so the same however they are shared out."""
    partition = block.partition
    row, column = (axis.astype(np.uint64) for axis in np.ogrid[partition.owned(comm.rank)])
    total = 0
    for k, channel in enumerate(np.moveaxis(partition.owned_part(comm.rank, block.values), 2, 0)):
        bits = np.where(np.isnan(channel), np.inf, channel).view(np.uint64)
        mixed = (bits ^ (bits >> 32)) * (2 * (row * partition.size[1] + column) + 1)
        total += (2 * k + 1) * int(mixed.sum(dtype=np.uint64))
    return int(comm.allreduce(total)) % 2**64
