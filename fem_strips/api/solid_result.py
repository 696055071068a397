"""The result for a finite element field on tetrahedra or hexahedra."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NoReturn, cast

from fem_strips.api.function_result import FunctionResult
from fem_strips.geometry.solids.surfaces import Surfaces
from fem_strips.runtime.arrays import Array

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

        return surface_data(cast(Surfaces, self._regions.borders))

    @property
    def _shapes(self) -> "pyvista.PolyData":
        return self.surfaces

    @property
    def _found(self) -> str:
        return f"{len(self.plates)} plates"

    def to_mesh(self, size: float | None = None) -> NoReturn:
        raise ValueError("to_mesh exists only in two dimensions: use region_tags and facet_tags")

    def _repr_png_(self) -> None:  # type: ignore[override]
        """Jupyter then shows the text."""
