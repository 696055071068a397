"""The result for a finite element field."""

from collections.abc import Callable
from dataclasses import InitVar, dataclass, field
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from dolfinx import fem, mesh

from fem_strips.api.base_result import CurveResult, one_line
from fem_strips.api.mesh_data import MeshData, handed_over
from fem_strips.api.meshes import checked_wishes
from fem_strips.fem.compat import geometry_dofmap, owned_cells
from fem_strips.fem.components import cell_means
from fem_strips.fem.fields import Fields
from fem_strips.fem.nodal import whole_mesh
from fem_strips.geometry.lines import Lines
from fem_strips.grid.reading import in_words
from fem_strips.io.atomic import PathLike, require_writable
from fem_strips.io.write.series import add_step
from fem_strips.io.write.vtx import require_vtx, write_vtx
from fem_strips.io.write.xdmf import write_xdmf
from fem_strips.meshing.field_regions import FieldRegions
from fem_strips.meshing.outer_facets import TaggedBoundary
from fem_strips.meshing.wishes import Only, usual_size
from fem_strips.regions.polygons import RegionMap
from fem_strips.runtime.arrays import Array
from fem_strips.runtime.mpi.collectives import bounding_box, gather
from fem_strips.runtime.mpi.failures import failing_together, on_root

if TYPE_CHECKING:
    import pyvista


@dataclass(frozen=True, eq=False, repr=False)
class FunctionResult(CurveResult):
    """The edges of a field, in the coordinates of its mesh. The methods are collective over it.

    Beside `strips`, `history`, `polylines`, `segments`, their strengths, `parameters` and `solver`:

    Attributes:
        f: A copy of the field.
        u: The smoothed field, of degree 1, with as many components.
        v: The diffusivity, in DG0: κ on K and 1 elsewhere.
        cell_tags: 1 on the cells of K and 0 on all others, ghost cells included.
        reading: Has the number of `labels`, if f was taken for such.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 30, 30)
        >>> x, y = ufl.SpatialCoordinate(square)
        >>> found = fem_strips.detect_function(ufl.tanh((x - 0.4) / 0.04))
        >>> found.write("front.xdmf")
        >>> print(np.unique(found.to_mesh(size=0.1).cell_tags.values))
        [1 2]
    """

    f: fem.Function
    u: fem.Function
    v: fem.Function
    cell_tags: mesh.MeshTags
    field_regions: InitVar[FieldRegions | None] = None
    reading: dict[str, Any] = field(default_factory=dict, kw_only=True)

    def __post_init__(self, field_regions: FieldRegions | None) -> None:
        vars(self)["_given_regions"] = field_regions

    def __repr__(self) -> str:
        read = in_words(self.reading, 2)
        return one_line("FunctionResult", self.parameters, self._found, *self._counted, *read)

    @property
    def _regions(self) -> FieldRegions:
        regions: FieldRegions | None = vars(self)["_given_regions"]
        if regions is None:
            raise ValueError("this result has no regions, since no detector made it")
        return regions

    @property
    def _tags(self) -> list[mesh.MeshTags]:
        """Of the regions and the phases, as far as there are any."""
        tags = [self.region_tags, self.phase_tags] if vars(self)["_given_regions"] else []
        return [each for each in tags if each is not None]

    @property
    def _counted(self) -> list[str]:
        """The regions in words, if they came whole."""
        is_found = "coarseness" in self.parameters and vars(self)["_given_regions"] is not None
        return self._regions.records.in_words() if is_found or self._has_phases else []

    @property
    def _has_phases(self) -> bool:
        return vars(self)["_given_regions"] is not None and (
            self.parameters.get("feature") in ("labels", "particles")
            or bool(self.parameters.keys() & {"level", "phases"})
        )

    @property
    def region_properties(self) -> Array:
        """Records of `label`, `area`, `perimeter`, `mean`, `x`, `y` and any `phase`."""
        return self._regions.records.regions

    @property
    def phase_properties(self) -> Array | None:
        """If there are phases, records of `phase`, `mean`, `area`, `fraction` and `regions`."""
        return self._regions.records.phases if self._has_phases else None

    @property
    def phase_tags(self) -> mesh.MeshTags | None:
        """If there are phases, the phase of each cell, as `region_tags` has its region."""
        return self._regions.phase_tags if self._has_phases else None

    @property
    def region_tags(self) -> mesh.MeshTags:
        """The label of each cell, ghosts included; 0 where data are missing. Not collective."""
        return self._regions.cell_tags

    @property
    def facet_tags(self) -> mesh.MeshTags:
        """The facets nearest the curves, and those of the boundary. The first use is collective.

        The tags are 1 between regions and 2 on open curves; 3 to 6 at the least x, greatest x,
        least y and greatest y; and 7 on the rest of the boundary and round missing data.
        """
        return self._regions.facet_tags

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
        """A new mesh of triangles whose facets follow the curves, as `Result.to_mesh` gives it.

        It keeps the slits, notches and holes of the field's mesh.

        Args:
            size: The side of a cell along the curves, by default that of six typical cells.
            boundary_tags: Tags of facets on the boundary of the field's mesh. The attribute of
                this name then has them on the new mesh, with the same ends.
        """
        from fem_strips.meshing.plane.distribution import mesh_of_drawing
        from fem_strips.meshing.plane.triangles import Drawing

        domain, regions = self._fields.mesh, cast(RegionMap, self._regions.borders)
        comm, usual = domain.comm, usual_size((self._regions.cell_size,) * 2)
        switches = {"drop_loose": drop_loose, "periodic": periodic, "split": split}
        corners = bounding_box(comm, domain.geometry.x[:, :2])
        wishes = checked_wishes(comm, corners, usual, size, max_size, only, **switches)
        drawing = Drawing(regions, self._regions.records.grouping, self._has_thin_lines)
        if boundary_tags is None:
            return handed_over(mesh_of_drawing(comm, lambda: drawing, wishes))
        old = TaggedBoundary.of(domain, boundary_tags)
        made = mesh_of_drawing(comm, lambda: drawing._replace(kept=old.ends()), wishes)
        return handed_over(old.onto(made, 3 * regions.rim_error * regions.unit))

    def _repr_png_(self) -> bytes:
        """For Jupyter: f or the phases on this rank's cells, with all curves."""
        from fem_strips.io.write.preview import mesh_preview

        domain = self._fields.mesh
        corners = geometry_dofmap(domain)[:, : self.u.function_space.dofmap.list.shape[1]]
        shown = cell_means(self.f) if self.phase_tags is None else self.phase_tags.values[:, None]
        return mesh_preview(domain.geometry.x[:, :2], corners, shown, self.polylines)

    @property
    def _fields(self) -> Fields:
        return Fields(self.f, self.u, self.v, self.cell_tags)

    def write(self, path: PathLike, *, t: float | None = None) -> None:
        """Write the fields and cell tags as .xdmf or .bp (VTX), or the curves or surfaces as .vtp.

        With a time `t` this adds a step to a series: the fields to a .xdmf, or the curves to a
        .pvd. Steps that the series has from that time on are replaced.
        """
        file, comm = Path(path), self._fields.mesh.comm
        suffix = file.suffix.lower()
        with failing_together(comm):
            if t is None and suffix not in (".xdmf", ".bp", ".vtp"):
                raise ValueError(f"the name must end in .xdmf, .bp or .vtp, but is {file.name!r}")
            if t is not None and suffix not in (".xdmf", ".pvd"):
                raise ValueError(f"a series must end in .xdmf or .pvd, but is {file.name!r}")
            if t is not None and not (isinstance(t, Real) and np.isfinite(t)):
                raise ValueError(f"t must be a finite number, not {t!r}")
        if suffix == ".bp":
            require_vtx()
        on_root(comm, lambda: require_writable(file.parent))
        write = self._write_shapes if suffix in (".vtp", ".pvd") else self._write_fields
        if t is None:
            write(file)
        else:
            add_step(comm, file, float(t), write)

    def _write_fields(self, file: Path) -> None:
        write = write_vtx if file.suffix.lower() == ".bp" else write_xdmf
        write(file, self._fields, self._tags)

    def _write_shapes(self, file: Path) -> None:
        from fem_strips.io.write.vtk import write_data

        on_root(self._fields.mesh.comm, lambda: write_data(file, self._shapes))

    @property
    def _shapes(self) -> "Lines | pyvista.PolyData":
        return self._lines

    def to_pyvista(self) -> "pyvista.MultiBlock":
        """The block `fields`, and `polylines` and `segments` or `surfaces`, whole on every rank."""
        return self._blocks(self._tags, root=None)()

    def plot(self, screenshot: PathLike | None = None) -> None:
        """Show f beside the curves or surfaces, or save that as a PNG. The first rank draws."""
        from fem_strips.io.write.plotting import show

        blocks = self._blocks(self._tags if self._has_phases else [], root=0)
        on_root(self._fields.mesh.comm, lambda: show(blocks(), screenshot))

    def _blocks(
        self, tags: list[mesh.MeshTags], root: int | None
    ) -> Callable[[], "pyvista.MultiBlock"]:
        """Gathers the arrays. What it returns does not communicate."""
        from fem_strips.io.write.vtk import blocks, mesh_grid

        domain, whole = self._fields.mesh, whole_mesh(self._fields, root)
        owned = owned_cells(domain)
        on_cells = {
            each.name: gather(domain.comm, each.values[:owned].copy(), root) for each in tags
        }
        return lambda: blocks(mesh_grid(domain.topology.dim, *whole, **on_cells), self._shapes)
