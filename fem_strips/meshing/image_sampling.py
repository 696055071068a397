"""An image or a volume as a function, on a new mesh of its pixels or on a user's mesh.

Each rank reads only the box of pixels round its own cells. Voxels count as pixels here, and a
`World` takes (column, row) or (column, row, slice) to the coordinates of the mesh.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

from fem_strips.fem.compat import corner_nodes, owned_cells, spaces_in_mesh_order
from fem_strips.fem.fields import coordinates_of
from fem_strips.fem.ghosted_grid import ghosted_grid_mesh
from fem_strips.fem.pixel_grid import PixelGrid
from fem_strips.geometry.voxel_means import means_over_cells
from fem_strips.grid.interpolation import (
    are_within_image,
    interpolate_image,
    last_pixel,
    read_between,
)
from fem_strips.grid.source import Source
from fem_strips.grid.world import World
from fem_strips.meshing.pixel_fields import function_of_channels, function_of_owned_pixels
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.mpi.collectives import bounding_box
from fem_strips.runtime.mpi.failures import failing_together
from fem_strips.runtime.mpi.partition import GridPartition

# How far an image has values beyond the centres of its outer pixels. It ends at their edges, unless
# the mesh is as large as the image and has its corner on the first pixel's centre.
PIXEL_MARGIN = 0.5
OVERHANG_MARGIN = 1.0


def pixels_as_nodes(comm: MPI.Comm, source: Source, place: World) -> fem.Function:
    """Make a mesh with a node at the centre of each pixel, and the Q1 function. Collective."""
    partition = _checked_partition(comm, source.layout.size)
    domain = ghosted_grid_mesh(comm, partition)
    x = domain.geometry.x[:, : domain.topology.dim]
    x[:] = place.points(x)
    with failing_together(comm):
        own_pixels = source.colour(*partition.owned(comm.rank))
    space, _ = spaces_in_mesh_order(domain)
    return function_of_owned_pixels(space, own_pixels, "f")


def pixels_as_cells(comm: MPI.Comm, source: Source, place: World) -> fem.Function:
    """Make a mesh with a cell for each pixel, and the DG0 function. Collective."""
    node_shape = tuple(length + 1 for length in source.layout.size)
    partition = _checked_partition(comm, node_shape)
    domain = ghosted_grid_mesh(comm, partition)
    x = domain.geometry.x[:, : domain.topology.dim]
    x[:] = place.points(x - 0.5)
    with failing_together(comm):
        own_pixels = source.colour(*partition.cells(comm.rank))
    return _cell_function(domain, own_pixels.reshape(-1, source.layout.channels))


def _checked_partition(comm: MPI.Comm, node_shape: tuple[int, ...]) -> GridPartition:
    """Divide a grid among the ranks, or raise a ValueError if its indices overflow. Collective."""
    return PixelGrid(comm, node_shape).partition


def sampled_at_nodes(
    domain: mesh.Mesh, source: Source, place: World, nearest: bool
) -> fem.Function:
    """Interpolate at a mesh's nodes. Those outside the image get NaN. Collective."""
    space = fem.functionspace(domain, ("Lagrange", 1))
    pixels = place.inverse.points(space.tabulate_dof_coordinates()[:, : domain.topology.dim])
    margin = _covered_margin(domain, source, place)
    with failing_together(domain.comm):
        is_covered = are_within_image(source, pixels, margin)
        values = interpolate_image(source, pixels, is_covered, nearest)
    return function_of_channels(space, values, "f")


def sampled_on_cells(
    domain: mesh.Mesh, source: Source, place: World, nearest: bool
) -> fem.Function:
    """Give each cell the mean of what it covers, or the pixel `nearest` its centre. Collective."""
    pixels = place.inverse.points(coordinates_of(domain))
    corners = pixels[corner_nodes(domain)[: owned_cells(domain)]]
    margin = _covered_margin(domain, source, place)
    with failing_together(domain.comm):
        if nearest or len(corners) == 0:
            centres = corners.mean(axis=1)
            is_covered = are_within_image(source, centres, margin)
            values = interpolate_image(source, centres, is_covered, nearest=True).T
        else:
            values = _cell_means(source, corners, overhangs=margin == OVERHANG_MARGIN)
    return _cell_function(domain, values)


def _covered_margin(domain: mesh.Mesh, source: Source, place: World) -> float:
    """Return how far beyond the outer pixels' centres the image has values, in pixels. Collective.

    Raises:
        ValueError: If the mesh lies wholly outside a volume.
    """
    pixels = place.inverse.points(domain.geometry.x[:, : domain.topology.dim])
    box = bounding_box(domain.comm, pixels)
    low, high = box
    ends_before_image = (high < -PIXEL_MARGIN).any()
    begins_after_image = (low > last_pixel(source) + PIXEL_MARGIN).any()
    if source.layout.is_volume and (ends_before_image or begins_after_image):
        raise ValueError(
            "the mesh lies outside the volume: give the same world or spacing as for the mesh"
        )
    if are_within_image(source, box, OVERHANG_MARGIN).all():
        return OVERHANG_MARGIN
    return PIXEL_MARGIN


def _cell_means(source: Source, corners: Floats, overhangs: bool) -> Floats:
    """Read the box round the (cells, corners, d) `corners`, and average over each cell.

    If the mesh `overhangs`, the outer pixels go on beyond the image.
    """
    # The slope in a pixel needs its neighbours.
    first = np.rint(corners.min(axis=(0, 1)) - 1).clip(0, last_pixel(source)).astype(int)
    last = np.rint(corners.max(axis=(0, 1)) + 1).clip(0, last_pixel(source)).astype(int)
    values = read_between(source, first, last)
    if overhangs:
        values = np.pad(values, [(1, 1)] * len(first) + [(0, 0)], "edge")
        first -= 1
    return means_over_cells(values, corners - first + 0.5)


def _cell_function(domain: mesh.Mesh, values: Floats) -> fem.Function:
    """Make the DG0 function with these (owned cells, channels) values. Collective."""
    cell_count, channel_count = values.shape
    value_shape = (channel_count,) if channel_count > 1 else None
    f = fem.Function(fem.functionspace(domain, ("DG", 0, value_shape)), name="f")
    dofs = f.function_space.dofmap.list[:cell_count, 0]
    f.x.array.reshape(-1, channel_count)[dofs] = values
    f.x.scatter_forward()
    return f
