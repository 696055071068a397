"""The regions of a volume or a field as the mesher takes them: voxels, and smooth borders."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fem_strips.regions.borders import Borders
from fem_strips.regions.graphs.grid_graph import GridGraph
from fem_strips.regions.labelling.smooth_voxels import BLUR_RADIUS, smooth_borders
from fem_strips.regions.regions import Regions
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.arrays.boxes import Box
from fem_strips.runtime.mpi.partition import GridPartition, redistribute_boxes


class Solid(NamedTuple):
    """Regions whose labels are those of a box of voxels.

    Attributes:
        regions: The regions. If their borders are distributed, so are their labels.
        shape: The slices, rows and columns of the box.
        corners: Its least and its greatest outer corner, along x, y and z.
    """

    regions: Regions
    shape: tuple[int, ...]
    corners: Floats

    @property
    def held(self) -> Box:
        """The box of the voxels that this rank holds."""
        comm = self.regions.borders.comm
        return GridPartition.of(self.shape, comm.size).held(comm.rank)

    @property
    def graph(self) -> GridGraph:
        """The graph of the voxels that this rank holds."""
        return GridGraph(self.regions.borders.comm, self.shape, self.held, self.regions.labels > 0)

    def labels_in(self, box: Box) -> Ints:
        """Fetch the labels in a box, for which each rank may name its own. Collective."""
        comm = self.regions.borders.comm
        if comm.size == 1:
            return self.regions.labels[box]
        partition = GridPartition.of(self.shape, comm.size)
        held = [partition.held(rank) for rank in range(comm.size)]
        return redistribute_boxes(comm, self.regions.labels, held, comm.allgather(box))


def box_of(shape: tuple[int, ...], spacing: tuple[float, ...]) -> Floats:
    """Return the least and the greatest outer corner of a volume, along x, y and z."""
    in_voxels = np.array([np.zeros(3), shape[::-1]]) - 0.5
    corners: Floats = in_voxels * spacing[::-1]
    return corners


def solid_of_volume(regions: Regions, shape: tuple[int, ...], spacing: tuple[float, ...]) -> Solid:
    """Present the regions of a volume, which may be distributed or whole. Not collective."""
    solid = Solid(regions, shape, box_of(shape, spacing))
    borders = regions.borders
    lacks_outer_borders = borders.comm.size == 1 and borders.is_inner.all()
    if lacks_outer_borders and not regions.labels.all():
        borders = _with_outer_borders(solid, np.array(spacing[::-1]))
        return solid._replace(regions=replace(regions, borders=borders))
    return solid


def solid_of_field(regions: Regions, cell_volume: float, size: float, max_voxels: int) -> Solid:
    """Give voxels to the regions of a field, whose borders are whole. Not collective."""
    # Only here, since SciPy is slow to import.
    from fem_strips.meshing.solid.sampling.voxelisation import voxelise

    borders = regions.borders.selected(~regions.borders.is_crack)
    labels, corners = voxelise(borders, len(regions.table.regions), cell_volume, size, max_voxels)
    return Solid(Regions(labels, borders, regions.table), labels.shape, corners)


def _with_outer_borders(solid: Solid, voxel: Floats) -> Borders:
    """Add the borders toward missing data, which a saved result lacks."""
    inner = solid.regions.borders
    labels = solid.regions.labels
    voxel_counts = np.bincount(labels.ravel())[1:].astype(float)
    smooth = smooth_borders(solid.graph, np.pad(labels, BLUR_RADIUS, "edge"), voxel_counts)
    outer = smooth.selected(~smooth.is_inner)
    return Borders(
        points=np.concatenate([inner.points, outer.points * voxel]),
        elements=np.concatenate([inner.elements, outer.elements + len(inner.points)]),
        sides=np.concatenate([inner.sides, outer.sides]),
    )
