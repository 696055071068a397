"""An image's values as functions, on the mesh whose nodes are its pixels."""

from mpi4py import MPI

from dolfinx import fem

from fem_strips.fem.components import with_components
from fem_strips.fem.fields import Fields
from fem_strips.fem.pixel_grid import PixelGrid
from fem_strips.grid.placement import Placement
from fem_strips.runtime.arrays import Bools, Floats


def fields_on_grid(
    comm: MPI.Comm, placement: Placement, f: Floats, u: Floats, K: Bools, kappa: float
) -> Fields:
    """On a new mesh, from this rank's block of f, of u and of the cells K. Collective."""
    grid = placed_grid(comm, placement)
    data = function_of_channels(grid.space, grid.to_dofs(f), "f")
    smooth = function_of_channels(grid.space, grid.to_dofs(u), "u")
    return Fields.of(data, smooth, grid.cell_space, K.ravel(), kappa)


def placed_grid(comm: MPI.Comm, placement: Placement) -> PixelGrid:
    grid = PixelGrid(comm, placement.size)
    grid.mesh.geometry.x[:, :2] = placement.points(grid.mesh.geometry.x[:, :2])
    return grid


def function_of_channels(space: fem.FunctionSpace, values: Floats, name: str) -> fem.Function:
    return with_components(space, values, (len(values),) if len(values) > 1 else (), name)
