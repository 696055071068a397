"""The fields that a simulation has written, as DOLFINx functions."""

import zlib
from numbers import Integral
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from fem_strips.io.atomic import PathLike
from fem_strips.io.read.field_file import StoredField, read_step, steps_of
from fem_strips.meshing.tagged_mesh import distributed_mesh, rows_for_cells
from fem_strips.runtime.mpi.failures import failing_together


class FieldSeries:
    """The steps of one field. They share a space while the mesh stays the same. Collective."""

    def __init__(self, comm: MPI.Comm, path: PathLike, name: str | None) -> None:
        self._comm, self._path, self._name = comm, Path(path), name
        with failing_together(comm):
            self._steps = steps_of(self._path, name) if comm.rank == 0 else []
        self.times: list[float] = comm.bcast([step.time for step in self._steps])
        self.warning: str | None = None  # About the step that was last read.
        self._last: StoredField | None = None
        self._checksums: dict[int, int] = {}

    def read(self, step: int) -> fem.Function:
        comm, field, count = self._comm, None, len(self.times)
        with failing_together(comm):
            if isinstance(step, bool) or not (
                isinstance(step, Integral) and -count <= step < count
            ):
                raise ValueError(f"{str(self._path)!r} has no step {step!r}: {self._listed()}")
            if comm.rank == 0:
                field = self._arrays(step % count)
        no_rows = comm.bcast(field and StoredField(*(a[:0] for a in field[:3]), *field[3:]))
        field, last = field or no_rows, self._last
        is_same = last is not None and field.element == last.element
        is_same = is_same and all(map(np.array_equal, field[:2], (last or field)[:2]))
        if not comm.bcast(is_same):
            domain = distributed_mesh(comm, field.points, field.cells)
            self._space = fem.functionspace(domain, field.element)
        self._last, f = field, fem.Function(self._space, name=self._name or "f")
        self.warning = field.warning
        blocks = f.x.array.reshape(-1, field.values.shape[2])
        blocks[self._space.dofmap.list] = rows_for_cells(self._space.mesh, field.values)
        return f

    def checksum(self, count: int) -> int:
        """Of the first `count` steps, as far as there are any. For the first rank alone."""
        steps = range(min(count, len(self.times)))
        for step in set(steps) - self._checksums.keys():
            self._arrays(step)
        return zlib.crc32(np.array([(self.times[k], self._checksums[k]) for k in steps]).tobytes())

    def _arrays(self, step: int) -> StoredField:
        field = read_step(self._path, self._steps[step])
        self._checksums[step] = sum(zlib.crc32(np.ascontiguousarray(a).data) for a in field[:3])
        return field

    def _listed(self) -> str:
        steps = [f"{k} (t = {time:g})" for k, time in enumerate(self.times)]
        shown = steps if len(steps) <= 12 else [*steps[:6], "…", *steps[-3:]]
        return f"its steps are {', '.join(shown)}"
