"""The mesh and the solver of a grid, which are kept from one image to the next."""

from functools import cached_property

from mpi4py import MPI

from fem_strips.features.scribbles.description import Describer
from fem_strips.fem.cells import Cells
from fem_strips.fem.pixel_grid import PixelGrid
from fem_strips.fem.smoother import Smoother


class GridWorkspace:
    """Keeps its `grid`, `smoother` and `describer` while the grid's shape and spacing stay.

    Everything is collective, and the owner calls `close`.
    """

    grid: PixelGrid
    smoother: Smoother
    describer: Describer

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm
        self._built_for: object = None

    def prepare(self, shape: tuple[int, ...], spacing: tuple[float, ...] | None) -> None:
        """Build the mesh and the solver for such a grid, unless they are there already."""
        if self._built_for == (shape, spacing):
            return
        self.close()
        self.grid = PixelGrid(self.comm, shape, spacing)
        self.smoother = Smoother(self.grid)
        self.describer = Describer()
        self._built_for = shape, spacing

    @cached_property
    def cells(self) -> Cells:
        """This rank's cells of the prepared grid. A partition does without them."""
        return self.grid.cells()

    def close(self) -> None:
        """Free the mesh and the solver. The next `prepare` builds them again."""
        if self._built_for is None:
            return
        self.smoother.destroy()
        del self.grid, self.smoother, self.describer
        vars(self).pop("cells", None)
        self._built_for = None
