"""An image or a volume as a mesh: pixels are the nodes, and each rank builds its own block."""

import math

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fem_strips.fem import compat
from fem_strips.fem.cells import Cells
from fem_strips.runtime.arrays import Array, Floats, Ints
from fem_strips.runtime.arrays.bins import grid_bins, sort_into_bins
from fem_strips.runtime.arrays.boxes import Box, corners_of, flat_indices, format_shape, shape_of
from fem_strips.runtime.costs import phase
from fem_strips.runtime.mpi.partition import Partition


class PixelGrid:
    """The mesh, and its Q1 and DG0 spaces, for images or volumes of `shape`. Collective.

    Pixel (row, column) lies at x = column, y = row, and z counts a volume's slices. Those are
    multiplied by the `spacing`, which is in the order of `shape`. A rank numbers its cells row
    after row, and its owned nodes likewise. Then come its ghosts, which are the last column, row
    and slice of its block. The degrees of freedom have the same numbers.
    """

    @phase("mesh")
    def __init__(
        self,
        comm: MPI.Comm,
        shape: tuple[int, ...],
        spacing: tuple[float, ...] | None = None,
        unit: int = 1,
    ) -> None:
        self.comm, self.shape, dimension = comm, shape, len(shape)
        self.cell_lengths = np.array(spacing or (1.0,) * dimension)[
            ::-1
        ]  # Of a cell, along x, y and z.
        self.partition = Partition.of(shape, comm.size, unit)
        most = np.iinfo(PETSc.IntType).max
        for_a_rank = min(most // 3**dimension, 2**31 // 2**dimension)
        if math.prod(shape) > min(most, for_a_rank * self.partition.count):
            raise ValueError(
                f"{format_shape(shape)} pixels on {comm.size} ranks overflow 32-bit "
                "indices: use more ranks and, beyond 2 gigapixels, a PETSc with 64-bit indices"
            )
        self.window = self.partition.held(comm.rank)
        self._held, self._owned = shape_of(self.window), shape_of(self.partition.owned(comm.rank))
        owned, x = math.prod(self._owned), np.empty((math.prod(self._held), dimension))
        for axis, index in enumerate(np.ogrid[self.window][::-1]):
            self._put(index, x[:, axis])
        ghosts = self._global_numbers(x[owned:, ::-1].astype(np.int64))
        if spacing:
            x *= self.cell_lengths
        self.mesh = compat.mesh_from_partition(
            comm,
            compat.index_map(comm, owned, *ghosts),
            cells=corners_of(self.to_block(np.arange(len(x), dtype=np.int32))),
            x=x,
            node_ids=self.to_dofs(flat_indices(self.window, shape)),
            cell_ids=flat_indices(self.partition.cells(comm.rank), [n - 1 for n in shape]).ravel(),
        )
        del x
        self.space, self.cell_space = compat.spaces_in_mesh_order(self.mesh)

    def _global_numbers(self, pixels: Ints) -> tuple[Ints, Ints]:
        """The numbers that their owners give to these (n, d) pixels, and those owners."""
        owned = [self.partition.owned(rank) for rank in range(self.partition.count)]
        starts = np.array([[side.start for side in box] for box in owned])
        shapes = np.array([shape_of(box) for box in owned])
        k, counts, number = self.partition.owner(*pixels.T), shapes.prod(axis=1), 0
        for at, length in zip((pixels - starts[k]).T, shapes[k].T, strict=True):
            number = number * length + at
        return (np.cumsum(counts) - counts)[k] + number, k

    def _parts(self, values: Array, block: Array) -> list[tuple[Array, Array]]:
        """Views of the same nodes in both: the owned ones, then the last column, row and slice."""
        owned = tuple(map(slice, self._owned))
        ghosts = [block[*owned[:axis], length:] for axis, length in enumerate(self._owned)]
        parts = block[owned], *ghosts[::-1]
        ends = np.cumsum([part.size for part in parts])
        return [
            (a.reshape(b.shape), b) for a, b in zip(np.split(values, ends), parts, strict=False)
        ]

    def _put(self, block: Array, values: Array) -> None:
        for target, source in self._parts(values, np.broadcast_to(block, self._held)):
            target[:] = source

    def to_dofs(self, block: Array) -> Array:
        """This rank's block as (dofs,), or with a last axis of channels as (channels, dofs)."""
        channels = block.shape[len(self.shape) :]
        values = np.empty((*channels, math.prod(self._held)), block.dtype)
        for channel in np.ndindex(channels):
            self._put(block[..., *channel], values[channel])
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
        return block if values.ndim == 1 else np.moveaxis(block, 0, -1)

    @phase("mesh")
    def cells(self) -> Cells:
        """What `cells_of` gives for a grid that has not been moved, at a fraction of its cost."""
        corners, box = compat.geometry_dofmap(self.mesh), self.partition.cells(self.comm.rank)
        size = float(self.cell_lengths.prod() ** (1 / len(box)))
        return Cells(
            comm=self.comm,
            size=np.full(len(corners), size, np.float32),
            nodes=self.mesh.geometry.x,
            corners=corners,
            bins=grid_bins(*box) if len(box) == 2 else sort_into_bins(self._midpoints(box)),
            radius=float(np.linalg.norm(self.cell_lengths)) / 2,
            typical_size=size,
            domain=self.mesh,
            extent=(np.array(self.shape[::-1]) - 1) * self.cell_lengths,
            is_grid=len(box) == 2,
            voxel=None if len(box) == 2 else self.cell_lengths,
        )

    def _midpoints(self, box: Box) -> Floats:
        points = np.empty((*shape_of(box), len(box)))
        for axis, index in enumerate(np.ogrid[box][::-1]):
            points[..., axis] = (index + 0.5) * self.cell_lengths[axis]
        return points.reshape(-1, len(box))
