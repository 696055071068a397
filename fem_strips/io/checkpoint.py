"""The state of a run on disk. It holds no field, so it suits any number of ranks."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

from mpi4py import MPI

import numpy as np

from fem_strips.grid.block import Block
from fem_strips.io.archive import read_archive, write_archive
from fem_strips.io.migrations import checkpoint_defaults
from fem_strips.io.shared_archive import read_rows, write_shared_archive
from fem_strips.io.write.csv import joined_tables
from fem_strips.method.loop import LoopState
from fem_strips.method.strip_list import StripList
from fem_strips.runtime.arrays import Array
from fem_strips.runtime.arrays.boxes import even_slice, flat_indices
from fem_strips.runtime.mpi.failures import failing_together, on_root

type Tell = Callable[[Literal["note", "warning"], str], None]


class _CheckpointFile:
    """For a run with these `options`. Everything is collective, and `load` comes first."""

    def __init__(self, comm: MPI.Comm, path: Path, options: dict[str, Any], tell: Tell) -> None:
        self._comm, self._path, self._tell = comm, path, tell
        self._run: dict[str, Any] = {"options": options}

    def _usable[T](self, read: Callable[[], T]) -> T | None:
        """What the first rank reads, unless it raises a ValueError that says why it cannot."""

        def attempt() -> T | None:
            try:
                return read() if self._path.exists() else None
            except ValueError as error:
                self._tell("warning", f"starting afresh, since {error}")
                return None

        return on_root(self._comm, attempt)


class Checkpoint(_CheckpointFile):
    """Of the solves on one image or volume."""

    def load(self, block: Block) -> LoopState:
        """The state to go on from. It is empty unless the file is of these pixels and options."""
        comm = self._comm
        checksum, self._digest = _sums(comm, block)
        self._run |= {"size": list(block.partition.size), "checksum": checksum}
        stored = self._usable(self._read)
        if stored is None:
            return LoopState()
        with failing_together(comm):
            rows = even_slice(int(stored["history"]["strips"][-1]), comm.rank, comm.size)
            strips = StripList.from_stored_part(read_rows(self._path, "strips", rows), rows.start)
        return LoopState(strips, **stored)

    def _read(self) -> dict[str, Any]:
        """All but the strips."""
        names = ["run", "digest", "history", "taken_back"]
        defaults = checkpoint_defaults(self._digest)
        stored = read_archive(self._path, names, defaults, verify_all=True)
        if (stored.pop("run"), stored.pop("digest")) != (self._run, self._digest):
            raise ValueError("the checkpoint is of other pixels or options")
        self._tell("note", f"resuming after solve {len(stored['history'])}")
        return stored

    def save(self, state: LoopState) -> None:
        values: dict[str, Any] = {"run": self._run, "digest": self._digest}
        values |= {"history": state.history, "taken_back": state.taken_back}
        strips = state.strips.sorted_part(self._comm, keep_scales=True)
        write_shared_archive(self._comm, self._path, values, "strips", strips)


class StepCheckpoint(_CheckpointFile):
    """Of the finished steps of a field: each one's table of fronts, and of regions."""

    def load(
        self, checksum: Callable[[int], int], written: Callable[[], set[float]]
    ) -> tuple[list[Array], list[Array]]:
        """Only the first rank asks for the `checksum` of so many steps, and the times `written`."""

        def read() -> tuple[list[Array], list[Array]]:
            names = ["run", "checksum", "fronts", "regions"]
            run, saved, fronts, regions = read_archive(self._path, names, verify_all=True).values()
            if (run, saved) != (self._run, checksum(len(fronts))):
                raise ValueError("the checkpoint is of other steps or options")
            if not written() >= set(fronts["time"].tolist()):
                raise ValueError("the series lack steps that the checkpoint has")
            self._tell("note", f"resuming after step {len(fronts) - 1}")
            return np.split(fronts, len(fronts)), [regions]

        return self._usable(read) or ([], [])

    def save(
        self, checksum: Callable[[int], int], fronts: list[Array], regions: list[Array]
    ) -> None:
        def write() -> None:
            tables = {"fronts": np.concatenate(fronts), "regions": joined_tables(regions)}
            write_archive(
                self._path, {"run": self._run, "checksum": checksum(len(fronts))} | tables
            )

        on_root(self._comm, write)


def _sums(comm: MPI.Comm, block: Block) -> tuple[int, int]:
    """Two sums over the pixels and their places, and so the same however those are shared out.

    Every checkpoint has the first. That is linear in the places, and misses a turned rectangle.
    """
    partition = block.partition
    place = flat_indices(partition.owned(comm.rank), partition.size).astype(np.uint64)
    checksum = digest = 0
    for k, channel in enumerate(
        np.moveaxis(partition.owned_part(comm.rank, block.as_read()), -1, 0)
    ):
        bits = np.where(np.isnan(channel), np.inf, channel).view(np.uint64)
        mixed = (bits ^ (bits >> 32)) * (2 * place + 1)
        checksum += (2 * k + 1) * int(mixed.sum(dtype=np.uint64))
        for _ in range(2):
            mixed = (mixed ^ (mixed >> 31)) * np.uint64(0x5851F42D4C957F2D)
        digest += (2 * k + 1) * int(mixed.sum(dtype=np.uint64))
    return int(comm.allreduce(checksum)) % 2**64, int(comm.allreduce(digest)) % 2**64
