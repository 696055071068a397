"""The result for a finite element field on tetrahedra or hexahedra."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, cast

from dolfinx import mesh

from fem_strips.api.function_result import FunctionResult
from fem_strips.api.mesh_data import MeshData, handed_over
from fem_strips.api.meshes import checked_wishes, meshed
from fem_strips.meshing.field_regions import LabelledRegions
from fem_strips.meshing.outer_facets import TaggedBoundary, whole_boundary
from fem_strips.meshing.solid.sources import require_no_sharp_edges, solid_of_field
from fem_strips.meshing.wishes import Only
from fem_strips.regions.surfaces import Surfaces
from fem_strips.runtime.arrays import Array
from fem_strips.runtime.mpi.collectives import bounding_box

if TYPE_CHECKING:
    import pyvista


@dataclass(frozen=True, eq=False, repr=False)
class SolidResult(FunctionResult):
    """A `FunctionResult` whose `strips` are plates. It has `surfaces`, and no curves.

    The regions have a `volume`, an `area` and a `z`. Facets have the tags 3 to 8 on the walls at
    the least and the greatest x, y and z, and 9 on the rest of the boundary.
    """

    @property
    def plates(self) -> Array:
        """Records of `x`, `y`, `z`, `normal`, `gradient` and `iteration`, in the order placed."""
        return self.strips

    @cached_property
    def surfaces(self) -> "pyvista.PolyData":
        """Triangles with the cell data `regions` and `surface`, as for a volume. Not collective."""
        from fem_strips.io.write.vtk import surface_data

        regions = cast(LabelledRegions, self._regions)
        return surface_data(cast(Surfaces, regions.borders), regions.sheets)

    @property
    def _shapes(self) -> "pyvista.PolyData":
        return self.surfaces

    @property
    def _found(self) -> str:
        return f"{len(self.plates)} plates"

    def to_mesh(
        self,
        size: float | None = None,
        max_size: float | None = None,
        only: Only = None,
        *,
        drop_loose: bool = False,
        periodic: bool = False,
        split: bool = False,
        boundary_tags: mesh.MeshTags | None = None,
    ) -> MeshData:
        """Tetrahedra that follow the surfaces, as for a volume. Collective.

        The `size` is in the units of the mesh, and by default twice that of its cells. The patches
        of `boundary_tags` keep their outlines to within a cell. `periodic` and `split` are refused.

        Raises:
            ValueError: Also if the mesh has a sharp edge that is not on its bounding box.
        """
        domain, regions = self.u.function_space.mesh, cast(LabelledRegions, self._regions)
        comm, found = domain.comm, regions.found
        comm, usual = comm, 2 * self.parameters["cell_size"]
        switches = {"drop_loose": drop_loose, "periodic": periodic, "split": split}
        corners = bounding_box(comm, domain.geometry.x)
        wishes = checked_wishes(comm, corners, usual, size, max_size, only, **switches)
        require_no_sharp_edges(*whole_boundary(domain))
        old = None if boundary_tags is None else TaggedBoundary.of(domain, boundary_tags)
        solid = solid_of_field(comm, found.borders, found.records, wishes.size)
        made = meshed(comm, solid._replace(has_sheets=len(regions.sheets) > 0), wishes)
        return handed_over(made if old is None else old.onto(made, wishes.size / 2))

    def _repr_png_(self) -> None:  # type: ignore[override]
        """Jupyter then shows the text."""
