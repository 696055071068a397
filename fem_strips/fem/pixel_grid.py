"""An image or a volume as a mesh of quadrilaterals or hexahedra, whose nodes are its pixels.

A `GridPartition` tells which rank owns each pixel. So each rank builds its own block of the mesh,
and DOLFINx need not partition a graph. The matrix-free operator and the searches need only the
numbering of that block, so DOLFINx's mesh and spaces are not built until something asks for them.
"""

import math
from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from fem_strips.fem import compat
from fem_strips.fem.cells import Cells
from fem_strips.runtime.arrays import Array, Floats, Ints
from fem_strips.runtime.arrays.bins import grid_bins, sort_into_bins
from fem_strips.runtime.arrays.boxes import (
    Box,
    flat_indices,
    format_shape,
    grid_cell_nodes,
    shape_of,
)
from fem_strips.runtime.costs import timed
from fem_strips.runtime.mpi.partition import GridPartition


class PixelGrid:
    """The nodes and the cells for images or volumes of one shape.

    Construction is collective, and so is the first use of `mesh`, `space` or `cell_space`.

    Pixel (row, column) lies at x = column and y = row, and z counts a volume's slices. Each of
    these is multiplied by its spacing.

    A rank numbers its cells row after row, and also its owned nodes. Then come its ghost nodes,
    which are the last column, row and slice of its block wherever another block follows. The dofs
    have the same numbers as the nodes and the cells.

    Args:
        comm: The communicator.
        shape: The number of pixels along each axis of the array.
        spacing: The distance between pixels, in the order of `shape`. By default it is 1.
        unit: Each rank's block starts at a multiple of so many pixels.

    Attributes:
        cell_lengths: The lengths of a cell along x, y and z.
        partition: How the pixels are divided among the ranks.
        window: This rank's block: the slices of the pixels that it holds, ghosts included.
        node_map: The index map of the nodes.
    """

    @timed("mesh")
    def __init__(
        self,
        comm: MPI.Comm,
        shape: tuple[int, ...],
        spacing: tuple[float, ...] | None = None,
        unit: int = 1,
    ) -> None:
        self.comm = comm
        self.shape = shape
        self.cell_lengths = np.array(spacing)[::-1] if spacing else np.ones(len(shape))
        self.partition = GridPartition.of(shape, comm.size, unit)
        self._require_indices_to_fit()
        self.window = self.partition.held(comm.rank)
        self._held_shape = shape_of(self.window)
        self._owned_shape = shape_of(self.partition.owned(comm.rank))
        self.node_map = self._make_node_map()

    @cached_property
    def corners(self) -> Ints:
        """The nodes of each of this rank's cells, in Basix's order."""
        corners = self._list_corners()
        corners.flags.writeable = False  # As DOLFINx's dofs are, or Numba would compile twice.
        return corners

    @cached_property
    def mesh(self) -> Mesh:
        """DOLFINx's mesh of the grid, which has no ghost cells."""
        return self._build_mesh()

    @property
    def space(self) -> fem.FunctionSpace:
        """The scalar Q1 space on the `mesh`."""
        return self._spaces[0]

    @property
    def cell_space(self) -> fem.FunctionSpace:
        """The DG0 space on the `mesh`."""
        return self._spaces[1]

    def to_dofs(self, block: Array) -> Array:
        """Copy this rank's `block` of pixels into the order of the dofs.

        The result is shaped (dofs,), or (channels, dofs) if the block has a last axis of channels.
        """
        channel_shape = block.shape[len(self.shape) :]
        values = np.empty((*channel_shape, math.prod(self._held_shape)), block.dtype)
        for channel in np.ndindex(channel_shape):
            self._copy_to_dofs(block[..., *channel], values[channel])
        return values

    def to_block(self, values: Array) -> Array:
        """Arrange `values` as this rank's block of pixels, which undoes `to_dofs`.

        On a rank without ghosts, the result may be a view of `values`.
        """
        channel_shape = values.shape[:-1]
        block_shape = channel_shape + self._held_shape
        if self._held_shape == self._owned_shape:
            block = values.reshape(block_shape)
        else:
            block = np.empty(block_shape, values.dtype)
            for channel in np.ndindex(channel_shape):
                for in_dofs, in_block in self._matching_views(values[channel], block[channel]):
                    in_block[:] = in_dofs
        return np.moveaxis(block, 0, -1) if channel_shape else block

    @timed("mesh")
    def cells(self) -> Cells:
        """Describe this rank's cells without measuring them, which costs far less than `cells_of`.

        An image's spacing must be 1.
        """
        dimension = len(self.shape)
        is_image = dimension == 2
        box = self.partition.cells(self.comm.rank)
        if is_image:
            rows, columns = box
            bins = grid_bins(rows, columns)
        else:
            bins = sort_into_bins(self._midpoints(box))
        size = float(self.cell_lengths.prod() ** (1 / dimension))
        cells_along_axes = np.array(self.shape[::-1]) - 1
        return Cells(
            comm=self.comm,
            size=np.full(len(self.corners), size, np.float32),
            nodes=self._coordinates(columns=3),
            corners=self.corners,
            bins=bins,
            radius=float(np.linalg.norm(self.cell_lengths)) / 2,
            typical_size=size,
            extent=cells_along_axes * self.cell_lengths,
            is_grid=is_image,
            voxel=None if is_image else self.cell_lengths,
        )

    def _require_indices_to_fit(self) -> None:
        """Raise a ValueError if the grid is too large for the integers of PETSc or of DOLFINx."""
        dimension = len(self.shape)
        max_petsc_index = np.iinfo(PETSc.IntType).max
        # PETSc counts the entries of a rank's matrix. DOLFINx counts its cells' corners, in int32.
        entries_per_row = 3**dimension
        corners_per_cell = 2**dimension
        max_pixels_per_rank = min(max_petsc_index // entries_per_row, 2**31 // corners_per_cell)
        max_pixels = min(max_petsc_index, max_pixels_per_rank * self.partition.count)
        if math.prod(self.shape) > max_pixels:
            raise ValueError(
                f"{format_shape(self.shape)} pixels on {self.comm.size} ranks overflow 32-bit "
                "indices: use more ranks and, beyond 2 gigapixels, a PETSc with 64-bit indices"
            )

    @cached_property
    def _spaces(self) -> tuple[fem.FunctionSpace, fem.FunctionSpace]:
        with timed("mesh"):
            return compat.spaces_in_mesh_order(self.mesh)

    @timed("mesh")
    def _build_mesh(self) -> Mesh:
        """Build this rank's block of the mesh. Collective."""
        x = self._coordinates(columns=len(self.shape))
        cells = self._list_corners()
        node_ids = self.to_dofs(flat_indices(self.window, self.shape))
        cells_along_axes = [length - 1 for length in self.shape]
        cell_ids = flat_indices(self.partition.cells(self.comm.rank), cells_along_axes).ravel()
        return compat.mesh_from_partition(self.comm, self.node_map, cells, x, node_ids, cell_ids)

    def _list_corners(self) -> Ints:
        node_numbers = np.arange(math.prod(self._held_shape), dtype=np.int32)
        return grid_cell_nodes(self.to_block(node_numbers))

    def _coordinates(self, columns: int) -> Floats:
        """Return the (nodes, columns) coordinates. Any column beyond the dimension is 0."""
        x = np.zeros((math.prod(self._held_shape), columns))
        for axis, indices in enumerate(np.ogrid[self.window][::-1]):
            self._copy_to_dofs(indices * self.cell_lengths[axis], x[:, axis])
        return x

    def _ghost_pixels(self) -> Ints:
        """Return each ghost node's index in the array, shaped (ghosts, dimension)."""
        columns = []
        for indices in np.ogrid[self.window]:
            _, *ghost_parts = self._parts(np.broadcast_to(indices, self._held_shape))
            columns.append(np.concatenate([part.ravel() for part in ghost_parts]))
        return np.column_stack(columns)

    def _make_node_map(self) -> IndexMap:
        """Make the index map of the nodes. Collective."""
        owned_boxes = [self.partition.owned(rank) for rank in range(self.comm.size)]
        return grid_index_map(self.comm, self.partition, owned_boxes, self._ghost_pixels())

    def _copy_to_dofs(self, block: Array, values: Array) -> None:
        """Fill the (dofs,) `values` from `block`, which is broadcast to the shape of the window."""
        block = np.broadcast_to(block, self._held_shape)
        for in_dofs, in_block in self._matching_views(values, block):
            in_dofs[:] = in_block

    def _parts(self, block: Array) -> list[Array]:
        """Divide a `block` into views that follow each other in the order of the dofs.

        The first has the owned nodes. The others have the ghosts of the last column, the last row
        and the last slice, and may be empty.
        """
        owned = tuple(slice(length) for length in self._owned_shape)
        parts = [block[owned]]
        for axis in reversed(range(len(owned))):
            first_ghost = self._owned_shape[axis]
            parts.append(block[*owned[:axis], first_ghost:])
        return parts

    def _matching_views(self, values: Array, block: Array) -> list[tuple[Array, Array]]:
        """Pair each of the `_parts` of `block` with a view of its nodes in the (dofs,) `values`."""
        pairs = []
        start = 0
        for in_block in self._parts(block):
            in_dofs = values[start : start + in_block.size].reshape(in_block.shape)
            pairs.append((in_dofs, in_block))
            start += in_block.size
        return pairs

    def _midpoints(self, box: Box) -> Floats:
        """Return the (n, dimension) midpoints of the cells in `box`, row after row."""
        dimension = len(box)
        points = np.empty((*shape_of(box), dimension))
        for axis, indices in enumerate(np.ogrid[box][::-1]):
            points[..., axis] = (indices + 0.5) * self.cell_lengths[axis]
        return points.reshape(-1, dimension)


def grid_index_map(
    comm: MPI.Comm, partition: GridPartition, boxes: list[Box], ghosts: Ints
) -> IndexMap:
    """Make the index map of a grid's nodes or of its cells. Collective.

    Args:
        comm: The communicator.
        partition: The division of the grid. A cell belongs to the owner of its first pixel.
        boxes: For each rank, the nodes or the cells that it owns. It numbers them row after row.
        ghosts: The (n, dimension) indices in the grid of this rank's ghosts.
    """
    box_starts = np.array([[side.start for side in box] for box in boxes])
    box_shapes = np.array([shape_of(box) for box in boxes])
    box_sizes = box_shapes.prod(axis=1)
    first_numbers = np.cumsum(box_sizes) - box_sizes

    owners = partition.owner(*ghosts.T)
    indices_in_box = ghosts - box_starts[owners]
    numbers_in_box = np.zeros(len(owners), np.int64)
    for axis in range(ghosts.shape[1]):
        numbers_in_box = numbers_in_box * box_shapes[owners, axis] + indices_in_box[:, axis]
    ghost_numbers = first_numbers[owners] + numbers_in_box
    return compat.index_map(comm, int(box_sizes[comm.rank]), ghost_numbers, owners)
