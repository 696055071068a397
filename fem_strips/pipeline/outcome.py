"""What the pipeline leaves on each rank. It is then gathered into a result, or written."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np

from fem_strips.features.given.in_grids import lattice_of
from fem_strips.geometry.lines import Lines
from fem_strips.geometry.strips import positions
from fem_strips.geometry.surfels import are_of_sheets, drawn, in_voxels
from fem_strips.grid.block import Block
from fem_strips.grid.scaling import Scaling, resampled
from fem_strips.grid.source import Source
from fem_strips.grid.world import World
from fem_strips.meshing.solid.sources import solid_of_blocks
from fem_strips.meshing.solid.voxels import Solid
from fem_strips.pipeline.bands import Bands, Drawing
from fem_strips.pipeline.solution import Solution, line_lengths
from fem_strips.regions.polygons import RIM_ERROR, RegionMap, lines_along
from fem_strips.regions.regions import Regions, map_of
from fem_strips.regions.surfaces import Surfaces, surfaces_of
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.mpi.collectives import allgather
from fem_strips.runtime.mpi.failures import failing_together
from fem_strips.runtime.mpi.halo import with_nearby


@dataclass(frozen=True)
class Outcome:
    """The fields are of the reduced grid. The methods answer for the original; all are collective.

    The source must still be open.
    """

    source: Source
    scaling: Scaling
    block: Block
    solution: Solution
    u: Floats  # Like the block's values.
    warning: str | None
    _maps: dict[int | None, RegionMap] = field(default_factory=dict, init=False)

    @property
    def comm(self) -> MPI.Comm:
        return self.solution.comm

    @property
    def reading(self) -> dict[str, Any]:
        ground = self.source.ground
        laid = {} if ground is None else {"ground": ground.shade, "opaque": ground.opaque}
        return self.block.reading | laid | self.source.declared.facts()

    @cached_property
    def bands(self) -> Bands:
        return Bands(self.comm, self.scaling.full)

    @cached_property
    def drawing(self) -> Drawing:
        """Of an image."""
        return Drawing(self.bands, self.scaling.to_full(self.solution.edgels))

    def strips(self) -> Array:
        """This rank's part of them."""
        return self.scaling.to_full(self.solution.strips)

    def lines(self, root: int | None) -> Lines:
        """Of an image."""
        if self.solution.given is not None:
            regions, last = self.region_map(root), np.array(self.scaling.full[::-1]) - 1
            is_inside = ((regions.points >= 0) & (regions.points <= last)).all(axis=1)
            lengths = line_lengths(self.solution.parameters)
            with failing_together(self.comm):
                return lines_along(regions, lengths, is_inside[regions.edges].all(axis=1))
        placement, (rows, columns) = self.scaling.placement, self.scaling.full
        corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * [columns - 1, rows - 1]
        walls = placement.pixels(np.stack([corners, np.roll(corners, -1, axis=0)], axis=1))
        lines = self.solution.lines(walls, root)
        return lines if self.scaling.is_identity else lines.moved(placement.points)

    @cached_property
    def regions(self) -> Regions:
        """Those that were given, or those of a volume. An image's search leaves only curves."""
        if self.solution.given is not None:
            return self.solution.given
        from fem_strips.regions.closing.surfels import voxel_regions

        lattice = lattice_of(self.comm, self.block.partition, self.block.values)
        return voxel_regions(lattice, self.block.values, self.solution.own_surfels(), self._voxel)

    def region_map(self, root: int | None) -> RegionMap:
        """Of an image's given regions."""
        if root not in self._maps:
            self._maps[root] = map_of(self.regions.borders, self.comm, 1, RIM_ERROR, root)
        return self._maps[root]

    def surfaces(self) -> Surfaces:
        """This rank's part of a volume's."""
        return surfaces_of(self.regions.borders, self.comm)

    def widths(self, part: Surfaces) -> Floats | None:
        """Of this rank's triangles, if they are of sheets. Those are small enough to gather."""
        if not are_of_sheets(self.solution.edgels):
            return None
        points = allgather(self.comm, part.points)
        return part._replace(points=points).widths(self.solution.surfels())

    def solid(self, world: World | None) -> Solid:
        """A volume's regions, for the mesher."""
        spacing = self.source.spacing or (1.0,) * 3
        solid = solid_of_blocks(self.comm, self.block.partition, self.regions, spacing)
        return solid._replace(has_sheets=are_of_sheets(self.solution.edgels), world=world)

    def labels(self) -> Iterator[Ints]:
        """Those of the `regions`, in this rank's bands."""
        return self._in_bands(self.regions.labels)

    def edges(self) -> Iterator[Bools]:
        """In this rank's bands."""
        if not self.source.layout.is_volume:
            return self.drawing.edges()
        surfels, held = (
            in_voxels(self.solution.own_surfels(), self._voxel),
            self.block.partition.held(self.comm.rank),
        )
        box = np.array([(side.start, side.stop) for side in held[::-1]], float).T
        surfels = with_nearby(self.comm, surfels, positions(surfels), 3, box)
        return self._in_bands(drawn(surfels, held) & ~np.isnan(self.block.values[..., 0]))

    def _in_bands(self, block: Array) -> Iterator[Array]:
        return (self.block.partition.fetch_rows(self.comm, block, rows) for rows in self.bands.rows)

    @property
    def _voxel(self) -> Floats:
        return np.array(self.source.spacing)[::-1]

    def smooth(self, rows: slice) -> Floats:
        """These rows of u, or slices, with all of the source's channels."""
        partition, layout = self.block.partition, self.source.layout
        if self.scaling.is_identity:
            u = partition.fetch_rows(self.comm, self.u, rows)
            if u.shape[-1] == layout.channels and not layout.has_alpha:
                return u
        else:
            down, reduced_rows = self.scaling.enlarging(0, rows)
            across, _ = self.scaling.enlarging(1, slice(0, layout.size[1]))
            u = resampled(partition.fetch_rows(self.comm, self.u, reduced_rows), down, across)
        smooth = self.source.read(rows)
        colour = smooth[..., : layout.channels]
        np.copyto(colour, u, where=np.isfinite(colour).any(axis=-1, keepdims=True) & np.isfinite(u))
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
        K[:-1, :-1] = self.solution.K.reshape(K[:-1, :-1].shape)
        return K
