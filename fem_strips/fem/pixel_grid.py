"""An image as a distributed mesh: pixels are the nodes, and each rank builds its own block."""

import math

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fem_strips.fem import compat
from fem_strips.fem.cells import Cells
from fem_strips.runtime.arrays import Array, Floats, Ints
from fem_strips.runtime.bins import grid_bins
from fem_strips.runtime.costs import phase
from fem_strips.runtime.partition import Partition


class PixelGrid:
    """The mesh, and its Q1 and DG0 spaces, for images of `shape`. Construction is collective.

    Pixel (row, column) lies at x = column, y = row. A rank numbers its cells row after row, and its
    owned nodes likewise. Then come its ghosts, which are the last column and the last row of its
    block. The degrees of freedom have the same numbers.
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
        self._held, self._owned = (
            (rows.stop - rows.start, columns.stop - columns.start)
            for rows, columns in (self.window, self.partition.owned(comm.rank))
        )
        owned, (rows, columns) = math.prod(self._owned), np.ogrid[self.window]
        x = np.empty((math.prod(self._held), 2))
        self._put(columns, x[:, 0])
        self._put(rows, x[:, 1])
        ghosts = self._global_numbers(*x[owned:, ::-1].astype(np.int64).T)
        self.mesh = compat.mesh_from_partition(
            comm,
            compat.index_map(comm, owned, *ghosts),
            cells=_corners(self.to_block(np.arange(len(x), dtype=np.int32))),
            x=x,
            node_ids=self.to_dofs(rows * shape[1] + columns),
            cell_ids=(rows[:-1] * (shape[1] - 1) + columns[:, :-1]).ravel(),
        )
        del x
        self.space, self.cell_space = compat.spaces_in_mesh_order(self.mesh)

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

    def _parts(self, values: Array, block: Array) -> list[tuple[Array, Array]]:
        """Views of the same nodes in both: the owned ones, the last column, and the last row."""
        rows, columns = self._owned
        parts = block[:rows, :columns], block[:rows, columns:], block[rows:]
        ends = np.cumsum([part.size for part in parts])
        return [
            (a.reshape(b.shape), b) for a, b in zip(np.split(values, ends), parts, strict=False)
        ]

    def _put(self, block: Array, values: Array) -> None:
        for target, source in self._parts(values, np.broadcast_to(block, self._held)):
            target[:] = source

    def to_dofs(self, block: Array) -> Array:
        """This rank's (rows, columns) block as (dofs,), or with channels as (channels, dofs)."""
        values = np.empty((*block.shape[2:], math.prod(self._held)), block.dtype)
        for channel in np.ndindex(block.shape[2:]):
            self._put(block[:, :, *channel], values[channel])
        return values

    def to_block(self, values: Array) -> Array:
        """The inverse of `to_dofs`. It may be a view."""
        shape = *values.shape[:-1], *self._held
        block = (
            values.reshape(shape) if self._held == self._owned else np.empty(shape, values.dtype)
        )
        if self._held != self._owned:
            for channel in np.ndindex(values.shape[:-1]):
                for source, target in self._parts(values[channel], block[channel]):
                    target[:] = source
        return np.moveaxis(block, (-2, -1), (0, 1))

    @phase("mesh")
    def cells(self) -> Cells:
        """What `cells_of` gives for a grid in pixel coordinates, at a fraction of its cost."""
        corners = compat.geometry_dofmap(self.mesh)
        return Cells(
            comm=self.comm,
            size=np.ones(len(corners), np.float32),
            nodes=self.mesh.geometry.x,
            corners=corners,
            bins=grid_bins(*self.partition.cells(self.comm.rank)),
            radius=0.5**0.5,
            typical_size=1.0,
            boundary=self._boundary(),
            is_grid=True,
        )

    def _boundary(self) -> Floats:
        """The facets of this rank's cells that lie on the border of the image."""
        sides = [np.empty((0, 2, 2))]
        for axis in 0, 1:
            across, along = self.window[axis], self.window[1 - axis]
            ends = np.arange(along.start, along.stop - 1)[:, None] + np.arange(2.0)
            for at in {0, self.shape[axis] - 1} & {across.start, across.stop - 1}:
                sides.append(np.stack([ends, np.full_like(ends, at)][:: 1 - 2 * axis], axis=2))
        return np.concatenate(sides)


def _corners(number: Ints) -> Ints:
    """The four nodes of each cell, in Basix's order."""
    corners = [number[:-1, :-1], number[:-1, 1:], number[1:, :-1], number[1:, 1:]]
    return np.stack(corners, axis=-1).reshape(-1, 4)
