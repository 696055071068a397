"""The regions of a field as tags on the user's own mesh."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem, mesh

from fem_strips.fem.compat import geometry_dofmap, owned_cells
from fem_strips.fem.components import cell_means
from fem_strips.fem.fields import Fields, tags_of
from fem_strips.fem.nodal import whole_mesh
from fem_strips.geometry.regions.region_map import RegionMap
from fem_strips.geometry.regions.table import label_sums, means_of
from fem_strips.meshing.facet_tags import facet_tags_of
from fem_strips.runtime.arrays import Array, Floats, Ints
from fem_strips.runtime.messages import exchange, join
from fem_strips.runtime.parallel import failing_together

if TYPE_CHECKING:  # SciPy and Shapely are loaded only once regions are asked for.
    from fem_strips.geometry.solids.surfaces import Surfaces


class FieldRegions(ABC):
    """Each part is made when it is first asked for.

    `properties` needs all ranks. So that one rank alone can ask for it, construction on several
    ranks computes it at once, and is collective.
    """

    def __init__(self, fields: Fields) -> None:
        self._fields, self._mesh = fields, fields.mesh
        if self._mesh.comm.size > 1:
            _ = self.properties

    @property
    @abstractmethod
    def properties(self) -> Array: ...

    @property
    @abstractmethod
    def _labels(self) -> Ints:
        """Of the owned and the ghost cells."""

    @abstractmethod
    def _are_crossed(self, cells: Floats, facets: Floats) -> Array:
        """As `facet_tags_of` asks it."""

    @cached_property
    def cell_tags(self) -> mesh.MeshTags:
        return tags_of(self._mesh, self._mesh.topology.dim, self._labels, "region_tags")

    @cached_property
    def facet_tags(self) -> mesh.MeshTags:
        """Collective."""
        return facet_tags_of(self._mesh, self._labels, self._are_crossed)


class PlaneRegions(FieldRegions):
    """Every rank makes the same map, and tags its own cells by their midpoints."""

    def __init__(self, fields: Fields, make_map: Callable[[], RegionMap]) -> None:
        self._make_map = make_map
        super().__init__(fields)

    @cached_property
    def map(self) -> RegionMap:
        return self._make_map()

    @cached_property
    def properties(self) -> Array:
        comm, owned = self._mesh.comm, owned_cells(self._mesh)
        with failing_together(comm):
            a, b, c, d = (self._corners[:owned, k] for k in (0, 1, 2, -1))
            first, second = (b - a, c - a) if self._corners.shape[1] == 3 else (d - a, c - b)
            area = np.abs(first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0])
            part = self._labels[:owned], cell_means(self._fields.f)[:owned], area
            sums = label_sums(self.map.region_count, [part])
            del self._corners
        return self.map.properties(means_of(comm.allreduce(sums)))

    @cached_property
    def _corners(self) -> Floats:
        count = 3 if self._mesh.topology.cell_type == mesh.CellType.triangle else 4
        corners: Floats = self._mesh.geometry.x[:, :2][geometry_dofmap(self._mesh)[:, :count]]
        return corners

    @cached_property
    def _labels(self) -> Ints:
        labels = self.map.labels_at(self._corners.mean(axis=1))
        return np.where(np.isfinite(cell_means(self._fields.f)).all(axis=1), labels, 0)

    def _are_crossed(self, cells: Floats, facets: Floats) -> Array:
        from fem_strips.geometry.regions.graph import are_crossed

        left, right = self.map.left_right.T
        cracks = self.map.points[self.map.edges[left == right]]
        return are_crossed(np.stack([cells, facets], axis=1), cracks)


class SolidRegions(FieldRegions):
    """The first rank finds them, on the whole mesh, from all `surfels`."""

    def __init__(self, fields: Fields, surfels: Array) -> None:
        self._surfels = surfels
        super().__init__(fields)

    @cached_property
    def _found(self) -> tuple[Ints, "Surfaces", Array]:
        from fem_strips.geometry.solids.mesh_regions import mesh_regions

        fields, comm, owned = self._fields, self._mesh.comm, owned_cells(self._mesh)
        points, cells, *_ = whole_mesh(fields, root=0)
        f = join(comm, cell_means(fields.f)[:owned], 0)
        labels: Ints = np.empty(0, np.int32)
        shared: Any = None
        with failing_together(comm):
            if comm.rank == 0:
                labels, *shared = mesh_regions(points, cells, f, self._surfels)
        surfaces, properties = shared if comm.size == 1 else comm.bcast(shared)
        spread = fem.Function(fields.v.function_space)
        dofs = spread.function_space.dofmap.list[:, 0]
        counts = np.array(comm.allgather(owned)) * (comm.rank == 0)
        spread.x.array[dofs[:owned]] = exchange(comm, labels, counts)
        spread.x.scatter_forward()
        return spread.x.array[dofs].astype(np.int32), surfaces, properties

    @property
    def _labels(self) -> Ints:
        return self._found[0]

    @property
    def surfaces(self) -> "Surfaces":
        return self._found[1]

    @property
    def properties(self) -> Array:
        return self._found[2]

    def _are_crossed(self, cells: Floats, facets: Floats) -> Array:
        from fem_strips.geometry.solids.mesh_regions import cross_open_surfaces

        return cross_open_surfaces(self.surfaces, cells, facets)
