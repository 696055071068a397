"""The steps of a field that a simulation has written, as distributed DOLFINx functions."""

import zlib
from numbers import Integral
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from fem_strips.io.atomic import PathLike
from fem_strips.io.read.fields.formats import steps_of
from fem_strips.io.read.fields.stored_field import StoredField, read_step
from fem_strips.meshing.tagged_mesh import distributed_mesh, rows_for_cells
from fem_strips.runtime.mpi.failures import failing_together, on_root

# An error lists all steps of a file that has at most so many, and otherwise its first and its last.
_MAX_STEPS_LISTED = 12
_FIRST_STEPS_LISTED = 6
_LAST_STEPS_LISTED = 3


class FieldSeries:
    """The steps of one field of a file, which the first rank reads. Construction is collective.

    Args:
        comm: The ranks that share the functions.
        path: The file.
        name: The name of the field. It may be None if the file has just one.

    Attributes:
        times: The time of each step, in rising order.
        warning: What the user should know about the step that was last read, if anything.
    """

    _space: fem.FunctionSpace  # That of the step which was last read.

    def __init__(self, comm: MPI.Comm, path: PathLike, name: str | None) -> None:
        self._comm = comm
        self._path = Path(path)
        self._name = name
        with failing_together(comm):
            self._steps = steps_of(self._path, name) if comm.rank == 0 else []
        self.times: list[float] = comm.bcast([step.time for step in self._steps])
        self.warning: str | None = None
        self._last_field: StoredField | None = None
        self._checksums: dict[int, int] = {}

    def read(self, step: int) -> fem.Function:
        """Read a step, which counts from the end if it is negative. Collective.

        The function has the space of the last one, unless the mesh or the element has changed.
        """
        comm = self._comm
        with failing_together(comm):
            index = self._index_of(step)
            whole = self._read_arrays(index) if comm.rank == 0 else None
        # The other ranks need only the element and the shapes of the arrays.
        without_rows = comm.bcast(whole.without_rows() if whole else None)
        field = whole or without_rows

        if not on_root(comm, lambda: self._suits_last_space(field)):
            domain = distributed_mesh(comm, field.points, field.cells)
            self._space = fem.functionspace(domain, field.element)
        self._last_field = field
        self.warning = field.warning

        f = fem.Function(self._space, name=self._name or "f")
        component_count = field.values.shape[2]
        blocks = f.x.array.reshape(-1, component_count)
        blocks[self._space.dofmap.list] = rows_for_cells(self._space.mesh, field.values)
        return f

    def checksum(self, count: int) -> int:
        """Return a checksum of the first `count` steps, or of all if there are fewer.

        Only the first rank may call this.
        """
        times_and_checksums = []
        for index, time in enumerate(self.times[:count]):
            if index not in self._checksums:
                self._read_arrays(index)
            times_and_checksums.append((time, self._checksums[index]))
        return zlib.crc32(np.array(times_and_checksums).tobytes())

    def _index_of(self, step: int) -> int:
        """Return the index of a step from 0, or raise a ValueError that lists the steps."""
        count = len(self.times)
        is_whole = isinstance(step, Integral) and not isinstance(step, bool)
        if is_whole and -count <= step < count:
            return step % count
        entries = [f"{index} (t = {time:g})" for index, time in enumerate(self.times)]
        if count > _MAX_STEPS_LISTED:
            entries[_FIRST_STEPS_LISTED:-_LAST_STEPS_LISTED] = ["…"]
        raise ValueError(
            f"{str(self._path)!r} has no step {step!r}: its steps are {', '.join(entries)}"
        )

    def _read_arrays(self, index: int) -> StoredField:
        """Read a step on the first rank, and note its checksum."""
        field = read_step(self._path, self._steps[index])
        arrays = (field.points, field.cells, field.values)
        self._checksums[index] = sum(zlib.crc32(np.ascontiguousarray(a).data) for a in arrays)
        return field

    def _suits_last_space(self, field: StoredField) -> bool:
        """Tell whether a field has the element and the mesh of the one that was last read."""
        last = self._last_field
        return (
            last is not None
            and field.element == last.element
            and np.array_equal(field.points, last.points)
            and np.array_equal(field.cells, last.cells)
        )
