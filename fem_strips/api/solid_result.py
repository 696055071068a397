"""The result for a finite element field on tetrahedra or hexahedra."""

from functools import cached_property
from typing import TYPE_CHECKING

from fem_strips.api.function_result import FunctionResult
from fem_strips.runtime.arrays import Array

if TYPE_CHECKING:
    import pyvista


class SolidResult(FunctionResult):
    """A `FunctionResult` whose `strips` are plates. It has `surfaces`, and no curves."""

    @property
    def plates(self) -> Array:
        """Records of `x`, `y`, `z`, `normal`, `gradient` and `iteration`, in the order placed."""
        return self.strips

    @cached_property
    def surfaces(self) -> "pyvista.PolyData":
        """The borders as triangles, with the cell data that those of a `VolumeResult` have."""
        from fem_strips.io.write.vtk import surface_data

        return surface_data(self._findings.regions().borders, self._findings.sheets)

    @property
    def _fronts(self) -> "pyvista.PolyData":
        return self.surfaces

    def _strips_in_words(self) -> str:
        return f"{len(self.plates)} plates"

    def _repr_png_(self) -> None:
        """Offer Jupyter no picture, so that it shows the text."""
