"""The regions of a field, on the user's own mesh."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from dolfinx import fem, mesh

from fem_strips.api.facet_tags import facet_tags_of
from fem_strips.fem.compat import geometry_dofmap
from fem_strips.fem.components import cell_means
from fem_strips.fem.tagged_mesh import tags_of
from fem_strips.geometry.regions.region_map import RegionMap
from fem_strips.runtime.arrays import Array, Floats, Ints
from fem_strips.runtime.parallel import failing_together


class FieldRegions:
    """Every rank makes the same map, and then tags its own cells, each when first asked.

    `properties` needs sums over all ranks. So that one rank alone can ask for it, construction on
    several ranks computes it at once, and is collective.
    """

    def __init__(self, f: fem.Function, make_map: Callable[[], RegionMap]) -> None:
        self._f, self._mesh, self._make_map = f, f.function_space.mesh, make_map
        if self._mesh.comm.size > 1:
            _ = self.properties

    @cached_property
    def map(self) -> RegionMap:
        return self._make_map()

    @cached_property
    def properties(self) -> Array:
        from fem_strips.geometry.regions.finding import label_sums, means_of

        comm, owned = self._mesh.comm, self._mesh.topology.index_map(2).size_local
        with failing_together(comm):
            a, b, c, d = (self._corners[:owned, k] for k in (0, 1, 2, -1))
            first, second = (b - a, c - a) if self._corners.shape[1] == 3 else (d - a, c - b)
            area = np.abs(first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0])
            part = self._labels[:owned], cell_means(self._f)[:owned], area
            sums = label_sums(self.map.region_count, [part])
            del self._corners
        return self.map.properties(means_of(comm.allreduce(sums)))

    @cached_property
    def cell_tags(self) -> mesh.MeshTags:
        return tags_of(self._mesh, 2, self._labels, "region_tags")

    @cached_property
    def facet_tags(self) -> mesh.MeshTags:
        """Collective."""
        from fem_strips.geometry.regions.graph import are_crossed

        def crossed(cells: Floats, facets: Floats) -> Array:
            """A facet stands for a curve that passes between the midpoints of its two cells."""
            regions = self.map
            cracks = regions.points[regions.edges[regions.sides[:, 0] == regions.sides[:, 1]]]
            return are_crossed(np.stack([cells, facets], axis=1), cracks)

        with failing_together(self._mesh.comm):
            labels = self._labels
        return facet_tags_of(self._mesh, labels, crossed)

    @cached_property
    def _corners(self) -> Floats:
        count = 3 if self._mesh.topology.cell_type == mesh.CellType.triangle else 4
        corners: Floats = self._mesh.geometry.x[:, :2][geometry_dofmap(self._mesh)[:, :count]]
        return corners

    @cached_property
    def _labels(self) -> Ints:
        """Of the owned and the ghost cells, by their midpoints."""
        labels = self.map.labels_at(self._corners.mean(axis=1))
        return np.where(np.isfinite(cell_means(self._f)).all(axis=1), labels, 0)
