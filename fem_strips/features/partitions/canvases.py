"""The canvas of a grid, and that of any mesh."""

import numpy as np

from fem_strips.features.partitions.canvas import Canvas
from fem_strips.fem.cells import Cells
from fem_strips.fem.pixel_grid import PixelGrid
from fem_strips.fem.smoother import Smoother
from fem_strips.regions.graphs.grid_graph import GridGraph
from fem_strips.regions.graphs.mesh_graph import MeshGraph


def canvas_of_grid(lattice: GridGraph, grid: PixelGrid, smoother: Smoother, kappa: float) -> Canvas:
    size = float(grid.cell_lengths.prod() ** (1 / len(grid.shape)))
    return Canvas(
        lattice,
        smoother,
        kappa,
        size,
        grid.cell_lengths / size,
        to_dofs=lambda values: grid.to_dofs(values.reshape(lattice.box_shape)),
        to_nodes=lambda values: grid.to_block(values).ravel(),
    )


def canvas_of_mesh(cells: Cells, smoother: Smoother, kappa: float) -> Canvas:
    """Its nodes are the degrees of freedom of u. Collective."""
    d, size = cells.dimension, cells.typical_size
    x, ids = smoother.nodes()
    corners = smoother.midpoints.corners[smoother.known]
    network, _ = MeshGraph.of(cells.comm, x, corners, ids)
    volumes = network.node_volumes() / size**d
    network.reduce_copies(volumes, np.add)
    return Canvas(network, smoother, kappa, size, np.full(d, 1 / size), volumes.astype(np.float32))
