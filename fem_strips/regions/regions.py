"""`Regions`, the one product of every route, in the plane and in space.

Regions come from labels at the nodes of a grid (`in_grids`), from labels on a mesh (`in_meshes`),
or from the curves and surface elements of a search (`closing`). Label images and curves are made
from them in `polygons`, surfaces in `surfaces`, the tables of contacts in `contacts`, and tags and
meshes in the folder `meshing`.
"""

from dataclasses import dataclass, replace

import numpy as np

from fem_strips.regions.borders import Borders
from fem_strips.regions.table import RegionTable
from fem_strips.runtime.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Regions:
    """A division of the data into connected regions.

    The regions are numbered from 1, alike on any number of ranks. The label 0 stands for missing
    data and for the outside.

    Attributes:
        labels: The region of each pixel or voxel that this rank holds, in the shape of its block.
            On a user's mesh, it is the region of each of this rank's cells.
        borders: This rank's part of the lines or triangles round the regions.
        table: A row for each region and for each phase, the same on every rank.
        shear: For a sheared scan, the (3, 3) matrix that gives the borders their true shape. It
            keeps volumes. The areas in the table are true, and its centroids lie as the borders do.
    """

    labels: Ints
    borders: Borders
    table: RegionTable
    shear: Floats | None = None

    @property
    def true_borders(self) -> Borders:
        """The borders in their true shape, on which areas are to be measured."""
        if self.shear is None:
            return self.borders
        return replace(self.borders, points=self.borders.points @ self.shear.T)

    def with_true_areas(self, shear: Floats | None) -> "Regions":
        """Measure the areas of a scan's regions anew, if it has a `shear`. Collective."""
        if shear is None:
            return self
        sheared = replace(self, shear=shear)
        rows = self.table.regions.copy()
        rows["area"] = sheared.true_borders.measures(len(rows), origin=np.zeros(3)).surface
        return replace(sheared, table=self.table._replace(regions=rows))
