"""The fields that a simulation has written, as DOLFINx functions."""

from numbers import Integral
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from fem_strips.fem.tagged_mesh import distributed_mesh, rows_for_cells
from fem_strips.io.atomic import PathLike
from fem_strips.io.read.field_file import PlaneField, in_the_plane, steps_of
from fem_strips.runtime.parallel import failing_together, or_world


def read_field(
    path: PathLike, name: str | None = None, step: int = -1, *, comm: MPI.Comm | None = None
) -> fem.Function:
    """A field of a file, on a new mesh. Collective over `comm`, of which the first rank reads.

    Values at nodes give a function of degree 1, and values on cells one in DG0. Of a cell of higher
    order only the corners are read.

    Args:
        path: XDMF as DOLFINx writes it, or VTK's .vtu, .pvtu or .pvd.
        name: The field's. It may be left out if the file has only one.
        step: Which of its times, from 0, or counted from the end if negative.

    Raises:
        ValueError: For a name or a step that is not there, with those that are, or a damaged file.
        OSError: If the file, or one that it refers to, cannot be opened.
    """
    return FieldSeries(or_world(comm), path, name).read(step)


class FieldSeries:
    """The steps of one field. They share a space while the mesh stays the same. Collective."""

    def __init__(self, comm: MPI.Comm, path: PathLike, name: str | None) -> None:
        self._comm, self._path, self._name = comm, Path(path), name
        with failing_together(comm):
            self._steps = steps_of(self._path, name) if comm.rank == 0 else []
        self.times: list[float] = comm.bcast([step.time for step in self._steps])
        self._last: PlaneField | None = None

    def read(self, step: int) -> fem.Function:
        comm, field, count = self._comm, None, len(self.times)
        with failing_together(comm):
            if (
                isinstance(step, bool)
                or not isinstance(step, Integral)
                or not -count <= step < count
            ):
                raise ValueError(f"{str(self._path)!r} has no step {step!r}: {self._listed()}")
            if comm.rank == 0:
                field = in_the_plane(self._path, self._steps[step].read())
        no_rows = comm.bcast(field and PlaneField(*(a[:0] for a in field[:3]), field.element))
        field, last = field or no_rows, self._last
        is_same = last is not None and field.element == last.element
        is_same = is_same and all(map(np.array_equal, field[:2], (last or field)[:2]))
        if not comm.bcast(is_same):
            domain = distributed_mesh(comm, field.points, field.cells)
            self._space = fem.functionspace(domain, field.element)
        self._last, f = field, fem.Function(self._space, name=self._name or "f")
        blocks = f.x.array.reshape(-1, field.values.shape[2])
        blocks[self._space.dofmap.list] = rows_for_cells(self._space.mesh, field.values)
        return f

    def _listed(self) -> str:
        steps = [f"{k} (t = {time:g})" for k, time in enumerate(self.times)]
        shown = steps if len(steps) <= 12 else [*steps[:6], "…", *steps[-3:]]
        return f"its steps are {', '.join(shown)}"
