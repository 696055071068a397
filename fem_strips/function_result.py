"""The result for a finite element field."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem, mesh

from fem_strips.arrays import Bools
from fem_strips.findings import Findings
from fem_strips.io.atomic import PathLike
from fem_strips.io.paraview import write_for_paraview
from fem_strips.parallel import on_root

if TYPE_CHECKING:
    import pyvista


@dataclass(frozen=True, eq=False, repr=False)
class FunctionResult(Findings):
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

    def write(self, path: PathLike) -> None:
        """Write f, u, v and the tags as .xdmf or .bp (VTX), or the curves as .vtp (VTK lines)."""
        write_for_paraview(path, self.f, self.u, self.v, self.cell_tags, self._lines)

    def to_pyvista(self) -> "pyvista.MultiBlock":
        """The blocks `fields`, `polylines` and `segments`, whole on every rank."""
        from fem_strips.fem.nodal import whole_mesh
        from fem_strips.io.plotting import mesh_blocks

        return mesh_blocks(*whole_mesh(self.f, self.u, self.v), self._lines)

    def plot(self, screenshot: PathLike | None = None) -> None:
        """Show f and u with the polylines, or save that picture as a PNG. The first rank draws."""
        from fem_strips.io.plotting import show

        blocks = self.to_pyvista()
        on_root(self.u.function_space.mesh.comm, lambda: show(blocks, screenshot))


def diffusivity_and_tags(domain: mesh.Mesh, K: Bools, kappa: float) -> dict[str, Any]:
    """The fields `v` and `cell_tags`, from K on the owned cells. Collective."""
    v = fem.Function(fem.functionspace(domain, ("DG", 0)), name="v")
    dofs = v.function_space.dofmap.list[:, 0]
    v.x.array[dofs[: len(K)]] = np.where(K, kappa, 1.0)
    v.x.scatter_forward()
    marks = (v.x.array[dofs] < 1).astype(np.int32)
    tags = mesh.meshtags(domain, 2, np.arange(len(dofs), dtype=np.int32), marks)
    tags.name = "cell_tags"
    return {"v": v, "cell_tags": tags}
