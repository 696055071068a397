"""An image as a distributed mesh: pixels are the nodes, and each rank builds its own block."""

import math

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from fem_strips.fem import compat
from fem_strips.fem.cells import Cells
from fem_strips.runtime.arrays import Array, Floats, Ints
from fem_strips.runtime.costs import phase
from fem_strips.runtime.partition import Partition


class PixelGrid:
    """The mesh for images of `shape`. Construction is collective.

    Pixel (row, column) lies at x = column, y = row.
    """

    @phase("mesh")
    def __init__(self, comm: MPI.Comm, shape: tuple[int, int]) -> None:
        self.comm, self.shape = comm, shape
        self.partition = Partition.of(shape, comm.size)
        most = np.iinfo(PETSc.IntType).max
        if math.prod(shape) > min(most, min(most // 9, 2**31 // 4) * self.partition.count):
            raise ValueError(
                f"{shape[0]} × {shape[1]} pixels on {comm.size} ranks overflow 32-bit indices: "
                "use more ranks and, beyond 2 gigapixels, a PETSc with 64-bit indices"
            )
        self.window = self.partition.held(comm.rank)

        rows, columns = np.mgrid[self.window]
        self._block_shape = rows.shape
        is_ghost = np.ones(rows.shape, bool)
        self.partition.owned_part(comm.rank, is_ghost)[:] = False
        order = np.argsort(is_ghost, axis=None, kind="stable")  # DOLFINx wants ghosts last.
        number = np.empty(rows.shape, np.int32)
        number.flat[order] = np.arange(len(order))
        ghosts, owners = self._global_numbers(rows[is_ghost], columns[is_ghost])
        cell_ids = (rows[:-1, :-1] * (shape[1] - 1) + columns[:-1, :-1]).ravel()
        rows, columns = rows.ravel()[order], columns.ravel()[order]
        self.mesh = compat.mesh_from_partition(
            comm,
            compat.index_map(comm, len(order) - len(ghosts), ghosts, owners),
            cells=_corners(number),
            x=np.column_stack([columns, rows]).astype(np.float64),
            node_ids=rows * shape[1] + columns,
            cell_ids=cell_ids,
        )

    def _global_numbers(self, rows: Ints, columns: Ints) -> tuple[Ints, Ints]:
        """The numbers that their owners give to these pixels, and those owners."""
        owned = [self.partition.owned(rank) for rank in range(self.partition.count)]
        top, bottom, left, right = np.array(
            [(r.start, r.stop, c.start, c.stop) for r, c in owned]
        ).T
        counts = (bottom - top) * (right - left)
        k = self.partition.owner(rows, columns)
        first = (np.cumsum(counts) - counts)[k]
        return first + (rows - top[k]) * (right - left)[k] + columns - left[k], k

    def dofs(self, space: fem.FunctionSpace) -> Ints:
        """The degree of freedom in the Q1 `space` of each pixel in this rank's `window`."""
        dofs = np.empty(self._block_shape, np.int32)
        if dofs.size:
            corners = space.dofmap.list.reshape(dofs.shape[0] - 1, dofs.shape[1] - 1, 4)
            dofs[:-1, :-1], dofs[:-1, 1:], dofs[1:, :-1], dofs[1:, 1:] = np.moveaxis(corners, 2, 0)
        return dofs

    def to_dofs(self, space: fem.FunctionSpace, block: Array) -> Floats:
        """This rank's (rows, columns, channels) block as (channels, dofs)."""
        values = np.empty((block.shape[2], block.shape[0] * block.shape[1]))
        values[:, self.dofs(space)] = np.moveaxis(block, 2, 0)
        return values

    def to_block(self, space: fem.FunctionSpace, values: Array) -> Array:
        """The inverse of `to_dofs`."""
        return np.moveaxis(values[:, self.dofs(space)], 0, 2)

    @phase("mesh")
    def cells(self) -> Cells:
        """What `cells_of` gives for a grid in pixel coordinates, at a fraction of its cost."""
        nodes, corners = self.mesh.geometry.x, compat.geometry_dofmap(self.mesh)
        bottom, right = self.shape[0] - 1, self.shape[1] - 1
        rim = np.concatenate(
            [
                np.linspace([0, 0], [right, 0], right, endpoint=False),
                np.linspace([right, 0], [right, bottom], bottom, endpoint=False),
                np.linspace([right, bottom], [0, bottom], right, endpoint=False),
                np.linspace([0, bottom], [0, 0], bottom, endpoint=False),
            ]
        )
        return Cells(
            comm=self.comm,
            size=np.ones(len(corners), np.float32),
            nodes=nodes,
            corners=corners,
            radius=0.5**0.5,
            typical_size=1.0,
            boundary=np.stack([rim, np.roll(rim, -1, axis=0)], axis=1),
        )


def _corners(number: Ints) -> Ints:
    """The four nodes of each cell, in Basix's order."""
    corners = [number[:-1, :-1], number[:-1, 1:], number[1:, :-1], number[1:, 1:]]
    return np.stack(corners, axis=-1).reshape(-1, 4)
