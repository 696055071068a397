"""The state of a run on disk. It holds the strips and no field, so it suits any number of ranks."""

from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from fem_strips.blocks import Blocks, within
from fem_strips.images.loading import Block
from fem_strips.io.archive import read_archive, write_archive
from fem_strips.methods.loop import State
from fem_strips.parallel import on_root


class Checkpoint:
    """For the run with these `options` on this image. Everything is collective."""

    def __init__(
        self,
        comm: MPI.Comm,
        path: Path,
        options: dict[str, Any],
        block: Block,
        size: tuple[int, int],
    ) -> None:
        self._comm, self._path = comm, path
        self._run = {
            "options": options,
            "size": list(size),
            "checksum": _checksum(comm, block, size),
        }

    def load(self) -> tuple[State | None, str | None]:
        """The state to go on from, if there is one, and what to tell the user."""
        return on_root(self._comm, self._read)

    def _read(self) -> tuple[State | None, str | None]:
        if not self._path.exists():
            return None, None
        try:
            stored = read_archive(self._path, ["run", "strips", "history", "taken_back"])
        except ValueError as error:
            return None, f"starting afresh, since {error}"
        if stored.pop("run") != self._run:
            return None, "starting afresh, since the checkpoint is of other pixels or options"
        return State(**stored), f"resuming after solve {len(stored['history'])}"

    def save(self, state: State) -> None:
        on_root(self._comm, lambda: write_archive(self._path, {"run": self._run, **vars(state)}))

    def remove(self) -> None:
        on_root(self._comm, lambda: self._path.unlink(missing_ok=True))


def _checksum(comm: MPI.Comm, block: Block, size: tuple[int, int]) -> int:
    """A sum over the pixels, weighted by position, and so the same however they are shared out."""
    blocks = Blocks.of(size, comm.size)
    (rows, columns), (held_rows, held_columns) = blocks.owned(comm.rank), blocks.held(comm.rank)
    values = block.values[within(rows, held_rows), within(columns, held_columns)]
    row, column = (axis.astype(np.uint64) for axis in np.ogrid[rows, columns])
    total = 0
    for k, channel in enumerate(np.moveaxis(values, 2, 0)):
        bits = np.where(np.isnan(channel), np.inf, channel).view(np.uint64)
        mixed = (bits ^ (bits >> 32)) * (2 * (row * size[1] + column) + 1)
        total += (2 * k + 1) * int(mixed.sum(dtype=np.uint64))
    return int(comm.allreduce(total)) % 2**64
