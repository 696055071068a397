"""DOLFINx functions from images, and from the files that a simulation has written."""

import warnings

from mpi4py import MPI

from dolfinx import fem
from dolfinx.mesh import Mesh

from fem_strips.fem.cells import require_supported_mesh
from fem_strips.fem.spaces import mark_as_image
from fem_strips.grid.interpolation import are_within_image, interpolate_image
from fem_strips.grid.memory_budget import MemoryBudget
from fem_strips.grid.placement import Placement
from fem_strips.grid.source import Source
from fem_strips.io.atomic import PathLike
from fem_strips.io.field_series import FieldSeries
from fem_strips.io.read.source import ImageLike, open_source
from fem_strips.meshing.pixel_fields import function_of_channels, placed_grid
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.mpi.communicator import comm_or_default
from fem_strips.runtime.mpi.failures import entered_together, failing_together


def image_to_function(
    image: ImageLike,
    *,
    pixel_size: float | tuple[float, float] = 1.0,
    origin: tuple[float, float] = (0.0, 0.0),
    y_up: bool = False,
    mesh: Mesh | None = None,
    nearest: bool = False,
    channel_axis: int | None = None,
    comm: MPI.Comm | None = None,
) -> fem.Function:
    """Turn an image into a Lagrange function of degree 1. Collective.

    It has a component for each channel. The values stay as they are, and missing ones become NaN.

    Args:
        image: As for `detect`.
        pixel_size: One length, or a width and a height.
        origin: Where the centre of the first pixel lies, or with `y_up` that of the last row's.
        y_up: Whether y grows from the last row to the first, so that a viewer shows the picture
            upright. Otherwise it grows with the row, as in the results of `detect`.
        mesh: Interpolate the image bilinearly at this mesh's nodes; those outside it get NaN.
            By default the pixels become the nodes of a new mesh of quadrilaterals.
        nearest: On that `mesh`, take each node's nearest pixel, so that labels stay whole.
        channel_axis: As for `detect`.
        comm: For the new mesh; by default all ranks.

    Example:
        >>> f = fem_strips.image_to_function(np.eye(3), pixel_size=0.5)
        >>> print(f.function_space.mesh.geometry.x.max(), f.x.array.sum())
        1.0 3.0
    """
    comm = comm_or_default(comm) if mesh is None else mesh.comm
    with entered_together(comm, open_source(image, channel_axis=channel_axis)) as source:
        budget = MemoryBudget.of(comm)
        with failing_together(comm):
            budget.require_for_decoding(source.decode_bytes)
            placement = Placement.of(source.layout.size, pixel_size, origin, y_up)
        if mesh is None:
            grid = placed_grid(comm, placement)
            space = grid.space
            with failing_together(comm):
                values = grid.to_dofs(source.colour(*grid.window))
        else:
            require_supported_mesh(mesh, may_be_solid=False)
            space = fem.functionspace(mesh, ("Lagrange", 1))
            pixels = placement.pixels(space.tabulate_dof_coordinates()[:, :2])
            values = _values_at_nodes(comm, source, pixels, nearest)
    return mark_as_image(function_of_channels(space, values, "f"))


def _values_at_nodes(comm: MPI.Comm, source: Source, pixels: Floats, nearest: bool) -> Floats:
    """Sample an image at a mesh's nodes, given as (column, row). Collective.

    Nodes beyond the outer pixels' edges get NaN. But a mesh as large as the image, with its corner
    on the first pixel's centre, is meant to be covered, though it overhangs on the far sides.
    """
    overhangs_little = comm.allreduce(are_within_image(source, pixels, 1.0).all(), MPI.LAND)
    with failing_together(comm):
        is_covered = are_within_image(source, pixels, 0.5) | overhangs_little
        return interpolate_image(source, pixels, is_covered, nearest)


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
