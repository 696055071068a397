"""What the pipeline leaves on each rank. It is then gathered into a result, or written."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np

from fem_strips.geometry.lines import Lines
from fem_strips.image.block import Block
from fem_strips.image.scaling import Scaling, resampled
from fem_strips.image.source import Source
from fem_strips.method.run import Outcome
from fem_strips.runtime.arrays import Array, Bools, Floats


@dataclass(frozen=True)
class ImageOutcome:
    """The fields are of the reduced image. The methods answer for the original; all are collective.

    The source must still be open.
    """

    source: Source
    scaling: Scaling
    block: Block
    on_mesh: Outcome
    u: Floats  # Like the block's values.
    warning: str | None

    @property
    def comm(self) -> MPI.Comm:
        return self.on_mesh.comm

    @property
    def reading(self) -> dict[str, Any]:
        ground = self.source.ground
        laid = {} if ground is None else {"ground": ground.shade, "opaque": ground.opaque}
        return self.block.reading | laid | self.source.declared.facts()

    def strips(self) -> Array:
        """This rank's part of them."""
        return self.scaling.to_full(self.on_mesh.strips)

    def lines(self, root: int | None) -> Lines:
        placement, (rows, columns) = self.scaling.placement, self.scaling.full
        corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * [columns - 1, rows - 1]
        walls = placement.pixels(np.stack([corners, np.roll(corners, -1, axis=0)], axis=1))
        lines = self.on_mesh.lines(walls, root)
        return lines if self.scaling.is_identity else lines.moved(placement.points)

    def smooth(self, rows: slice) -> Floats:
        """These rows of u, with all of the source's channels."""
        partition, layout = self.block.partition, self.source.layout
        columns = slice(0, layout.size[1])
        if self.scaling.is_identity:
            u = partition.fetch_rows(self.comm, self.u, rows)
            if u.shape[2] == layout.channels and not layout.has_alpha:
                return u
        else:
            down, reduced_rows = self.scaling.enlarging(0, rows)
            across, _ = self.scaling.enlarging(1, columns)
            u = resampled(partition.fetch_rows(self.comm, self.u, reduced_rows), down, across)
        smooth = self.source.read(rows, columns)
        colour = smooth[:, :, : layout.channels]
        np.copyto(colour, u, where=np.isfinite(colour).any(axis=2, keepdims=True) & np.isfinite(u))
        return smooth

    def cut(self, rows: slice) -> Bools:
        """These rows of cells, True on K."""
        down, across = self.scaling.reduced_cells(0)[rows], self.scaling.reduced_cells(1)
        first, stop = (int(down[0]), int(down[-1]) + 1) if len(down) else (0, 0)
        band = self.block.partition.fetch_rows(self.comm, self._K_as_pixels, slice(first, stop))
        return band[down - first][:, across]

    @cached_property
    def _K_as_pixels(self) -> Bools:
        K = np.zeros(self.u.shape[:2], bool)  # Each cell travels as its first pixel.
        K[:-1, :-1] = self.on_mesh.K.reshape(K[:-1, :-1].shape)
        return K
