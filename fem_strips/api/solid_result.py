"""The result for a finite element field on tetrahedra or hexahedra."""

from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from dolfinx import fem, mesh

from fem_strips.api.base_result import BaseResult
from fem_strips.api.facet_tags import facet_tags_of
from fem_strips.api.function_result import FunctionResult
from fem_strips.fem.compat import owned_cells
from fem_strips.fem.components import cell_means
from fem_strips.fem.fields import Fields
from fem_strips.fem.nodal import whole_mesh
from fem_strips.fem.tagged_mesh import tags_of
from fem_strips.geometry.lines import Lines
from fem_strips.io.atomic import PathLike
from fem_strips.method.run import Outcome
from fem_strips.runtime.arrays import Array, Ints
from fem_strips.runtime.messages import exchange, join
from fem_strips.runtime.parallel import failing_together, on_root

if TYPE_CHECKING:
    import pyvista

    from fem_strips.geometry.solids.surfaces import Surfaces


class SolidRegions:
    """The first rank finds them, on the whole mesh.

    So that one rank alone can ask for them, construction on several ranks does that at once, and is
    collective.
    """

    def __init__(self, fields: Fields, pieces: Array) -> None:
        self._fields, self._pieces = fields, pieces
        if fields.mesh.comm.size > 1:
            _ = self._found

    @cached_property
    def _found(self) -> tuple[Ints, "Surfaces", Array]:
        from fem_strips.geometry.solids.mesh_regions import mesh_regions

        fields, comm, owned = self._fields, self._fields.mesh.comm, owned_cells(self._fields.mesh)
        points, cells, *_ = whole_mesh(fields, root=0)
        f = join(comm, cell_means(fields.f)[:owned], 0)
        labels: Ints = np.empty(0, np.int32)
        shared: Any = None
        with failing_together(comm):
            if comm.rank == 0:
                labels, *shared = mesh_regions(points, cells, f, self._pieces)
        surfaces, properties = shared if comm.size == 1 else comm.bcast(shared)
        spread, dofs = (
            fem.Function(fields.v.function_space),
            fields.v.function_space.dofmap.list[:, 0],
        )
        counts = np.array(comm.allgather(owned)) * (comm.rank == 0)
        spread.x.array[dofs[:owned]] = exchange(comm, labels, counts)
        spread.x.scatter_forward()
        return spread.x.array[dofs].astype(np.int32), surfaces, properties

    @property
    def surfaces(self) -> "Surfaces":
        return self._found[1]

    @property
    def properties(self) -> Array:
        return self._found[2]

    @cached_property
    def cell_tags(self) -> mesh.MeshTags:
        return tags_of(self._fields.mesh, 3, self._found[0], "region_tags")

    @cached_property
    def facet_tags(self) -> mesh.MeshTags:
        from fem_strips.geometry.solids.mesh_regions import cross_open_surfaces

        crossed = partial(cross_open_surfaces, self.surfaces)
        return facet_tags_of(self._fields.mesh, self._found[0], crossed)


@dataclass(frozen=True, eq=False, repr=False)
class SolidResult(FunctionResult):
    """A `FunctionResult` whose `strips` are plates. It has `surfaces`, and no curves.

    The regions have a `volume`, an `area` and a `z`. Facets have the tags 3 to 8 on the walls at
    the least and the greatest x, y and z, and 9 on the rest of the boundary.
    """

    @classmethod
    def _of_outcome(cls, outcome: Outcome, fields: Fields) -> "SolidResult":
        no_lines = Lines([], np.empty(0), np.empty((0, 2, 3)), np.empty(0))
        base = BaseResult._of(outcome, join(outcome.comm, outcome.strips), no_lines)
        regions = SolidRegions(fields, outcome.surface_pieces(root=0))
        return cls(**vars(base), **fields._asdict(), field_regions=regions)  # type: ignore[arg-type]

    @property
    def plates(self) -> Array:
        """Records of `x`, `y`, `z`, `normal`, `gradient` and `iteration`, in the order placed."""
        return self.strips

    @cached_property
    def surfaces(self) -> "pyvista.PolyData":
        """Triangles with the cell data `regions` and `surface`, as for a volume. Not collective."""
        from fem_strips.io.write.solids import surface_data

        return surface_data(vars(self)["_given_regions"].surfaces)

    def __repr__(self) -> str:
        return f"<FunctionResult of {self.parameters['method']}: {len(self.plates)} plates>"

    def to_mesh(self, size: float | None = None) -> NoReturn:
        raise ValueError("to_mesh exists only in two dimensions: use region_tags and facet_tags")

    def _repr_png_(self) -> None:  # type: ignore[override]
        """Jupyter then shows the text."""

    def _write_curves(self, file: Path) -> None:
        from fem_strips.io.write.solids import write_data

        on_root(self._fields.mesh.comm, lambda: write_data(file, self.surfaces))

    def to_pyvista(self) -> "pyvista.MultiBlock":
        """The blocks `fields` and `surfaces`, whole on every rank."""
        from fem_strips.io.write.solids import mesh_blocks

        return mesh_blocks(*whole_mesh(self._fields), self.surfaces)

    def plot(self, screenshot: PathLike | None = None) -> None:
        """Show sections of f beside the surfaces, or save that as a PNG. The first rank draws."""
        from fem_strips.io.write.solids import mesh_blocks, show

        whole = whole_mesh(self._fields, root=0)
        on_root(
            self._fields.mesh.comm, lambda: show(mesh_blocks(*whole, self.surfaces), screenshot)
        )
