"""The result for an image. DOLFINx and pyvista are loaded only by the methods that need them."""

from typing import TYPE_CHECKING, cast

import numpy as np

from fem_strips.api.base_result import CurveResult, DomainOptions
from fem_strips.api.grid_result import GridResult
from fem_strips.grid.placement import Placement
from fem_strips.grid.source import Source
from fem_strips.grid.summary import MIN_TEXTURE_STRENGTH, advice_on_texture, reading_in_words
from fem_strips.grid.world import place_in_world
from fem_strips.io.atomic import PathLike
from fem_strips.pipeline.grids.findings import GridFindings
from fem_strips.runtime.arrays import Array, Bools, Floats
from fem_strips.runtime.mpi.communicator import Comm, comm_or_default
from fem_strips.runtime.mpi.failures import failing_together
from fem_strips.runtime.stack.libraries import require_dolfinx

if TYPE_CHECKING:
    import pyvista

    from fem_strips.api.function_result import FunctionResult
    from fem_strips.meshing.domain import MeshDomain


class Result(CurveResult, GridResult):
    """The edges and the regions of an image, whole on every rank. x is the column and y the row.

    Reading an attribute is never collective.

    Example:
        >>> disc = np.linalg.norm(np.indices((40, 40)) - 19.5, axis=0) < 10
        >>> result = fem_strips.detect(disc)
        >>> result.write("disc.vtp")
        >>> mesh, cell_tags, facet_tags = result.to_mesh(size=3)
        >>> print(np.unique(facet_tags.values))
        [1 3 4 5 6]
    """

    _DOMAIN_OPTIONS = ("comm", "world", "pixel_size", "origin", "y_up")
    _findings: GridFindings

    @property
    def strength(self) -> Floats:
        """The strength of the edge at each pixel, as float32. It also shows the weak edges."""
        return cast(Floats, self._findings.edge_arrays().strength)

    @property
    def cut(self) -> Bools:
        """The (rows − 1, cols − 1) cells between the pixels that are in K, and so have v = κ."""
        return cast(Bools, self._findings.edge_arrays().cut)

    @property
    def channel_axis(self) -> int | None:
        """The axis of the channels, as it was given or as the file declared it."""
        return self._findings.arrays.channel_axis

    def to_dolfinx(
        self,
        *,
        pixel_size: float | tuple[float, float] = 1.0,
        origin: tuple[float, float] = (0.0, 0.0),
        y_up: bool = False,
        comm: Comm | None = None,
    ) -> "FunctionResult":
        """Put f, u, v, the tags and the curves on a new mesh, placed as by `image_to_function`.

        The mesh has the ghost cells that `dS` needs. Collective over `comm`, by default all ranks.
        """
        placement = Placement.of(self._shape, pixel_size, origin, y_up)
        return self._on_mesh(placement, comm, has_ghost_cells=True)

    def write(self, path: PathLike, *, t: float | None = None, comm: Comm | None = None) -> None:
        """Write for ParaView, upright, as `FunctionResult.write` does. Collective over `comm`."""
        # Without ghost cells, since DOLFINx would repeat them in a VTX file.
        self._on_mesh(self._upright, comm, has_ghost_cells=False).write(path, t=t)

    def _on_mesh(
        self, placement: Placement, comm: Comm | None, *, has_ghost_cells: bool
    ) -> "FunctionResult":
        """Carry the result onto a new mesh whose nodes are the pixels. Collective."""
        require_dolfinx()
        from fem_strips.api.function_result import FunctionResult
        from fem_strips.pipeline.fields.findings import image_on_mesh

        comm = comm_or_default(comm)
        findings = image_on_mesh(comm, self._findings, placement, has_ghost_cells=has_ghost_cells)
        return FunctionResult(findings)

    def to_pyvista(self) -> "pyvista.MultiBlock":
        """Return the blocks `fields`, `polylines` and `segments`, upright. Not collective."""
        from fem_strips.io.write import vtk

        # VTK's y points up, so the last row comes first.
        point_data: dict[str, Array] = {
            "f": self._f_source.colour()[::-1],
            "u": self._findings.arrays.u_source().colour()[::-1],
        }
        if self.phases is not None:
            point_data["phases"] = self.phases[::-1]
        grid = vtk.image_grid(self._shape, spacing=None, **point_data)
        v = np.where(self.cut[::-1], self.parameters["kappa"], 1.0)
        vtk.add_diffusivity(grid, v.ravel())
        return vtk.blocks_of(grid, self._findings.lines().moved(self._upright.points))

    def _mesh_domain(self, where: DomainOptions) -> "MeshDomain":
        """Place the image's pixels in space, as the keywords of `to_mesh` ask. Collective.

        The keyword `world` stands for the coordinates that the file states, such as a map's.
        """
        from fem_strips.api.meshes import is_world_wanted
        from fem_strips.meshing.domain import MeshDomain

        comm = comm_or_default(where.get("comm"))
        pixel_size = where.get("pixel_size", 1.0)
        origin = where.get("origin", (0.0, 0.0))
        y_up = where.get("y_up", False)
        in_world = is_world_wanted(comm, where.get("world", False))
        with failing_together(comm):
            placement = Placement.of(self._shape, pixel_size, origin, y_up)
            world = None
            if in_world:
                placement, world = place_in_world(
                    self._shape, self.reading, pixel_size, origin, y_up
                )
        return MeshDomain.of_image(comm, placement, world)

    @property
    def _shape(self) -> tuple[int, ...]:
        """The numbers of rows and columns, without any axis for the channels."""
        return self._findings.arrays.shape

    @property
    def _upright(self) -> Placement:
        """The places of the pixels for a viewer, in which y rises from the last row."""
        return Placement.of(self._shape, pixel_size=1, origin=(0, 0), y_up=True)

    @property
    def _f_source(self) -> Source:
        """The input, from which its channels can be read with NaN for missing data."""
        return self._findings.arrays.f_source(self.reading)

    @property
    def _photograph_range(self) -> tuple[float, float] | None:
        is_photograph = self.channel_axis is None or self.image.shape[self.channel_axis] in (1, 3)
        return self.value_range if is_photograph else None

    def _advice(self) -> list[str]:
        """Also suggest the options for regions if many edges were dropped as texture."""
        dropped = int(np.count_nonzero(self.strength[~self.edges] > MIN_TEXTURE_STRENGTH))
        kept = int(np.count_nonzero(self.edges))
        return advice_on_texture(dropped, kept, self.edges.size) or super()._advice()

    def _reading_in_words(self) -> list[str]:
        return reading_in_words(self.reading, dimension=2)

    def _repr_png_(self) -> bytes:
        """Draw the image with its curves, for Jupyter."""
        from fem_strips.io.pictures.preview import image_preview

        return image_preview(
            self._f_source,
            self.value_range,
            self.polylines,
            self._tints,
            are_phases=self.phases is not None,
        )
