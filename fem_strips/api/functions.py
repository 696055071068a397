"""DOLFINx functions from those on other meshes, and from the files of a simulation."""

import warnings
from typing import Any

from mpi4py import MPI

from dolfinx import fem

from fem_strips.io.atomic import PathLike
from fem_strips.io.field_series import FieldSeries
from fem_strips.meshing.transfer.carrying import carried, require_transferable
from fem_strips.runtime.mpi.communicator import comm_or_default


def transfer(f: Any, V: fem.FunctionSpace, conserve: bool = False) -> fem.Function:
    """Carry a function onto another mesh. Collective over the two meshes' communicator.

    The result interpolates f. Each node takes its value from its own side of a crack or a slit, so
    a jump survives. A node just outside the old mesh takes the nearest value.

    Args:
        f: A `Function` of any element, or a UFL expression.
        V: The space of the result. Its values must have the shape of those of f.
        conserve: Whether to correct the result where it varies, so that each component has the same
            integral as in f.

    Raises:
        ValueError: If the communicators, the dimensions or the shapes differ, or if the new mesh
            reaches more than a cell outside the old one.

    Example:
        >>> f = fem_strips.image_to_function(np.array([[0, 1], [2, 3]]))
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 5, 5)
        >>> u = fem_strips.transfer(f, dolfinx.fem.functionspace(square, ("Lagrange", 2)))
        >>> print(u.x.array.mean().round(6))
        1.5
    """
    require_transferable(f, V, conserve)
    u = carried(f, V, conserve)
    if isinstance(f, fem.Function):
        u.name = f.name
    return u


def read_field(
    path: PathLike, name: str | None = None, step: int = -1, *, comm: MPI.Comm | None = None
) -> fem.Function:
    """Read a field of a file onto a new mesh. Collective over `comm`, whose first rank reads.

    The mesh is plane or solid. Values at nodes give a function of the degree of the file's cells,
    or else a warning, and values on cells give one in DG0. Curved cells become straight.

    Args:
        path: XDMF as DOLFINx writes it, or VTK's .vtu, .pvtu or .pvd.
        name: The name of the field. It may be left out if the file has only one.
        step: Which of its times, from 0, or counted from the end if negative.

    Raises:
        ValueError: For a name or a step that is not there, with those that are, or a damaged file.
        OSError: If the file, or one that it refers to, cannot be opened.

    Example:
        >>> fem_strips.detect(np.indices((24, 32))[1] // 16 * 7).write("step.xdmf")
        >>> print(fem_strips.read_field("step.xdmf", "f").x.array.max())
        7.0
    """
    series = FieldSeries(comm_or_default(comm), path, name)
    f = series.read(step)
    if series.warning:
        warnings.warn(f"{path}: {series.warning}", stacklevel=2)
    return f
