"""The result for a finite element field."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from dolfinx import fem, mesh

from fem_strips.api.base_result import BaseResult
from fem_strips.fem.fields import Fields
from fem_strips.fem.nodal import whole_mesh
from fem_strips.io.atomic import PathLike, require_writable
from fem_strips.io.write.vtx import require_vtx, write_vtx
from fem_strips.io.write.xdmf import write_xdmf
from fem_strips.runtime.parallel import on_root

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

    @property
    def _fields(self) -> Fields:
        return Fields(self.f, self.u, self.v, self.cell_tags)

    def write(self, path: PathLike) -> None:
        """Write f, u, v and the tags as .xdmf or .bp (VTX), or the curves as .vtp (VTK lines)."""
        file, comm = Path(path), self._fields.mesh.comm
        suffix = file.suffix.lower()
        if suffix not in (".xdmf", ".bp", ".vtp"):
            raise ValueError(f"the name must end in .xdmf, .bp or .vtp, but is {file.name!r}")
        if suffix == ".bp":
            require_vtx()
        on_root(comm, lambda: require_writable(file.parent))
        if suffix == ".vtp":
            from fem_strips.io.write.vtk import write_vtk_lines

            on_root(comm, lambda: write_vtk_lines(file, self._lines))
        else:
            (write_vtx if suffix == ".bp" else write_xdmf)(file, self._fields)

    def to_pyvista(self) -> "pyvista.MultiBlock":
        """The blocks `fields`, `polylines` and `segments`, whole on every rank."""
        from fem_strips.io.write.plotting import mesh_blocks

        return mesh_blocks(*whole_mesh(self._fields), self._lines)

    def plot(self, screenshot: PathLike | None = None) -> None:
        """Show f and u with the polylines, or save that picture as a PNG. The first rank draws."""
        from fem_strips.io.write.plotting import mesh_blocks, show

        whole = whole_mesh(self._fields, root=0)
        on_root(self._fields.mesh.comm, lambda: show(mesh_blocks(*whole, self._lines), screenshot))
