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
    """Make a new mesh of an image's pixels, and the fields of a result on it. Collective.

    Args:
        comm: The ranks that share the image.
        placement: Where the pixels are put.
        f: This rank's (rows, columns, channels) block of the data.
        u: The same block of the smoothed data.
        K: For each cell between the pixels of that block, whether a strip cuts it.
        kappa: The diffusivity of the cut cells.
    """
    grid = PixelGrid(comm, placement.size)
    x = grid.mesh.geometry.x[:, :2]
    x[:] = placement.points(x)
    data = function_of_channels(grid.space, grid.to_dofs(f), "f")
    smooth = function_of_channels(grid.space, grid.to_dofs(u), "u")
    return Fields.of(data, smooth, grid.cell_space, K.ravel(), kappa)


def function_of_channels(space: fem.FunctionSpace, values: Floats, name: str) -> fem.Function:
    """Make a scalar function of one channel, or a vector function of several. Collective.

    Args:
        space: The P1 or Q1 space of one channel.
        values: (channels, dofs), numbered as in `space` and with its ghosts.
        name: The function's name.
    """
    channel_count = len(values)
    value_shape = (channel_count,) if channel_count > 1 else ()
    return with_components(space, values, value_shape, name)
