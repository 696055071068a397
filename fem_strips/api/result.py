"""The result for an image. DOLFINx and pyvista are loaded only by the methods that need them."""

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING

from fem_strips.api.base_result import BaseResult
from fem_strips.image.placement import Placement
from fem_strips.image.source import Source
from fem_strips.io.archive import read_archive, write_archive
from fem_strips.io.atomic import PathLike
from fem_strips.runtime.arrays import Array, Bools, Floats
from fem_strips.runtime.stack import require_dolfinx

if TYPE_CHECKING:
    from mpi4py import MPI

    import pyvista

    from fem_strips.api.function_result import FunctionResult


@dataclass(frozen=True, eq=False, repr=False)
class Result(BaseResult):
    """The edges of an image, whole on every rank. x is the column and y the row.

    Beside `strips`, `history`, `polylines`, `segments`, their strengths, `parameters` and `solver`:

    Attributes:
        edges: bool (rows, cols), one pixel thin.
        strength: float32 (rows, cols): 0 off edges. It also holds weak edges.
        smooth: u, as float64 in the input's shape and units; NaN where data were missing.
        cut: bool (rows − 1, cols − 1): the cells of K, on which v = κ.
        image: A copy of the input.
        channel_axis: As it was given, or as the file declared it.
        value_range: The values that were taken for black and white.
    """

    edges: Bools
    strength: Floats
    smooth: Floats
    cut: Bools
    image: Array
    channel_axis: int | None
    value_range: tuple[float, float]

    @property
    def _sources(self) -> tuple[Source, Source]:
        """f and u."""
        return Source.of(self.image, self.channel_axis), Source.of(self.smooth, self.channel_axis)

    def save(self, path: PathLike) -> None:
        """Write everything to one .npz file, atomically, for `load`. Not collective."""
        write_archive(path, {field.name: getattr(self, field.name) for field in fields(self)})

    def to_dolfinx(
        self,
        *,
        pixel_size: float | tuple[float, float] = 1.0,
        origin: tuple[float, float] = (0.0, 0.0),
        y_up: bool = False,
        comm: "MPI.Comm | None" = None,
    ) -> "FunctionResult":
        """f, u, v, the tags and the curves on a new mesh, placed as by `image_to_function`.

        Collective over `comm`, by default all ranks.
        """
        require_dolfinx()
        from fem_strips.api.function_result import FunctionResult
        from fem_strips.api.image_functions import fields_on_grid
        from fem_strips.runtime.parallel import or_world
        from fem_strips.runtime.partition import Partition

        comm, placement = or_world(comm), Placement.of(self.edges.shape, pixel_size, origin, y_up)
        partition = Partition.of(placement.size, comm.size)
        f, u = (source.colour(*partition.held(comm.rank)) for source in self._sources)
        K = self.cut[partition.cells(comm.rank)]
        on_grid = fields_on_grid(comm, placement, f, u, K, self.parameters["kappa"])
        return FunctionResult(**vars(self._moved(placement)), **on_grid._asdict())

    def write(self, path: PathLike, *, comm: "MPI.Comm | None" = None) -> None:
        """Write for ParaView, upright; see `FunctionResult.write`. Collective over `comm`."""
        self.to_dolfinx(y_up=True, comm=comm).write(path)

    def to_pyvista(self) -> "pyvista.MultiBlock":
        """The blocks `fields`, `polylines` and `segments`, upright. Not collective."""
        from fem_strips.io.write.plotting import image_blocks

        return image_blocks(*self._sources, self.cut, self.parameters["kappa"], self._lines)

    def plot(self, screenshot: PathLike | None = None, *, comm: "MPI.Comm | None" = None) -> None:
        """Show f and u with the polylines, or save that picture as a PNG.

        Collective over `comm`, by default all ranks, of which the first draws.
        """
        from fem_strips.io.write.plotting import show
        from fem_strips.runtime.parallel import on_root, or_world

        is_photograph = self.channel_axis is None or self.image.shape[self.channel_axis] in (1, 3)
        value_range = self.value_range if is_photograph else None
        on_root(or_world(comm), lambda: show(self.to_pyvista(), screenshot, value_range))


def load(path: PathLike) -> Result:
    """The result that `Result.save` wrote, with this release or an earlier one."""
    stored = read_archive(path, [field.name for field in fields(Result)])
    stored["value_range"] = tuple(stored["value_range"])
    return Result(**stored)
