"""The mesh whose nodes are an image's pixels, with the ghost cells that `dS` needs.

It has the blocks of a `PixelGrid`, which has no ghost cells because our own solves need none.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from dolfinx.common import IndexMap

from fem_strips.fem.compat import mesh_from_partition
from fem_strips.fem.pixel_grid import grid_index_map
from fem_strips.runtime.arrays import Ints
from fem_strips.runtime.arrays.boxes import (
    Box,
    flat_indices,
    grid_cell_nodes,
    intersection_within,
    shape_of,
    widened_box,
)
from fem_strips.runtime.mpi.partition import GridPartition


def ghosted_grid_mesh(comm: MPI.Comm, partition: GridPartition) -> mesh.Mesh:
    """Make the mesh of a grid, with a layer of ghost cells round each rank's block. Collective.

    Pixel (row, column) lies at x = column and y = row. A rank numbers its owned nodes row after
    row, and also its owned cells.
    """
    shape = partition.size
    cell_shape = tuple(length - 1 for length in shape)
    node_boxes = [partition.owned(rank) for rank in range(comm.size)]
    cell_boxes = [partition.cells(rank) for rank in range(comm.size)]
    node_window = widened_box(partition.held(comm.rank), 1, shape)
    cell_window = widened_box(partition.cells(comm.rank), 1, cell_shape)
    node_map, node_order = _owned_first(comm, partition, node_boxes, node_window)
    cell_map, cell_order = _owned_first(comm, partition, cell_boxes, cell_window)

    node_numbers = np.empty(shape_of(node_window), np.int32)
    node_numbers.flat[node_order] = np.arange(len(node_order))
    cells = grid_cell_nodes(node_numbers)[cell_order]

    node_ids = flat_indices(node_window, shape).ravel()[node_order]
    cell_ids = flat_indices(cell_window, cell_shape).ravel()[cell_order]
    x = np.column_stack(np.unravel_index(node_ids, shape)[::-1]).astype(float)
    return mesh_from_partition(comm, node_map, cells, x, node_ids, cell_ids, cell_map)


def _owned_first(
    comm: MPI.Comm, partition: GridPartition, boxes: list[Box], window: Box
) -> tuple[IndexMap, Ints]:
    """Order the nodes or the cells of a `window` as DOLFINx wants them. Collective.

    Args:
        comm: The communicator.
        partition: The division of the grid.
        boxes: For each rank, the nodes or the cells that it owns.
        window: Those that this rank is to have.

    Returns:
        Their index map, and the flat index in the window of each: the owned ones, then the ghosts.
    """
    is_ghost = np.ones(shape_of(window), bool)
    is_ghost[intersection_within(boxes[comm.rank], window, frame=window)] = False
    window_start = np.array([side.start for side in window])
    ghosts = window_start + np.argwhere(is_ghost)
    order = np.argsort(is_ghost, axis=None, kind="stable")
    return grid_index_map(comm, partition, boxes, ghosts), order
