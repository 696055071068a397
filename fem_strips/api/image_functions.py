"""Images, and their results, as DOLFINx functions."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from fem_strips.fem.cells import require_cells
from fem_strips.fem.components import with_components
from fem_strips.fem.fields import Fields
from fem_strips.fem.pixel_grid import PixelGrid
from fem_strips.image.placement import Placement
from fem_strips.image.source import Source
from fem_strips.io.read.source import ImageLike, open_source
from fem_strips.runtime.arrays import Bools, Floats
from fem_strips.runtime.parallel import entered_together, failing_together, or_world

ROUNDING = 1e-6  # In pixels. A node so near a pixel's centre or side lies on it.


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
    """An image as a Lagrange function of degree 1, with a component for each channel. Collective.

    The values stay as they are; missing ones become NaN.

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
    """
    comm = or_world(comm) if mesh is None else mesh.comm
    with entered_together(comm, open_source(image, channel_axis=channel_axis)) as source:
        with failing_together(comm):
            placement = Placement.of(source.layout.size, pixel_size, origin, y_up)
        if mesh is None:
            grid, space = _placed_grid(comm, placement)
            with failing_together(comm):
                values = grid.to_dofs(source.colour(*grid.window))
        else:
            require_cells(mesh, may_be_solid=False)
            space = fem.functionspace(mesh, ("Lagrange", 1))
            pixels = placement.pixels(space.tabulate_dof_coordinates()[:, :2])
            # A mesh as large as the image, with its corner on the first pixel's centre, is meant to
            # be covered, though it overhangs on the far sides.
            is_covered = comm.allreduce(_within(source, pixels, 1.0).all(), MPI.LAND)
            with failing_together(comm):
                values = _sampled(
                    source, pixels, _within(source, pixels, 0.5) | is_covered, nearest
                )
    return _function(space, values, "f")


def fields_on_grid(
    comm: MPI.Comm, placement: Placement, f: Floats, u: Floats, K: Bools, kappa: float
) -> Fields:
    """On a new mesh, from this rank's block of f, of u and of the cells K. Collective."""
    grid, space = _placed_grid(comm, placement)
    return Fields.of(
        _function(space, grid.to_dofs(f), "f"),
        _function(space, grid.to_dofs(u), "u"),
        grid.cell_space,
        K.ravel(),
        kappa,
    )


def _placed_grid(comm: MPI.Comm, placement: Placement) -> tuple[PixelGrid, fem.FunctionSpace]:
    grid = PixelGrid(comm, placement.size)
    grid.mesh.geometry.x[:, :2] = placement.points(grid.mesh.geometry.x[:, :2])
    return grid, grid.space


def _function(space: fem.FunctionSpace, values: Floats, name: str) -> fem.Function:
    return with_components(space, values, (len(values),) if len(values) > 1 else (), name)


def _within(source: Source, pixels: Floats, margin: float) -> Bools:
    """Whether (column, row) is at most `margin` past the outer pixels' centres."""
    middle = (np.array(source.layout.size[::-1]) - 1) / 2
    within: Bools = (np.abs(pixels - middle) <= middle + margin + ROUNDING).all(axis=1)
    return within


def _sampled(source: Source, pixels: Floats, inside: Bools, nearest: bool) -> Floats:
    """(channels, n) values at (column, row)."""
    last = np.array(source.layout.size[::-1]) - 1
    values = np.full((source.layout.channels, len(pixels)), np.nan)
    if inside.any():
        at = pixels[inside].clip(0, last)
        whole = np.floor(at + 0.5 + ROUNDING)
        at = np.where(nearest | (np.abs(at - whole) < ROUNDING), whole, at)
        cell = np.minimum(at.astype(int), last - 1)
        low, high = cell.min(axis=0), cell.max(axis=0) + 2
        window = source.colour(slice(low[1], high[1]), slice(low[0], high[0]))
        total = np.zeros((len(at), len(values)))
        for corner in np.ndindex(2, 2):
            weight = np.prod(1 - np.abs(at - cell - corner), axis=1, keepdims=True)
            column, row = (cell - low + corner).T
            total += np.where(weight > 0, window[row, column], 0) * weight
        values[:, inside] = total.T
    return values
