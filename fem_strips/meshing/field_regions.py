"""The regions of a field as tags on the user's own mesh."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
from dolfinx import fem, mesh

from fem_strips.fem.compat import geometry_dofmap, owned_cells
from fem_strips.fem.components import cell_means
from fem_strips.fem.fields import Fields, tags_of
from fem_strips.geometry.cell_shapes import signed_volumes
from fem_strips.geometry.strips import SURFEL
from fem_strips.meshing.facet_tags import facet_tags_of
from fem_strips.meshing.tagged_mesh import phase_tags_of
from fem_strips.regions.polygons import RIM_ERROR_IN_A_FIELD, RegionMap
from fem_strips.regions.regions import Regions, map_of
from fem_strips.regions.surfaces import Surfaces, surfaces_of
from fem_strips.regions.table import RegionTable, label_sums
from fem_strips.runtime.arrays import Array, Bools, Ints
from fem_strips.runtime.mpi.failures import failing_together

NO_SHEETS = np.empty(0, SURFEL)


class FieldRegions(ABC):
    """Each part is made when it is first asked for.

    The `records` and the borders need all ranks. So that one rank alone can ask for them,
    construction on several ranks computes them at once, and is collective.
    """

    def __init__(self, fields: Fields, cell_size: float) -> None:
        self._fields, self._mesh, self.cell_size = fields, fields.mesh, cell_size
        if self._mesh.comm.size > 1:
            _ = self.borders, self.records, self._labels

    @property
    @abstractmethod
    def records(self) -> RegionTable: ...

    @property
    @abstractmethod
    def borders(self) -> RegionMap | Surfaces:
        """All of them."""

    @property
    @abstractmethod
    def _labels(self) -> Ints:
        """Of the owned and the ghost cells."""

    @cached_property
    def cell_tags(self) -> mesh.MeshTags:
        return tags_of(self._mesh, self._mesh.topology.dim, self._labels, "region_tags")

    @cached_property
    def facet_tags(self) -> mesh.MeshTags:
        """Collective."""
        return facet_tags_of(self._mesh, self._labels, self.borders.are_crossed)

    @cached_property
    def phase_tags(self) -> mesh.MeshTags | None:
        return phase_tags_of(self._mesh, self._labels, self.records.grouping)


class MappedRegions(FieldRegions):
    """Every rank makes the same map, and tags its own cells by their midpoints.

    An image's `given` records have the phases, and the areas in pixels.
    """

    def __init__(
        self,
        fields: Fields,
        cell_size: float,
        make_map: Callable[[], RegionMap],
        given: RegionTable | None = None,
    ) -> None:
        self._make_map, self._given = make_map, given
        super().__init__(fields, cell_size)

    @cached_property
    def borders(self) -> RegionMap:
        return self._make_map()

    @cached_property
    def records(self) -> RegionTable:
        comm, owned = self._mesh.comm, owned_cells(self._mesh)
        with failing_together(comm):
            area = np.abs(signed_volumes(self._mesh.geometry.x[:, :2], self._corners[:owned]))
            part = self._labels[:owned], cell_means(self._fields.f)[:owned], area
            sums = label_sums(self.borders.region_count, [part])
        measures, sums = self.borders.measures(), comm.allreduce(sums)
        if self._given is None:
            return RegionTable.of(measures, sums)
        areas = self._given.regions["area"] * self.borders.unit**2
        return RegionTable.of(measures._replace(volume=areas), sums, self._given.grouping)

    @property
    def _corners(self) -> Ints:
        count = 3 if self._mesh.topology.cell_type == mesh.CellType.triangle else 4
        return geometry_dofmap(self._mesh)[:, :count]

    @cached_property
    def _labels(self) -> Ints:
        labels = self.borders.labels_at(self._mesh.geometry.x[:, :2][self._corners.T].mean(axis=0))
        return np.where(np.isfinite(cell_means(self._fields.f)).all(axis=1), labels, 0)


class LabelledRegions(FieldRegions):
    """The ranks `find` them together, on the owned cells that are `known`.

    `sheets` are all ranks' surfels, if those have widths.
    """

    def __init__(
        self,
        fields: Fields,
        cell_size: float,
        known: Bools,
        find: Callable[[], Regions],
        unit: float,
        sheets: Array = NO_SHEETS,
    ) -> None:
        self._known, self._find, self._unit, self.sheets = known, find, unit, sheets
        super().__init__(fields, cell_size)

    @cached_property
    def found(self) -> Regions:
        return self._find()

    @property
    def records(self) -> RegionTable:
        return self.found.records

    @cached_property
    def borders(self) -> RegionMap | Surfaces:
        comm = self._mesh.comm
        if self._mesh.topology.dim == 2:
            return map_of(self.found.borders, comm, self._unit, RIM_ERROR_IN_A_FIELD)
        return surfaces_of(self.found.borders, comm).whole(comm)

    @cached_property
    def _labels(self) -> Ints:
        spread = fem.Function(self._fields.v.function_space)
        dofs = spread.function_space.dofmap.list[:, 0]
        spread.x.array[dofs[: len(self._known)][self._known]] = self.found.labels
        spread.x.scatter_forward()
        labels: Ints = spread.x.array[dofs].astype(np.int32)
        return labels
