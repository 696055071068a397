"""The result for a finite element field."""

from dataclasses import InitVar, dataclass
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from dolfinx import fem, mesh

from fem_strips.api.base_result import BaseResult
from fem_strips.api.field_regions import FieldRegions
from fem_strips.fem.compat import geometry_dofmap
from fem_strips.fem.components import cell_means
from fem_strips.fem.fields import Fields
from fem_strips.fem.nodal import whole_mesh
from fem_strips.fem.tagged_mesh import MeshData
from fem_strips.io.atomic import PathLike, require_writable
from fem_strips.io.write.series import add_step
from fem_strips.io.write.vtx import require_vtx, write_vtx
from fem_strips.io.write.xdmf import write_xdmf
from fem_strips.runtime.arrays import Array
from fem_strips.runtime.parallel import extremes, failing_together, on_root

if TYPE_CHECKING:
    import pyvista


@dataclass(frozen=True, eq=False, repr=False)
class FunctionResult(BaseResult):
    """The edges of a field, in the coordinates of its mesh. The methods are collective over it.

    Beside `strips`, `history`, `polylines`, `segments`, their strengths, `parameters` and `solver`:

    Attributes:
        f: A copy of the field.
        u: The smoothed field, of degree 1, with as many components.
        v: The diffusivity, in DG0: κ on K and 1 elsewhere.
        cell_tags: 1 on the cells of K and 0 on all others, ghost cells included.
    """

    f: fem.Function
    u: fem.Function
    v: fem.Function
    cell_tags: mesh.MeshTags
    field_regions: InitVar[FieldRegions | None] = None

    def __post_init__(self, field_regions: FieldRegions | None) -> None:
        vars(self)["_given_regions"] = field_regions

    @property
    def _regions(self) -> FieldRegions:
        regions: FieldRegions | None = vars(self)["_given_regions"]
        if regions is None:
            raise ValueError("this result has no regions, since no detector made it")
        return regions

    @property
    def region_properties(self) -> Array:
        """Records of `label`, `area`, `perimeter`, `mean`, `x` and `y`. Not collective."""
        return self._regions.properties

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

    def to_mesh(self, size: float | None = None) -> MeshData:
        """A new mesh of triangles whose facets follow the curves, with the same two kinds of tags.

        Its cells have sides of about `size`, by default six typical cells, and less near details.
        """
        from fem_strips.api.meshing import mesh_of_regions
        from fem_strips.geometry.regions.triangles import checked_size

        domain = self._fields.mesh
        extent = np.ptp([extremes(domain.comm, side) for side in domain.geometry.x.T[:2]], axis=1)
        with failing_together(domain.comm):
            size = checked_size(size, self._regions.map.unit, extent)
        return mesh_of_regions(domain.comm, lambda: self._regions.map, size)

    def _repr_png_(self) -> bytes:
        """For Jupyter: f on this rank's cells, with all curves."""
        from fem_strips.io.write.preview import mesh_preview

        domain = self._fields.mesh
        corners = geometry_dofmap(domain)[:, : self.u.function_space.dofmap.list.shape[1]]
        return mesh_preview(domain.geometry.x[:, :2], corners, cell_means(self.f), self.polylines)

    @property
    def _fields(self) -> Fields:
        return Fields(self.f, self.u, self.v, self.cell_tags)

    def write(self, path: PathLike, *, t: float | None = None) -> None:
        """Write f, u, v and the tags as .xdmf or .bp (VTX), or the curves or surfaces as .vtp.

        With a time `t` this adds a step to a series: the fields and `region_tags` to a .xdmf, or
        the curves to a .pvd. Steps that the series has from that time on are replaced.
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
        if t is not None:
            add_step(
                comm, file, float(t), self._write_curves if suffix == ".pvd" else self._write_step
            )
        elif suffix == ".vtp":
            self._write_curves(file)
        else:
            (write_vtx if suffix == ".bp" else write_xdmf)(file, self._fields)

    def _write_curves(self, file: Path) -> None:
        from fem_strips.io.write.vtk import write_vtk_lines

        on_root(self._fields.mesh.comm, lambda: write_vtk_lines(file, self._lines))

    def _write_step(self, file: Path) -> None:
        labels = fem.Function(self.v.function_space, name="region_tags")
        labels.x.array[labels.function_space.dofmap.list[:, 0]] = self.region_tags.values
        write_xdmf(file, self._fields, [labels])

    def to_pyvista(self) -> "pyvista.MultiBlock":
        """The blocks `fields`, `polylines` and `segments`, whole on every rank."""
        from fem_strips.io.write.plotting import mesh_blocks

        return mesh_blocks(*whole_mesh(self._fields), self._lines)

    def plot(self, screenshot: PathLike | None = None) -> None:
        """Show f and u with the polylines, or save that picture as a PNG. The first rank draws."""
        from fem_strips.io.write.plotting import mesh_blocks, show

        whole = whole_mesh(self._fields, root=0)
        on_root(self._fields.mesh.comm, lambda: show(mesh_blocks(*whole, self._lines), screenshot))
