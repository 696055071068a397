"""Saves the state of a run, so that the same command can go on from it after a kill.

A checkpoint holds no field, and so suits any number of ranks. It is used only by a run with the
same options and the same data, which checksums stand for.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, NamedTuple

from mpi4py import MPI

import numpy as np

from fem_strips.io.archive import read_archive, write_archive
from fem_strips.io.migrations import checkpoint_defaults
from fem_strips.io.pixel_sums import PixelSums
from fem_strips.io.shared_archive import read_rows, write_shared_archive
from fem_strips.method.loop import LoopState
from fem_strips.method.strip_list import StripList
from fem_strips.runtime.arrays import Array
from fem_strips.runtime.arrays.boxes import even_slice
from fem_strips.runtime.arrays.tables import concatenate_tables
from fem_strips.runtime.mpi.failures import failing_together, on_root

# Shows a message of some kind to the user.
type Tell = Callable[[Literal["note", "warning"], str], None]


class _CheckpointFile:
    """What both kinds of checkpoint share: the file, and the `options` that a run must match.

    All their methods are collective, and `load` must be called before `save`.
    """

    def __init__(self, comm: MPI.Comm, path: Path, options: dict[str, Any], tell: Tell) -> None:
        self._comm = comm
        self._path = path
        self._tell = tell
        # The file has this entry too, and is used only if the two are equal.
        self._run: dict[str, Any] = {"options": options}

    def _read_if_usable[T](self, read: Callable[[], T]) -> T | None:
        """Call `read` on the first rank if there is a file. A ValueError becomes a warning."""

        def attempt() -> T | None:
            if not self._path.exists():
                return None
            try:
                return read()
            except ValueError as error:
                self._tell("warning", f"starting afresh, since {error}")
                return None

        return on_root(self._comm, attempt)


class Checkpoint(_CheckpointFile):
    """The strips and the history of the solves on one image or volume."""

    def load(self, size: tuple[int, ...], sums: PixelSums) -> LoopState:
        """Return the state to go on from. It is empty unless the file is of this run and data."""
        comm = self._comm
        self._digest = sums.digest
        self._run["size"] = list(size)
        self._run["checksum"] = sums.checksum

        stored = self._read_if_usable(lambda: self._read_all_but_strips(sums.digest))
        if stored is None:
            return LoopState()
        strip_count = int(stored["history"]["strips"][-1])
        own_rows = even_slice(strip_count, comm.rank, comm.size)
        with failing_together(comm):
            records = read_rows(self._path, "strips", own_rows)
            strips = StripList.from_stored_part(records, own_rows.start)
        return LoopState(strips, history=stored["history"], taken_back=stored["taken_back"])

    def save(self, state: LoopState) -> None:
        """Replace the file by one of this state."""
        values = {
            "run": self._run,
            "digest": self._digest,
            "history": state.history,
            "taken_back": state.taken_back,
        }
        strips = state.strips.sorted_part(self._comm, keep_scales=True)
        write_shared_archive(self._comm, self._path, values, "strips", strips)

    def _read_all_but_strips(self, digest: int) -> dict[str, Any]:
        """Read the file on one rank, or raise a ValueError if it is of another run."""
        names = ["run", "digest", "history", "taken_back"]
        defaults = checkpoint_defaults(digest)
        stored = read_archive(self._path, names, defaults, verify_all=True)
        if stored["run"] != self._run or stored["digest"] != digest:
            raise ValueError("the checkpoint is of other pixels or options")
        self._tell("note", f"resuming after solve {len(stored['history'])}")
        return stored


class StepTables(NamedTuple):
    """The tables of a field's finished steps."""

    fronts: list[Array]  # A table of one row for each step.
    regions: list[Array]  # The rows of all steps, in any number of tables.


class StepCheckpoint(_CheckpointFile):
    """The tables of the finished steps of a field.

    Both methods take a function `checksum`, where `checksum(n)` covers the field's first n steps.
    Only the first rank calls it.
    """

    def load(
        self, checksum: Callable[[int], int], times_written: Callable[[], set[float]]
    ) -> StepTables:
        """Return the tables to go on from. They are empty unless the file is of this run.

        `times_written` gives the times that the series of results have. They must lack no step.
        """

        def read() -> StepTables:
            names = ["run", "checksum", "fronts", "regions"]
            stored = read_archive(self._path, names, verify_all=True)
            fronts = stored["fronts"]
            step_count = len(fronts)
            if stored["run"] != self._run or stored["checksum"] != checksum(step_count):
                raise ValueError("the checkpoint is of other steps or options")
            if not times_written().issuperset(fronts["time"].tolist()):
                raise ValueError("the series lack steps that the checkpoint has")
            self._tell("note", f"resuming after step {step_count - 1}")
            return StepTables(np.split(fronts, step_count), [stored["regions"]])

        return self._read_if_usable(read) or StepTables([], [])

    def save(self, checksum: Callable[[int], int], tables: StepTables) -> None:
        """Replace the file by one with these tables."""

        def write() -> None:
            values = {
                "run": self._run,
                "checksum": checksum(len(tables.fronts)),
                "fronts": np.concatenate(tables.fronts),
                "regions": concatenate_tables(tables.regions),
            }
            write_archive(self._path, values)

        on_root(self._comm, write)
