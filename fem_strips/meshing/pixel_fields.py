"""An image's values as functions, on the mesh whose nodes are its pixels."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from fem_strips.fem.compat import spaces_in_mesh_order
from fem_strips.fem.components import with_components
from fem_strips.fem.fields import Fields
from fem_strips.fem.ghosted_grid import ghosted_grid_mesh
from fem_strips.fem.pixel_grid import PixelGrid
from fem_strips.grid.placement import Placement
from fem_strips.runtime.arrays import Bools, Floats
from fem_strips.runtime.mpi.partition import GridPartition


def fields_on_grid(
    comm: MPI.Comm,
    placement: Placement,
    f: Floats,
    u: Floats,
    K: Bools,
    kappa: float,
    *,
    has_ghost_cells: bool = False,
) -> Fields:
    """Make a new mesh of an image's pixels, and the fields of a result on it. Collective.

    Args:
        comm: The ranks that share the image.
        placement: Where the pixels are put.
        f: This rank's (rows, columns, channels) block of the data.
        u: The same block of the smoothed data.
        K: For each cell between the pixels of that block, whether a strip cuts it.
        kappa: The diffusivity of the cut cells.
        has_ghost_cells: `dS` needs them. A file is better without, since VTX would repeat them.
    """
    partition = GridPartition.of(placement.size, comm.size)
    if has_ghost_cells:
        domain = ghosted_grid_mesh(comm, partition)
    else:
        domain = PixelGrid(comm, placement.size).mesh
    x = domain.geometry.x[:, :2]
    x[:] = placement.points(x)

    space, cell_space = spaces_in_mesh_order(domain)
    data = function_of_owned_pixels(space, partition.owned_part(comm.rank, f), "f")
    smooth = function_of_owned_pixels(space, partition.owned_part(comm.rank, u), "u")
    return Fields.of(data, smooth, cell_space, K.ravel(), kappa)


def function_of_owned_pixels(space: fem.FunctionSpace, pixels: Floats, name: str) -> fem.Function:
    """Make a function from the pixels that this rank owns, with channels last. Collective."""
    channel_count = pixels.shape[-1]
    owned_values = pixels.reshape(-1, channel_count).T
    ghost_count = space.dofmap.index_map.num_ghosts
    values = np.pad(owned_values, [(0, 0), (0, ghost_count)])
    function = function_of_channels(space, values, name)
    function.x.scatter_forward()
    return function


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
