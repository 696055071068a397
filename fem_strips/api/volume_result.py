"""The result for a volume. DOLFINx and pyvista are loaded only by the methods that need them."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from fem_strips.api.base_result import GridResult
from fem_strips.geometry.surfels import are_of_sheets, section
from fem_strips.grid.reading import lengths_in_words
from fem_strips.grid.source import Source
from fem_strips.grid.world import World
from fem_strips.io.atomic import PathLike, require_writable
from fem_strips.meshing.wishes import Only, usual_size
from fem_strips.regions.graphs.grid_graph import GridGraph
from fem_strips.regions.regions import WholeRegions
from fem_strips.regions.surfaces import Surfaces, surfaces_of
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.arrays.boxes import format_shape
from fem_strips.runtime.mpi.communicator import SERIAL
from fem_strips.runtime.stack.libraries import require_dolfinx

if TYPE_CHECKING:
    from mpi4py import MPI

    import pyvista

    from fem_strips.api.mesh_data import MeshData


@dataclass(frozen=True, eq=False, repr=False)
class VolumeResult(GridResult):
    """The surfaces in a volume, whole on every rank.

    The centre of voxel (slice, row, column) lies at x = column, y = row and z = slice, each times
    its spacing. `history`, `parameters`, `solver`, `value_range` and `reading` are as for an image.

    Attributes:
        plates: Records of `x`, `y`, `z`, `normal`, `gradient` and `iteration`, in the order placed.
        pieces: Points on the surfaces, with `x`, `y`, `z`, `normal` and `strength`.
        edges: bool (slices, rows, cols), one voxel thin.
        smooth: u, as float64 in the input's units; NaN where data were missing.
        image: The input, in the same way.
        spacing: The distances between slices, rows and columns.
        spacing_source: Where they come from: the name of a format, "given" or "assumed".
        phases: If there are phases, int32 (slices, rows, cols), as for an image. Otherwise None.

    Example:
        >>> ball = np.linalg.norm(np.indices((20, 20, 20)) - 9.5, axis=0) < 7
        >>> scan = fem_strips.detect_volume(ball)
        >>> scan.write("ball.vtp")
        >>> print(np.unique(scan.to_mesh(size=3).cell_tags.values))
        [1 2]
    """

    plates: Array
    pieces: Array
    edges: Bools
    smooth: Floats
    image: Floats
    spacing: tuple[float, float, float]
    value_range: tuple[float, float]
    reading: dict[str, Any]
    history: Array
    parameters: dict[str, Any]
    solver: dict[str, str]
    phases: Ints | None = field(default=None, kw_only=True)
    spacing_source: str | None = field(default=None, kw_only=True)
    _whole_regions: WholeRegions | None = field(default=None, kw_only=True)

    @property
    def _found(self) -> str:
        return f"{format_shape(self.edges.shape)}, {len(self.plates)} plates"

    @property
    def _read(self) -> list[str]:
        steps = lengths_in_words(self.spacing, self.reading.get("unit"), self.spacing_source)
        return [*super()._read, f"a spacing of {steps}"]

    def _world(self) -> World:
        return World.of_volume(self.reading, self.spacing, self.spacing_source)

    def _repr_png_(self) -> bytes:
        """For Jupyter: the middle slice."""
        from fem_strips.io.write.preview import image_preview

        middle = len(self.image) // 2
        traces = section(self.pieces, np.array(self.spacing[::-1]), middle)
        tints = None if self._tints is None else self._tints[middle]
        return image_preview(Source.of(self.image[middle]), self.value_range, list(traces), tints)

    @cached_property
    def _regions(self) -> WholeRegions:
        if self._whole_regions is not None:
            return self._whole_regions
        from fem_strips.regions.closing.surfels import voxel_regions

        size, voxel = self.image.shape, np.array(self.spacing[::-1])
        lattice = GridGraph(SERIAL, size, tuple(slice(0, n) for n in size), np.isfinite(self.image))
        labels, records, borders = voxel_regions(lattice, self.image, self.pieces, voxel)
        return WholeRegions(labels, records, surfaces_of(borders, lattice.comm))

    @property
    def regions(self) -> Ints:
        """int32 (slices, rows, cols): labels from 1, and 0 for missing data. Not collective."""
        return self._regions.labels

    @property
    def region_properties(self) -> Array:
        """Records of `label`, `volume`, `area`, `mean`, `x`, `y`, `z` and any `phase`."""
        return self._regions.records.regions

    @cached_property
    def surfaces(self) -> "pyvista.PolyData":
        """Triangles, up to the walls, which are the outer faces of the voxels. Not collective.

        The cell data `regions` has the labels on the two sides of each, the lesser first, and the
        normal points into the second. On an open surface, such as a crack, the two are equal.
        Triangles that hang together and have the same regions share their number in `surface`.
        Those of the features "dark" and "bright" also have a `width`.
        """
        return self._surfaces_in(None)

    def _surfaces_in(self, world: World | None) -> "pyvista.PolyData":
        from fem_strips.io.write.vtk import surface_data

        return surface_data(cast(Surfaces, self._regions.borders), self.pieces, world)

    def to_dolfinx(
        self, coarsen: int = 1, *, world: bool = False, comm: "MPI.Comm | None" = None
    ) -> "MeshData":
        """A mesh of hexahedra, each of which is `coarsen` voxels wide. Collective over `comm`.

        With `world`, it lies in the scanner's coordinates.

        Returns:
            `mesh`, `cell_tags` and `facet_tags`. A cell has the label that most of its voxels have.
            A facet has 1 between regions, 2 along an open sheet, 3 to 8 at the least and the
            greatest x, y and z, and 9 toward missing data. Its `phase_tags` has any phases.
        """
        require_dolfinx()
        from fem_strips.api.mesh_data import handed_over
        from fem_strips.api.meshes import checked_world
        from fem_strips.meshing.voxel_mesh import voxel_mesh
        from fem_strips.runtime.mpi.communicator import or_world

        place = checked_world(comm := or_world(comm), world, self._world)
        grid = self.edges.shape, self.spacing, coarsen, place
        sheets = (
            (lambda: cast(Surfaces, self._regions.borders)) if are_of_sheets(self.pieces) else None
        )
        return handed_over(voxel_mesh(comm, lambda: self.regions, *grid, self._phases, sheets))

    def to_mesh(
        self,
        size: float | None = None,
        max_size: float | None = None,
        only: Only = None,
        *,
        drop_loose: bool = False,
        periodic: bool = False,
        split: bool = False,
        world: bool = False,
        comm: "MPI.Comm | None" = None,
    ) -> "MeshData":
        """A mesh of tetrahedra whose facets follow the surfaces. Collective over `comm`.

        Args:
            size: The side of a cell along the borders, in the units of the spacing. By default it
                is that of three voxels.
            max_size: The side that cells may grow to, away from the borders.
            only: The phases to mesh, or the regions if there are no phases. By default all.
            drop_loose: Whether to keep only the largest piece, if the mesh falls into several.
            periodic: It exists only in the plane, as does `split`, and True is refused.
            world: Whether to put the mesh in the scanner's coordinates, as the file states them.

        Returns:
            `mesh`, `cell_tags` and `facet_tags`, with the tags of `to_dolfinx`. Facets toward what
            is left out have 9. Its other attributes are `phase_tags` and `loose_pieces`.

        Raises:
            ValueError: If the mesh would not fit in memory, if `only` names what is not there, or
                if the file states nothing for `world`.
        """
        require_dolfinx()
        from fem_strips.api.mesh_data import handed_over
        from fem_strips.api.meshes import checked_wishes, checked_world, meshed
        from fem_strips.meshing.solid.sources import box_of, solid_of_whole
        from fem_strips.runtime.mpi.communicator import or_world
        from fem_strips.runtime.mpi.failures import failing_together

        comm, corners = or_world(comm), box_of(self.edges.shape, self.spacing)
        switches = {"drop_loose": drop_loose, "periodic": periodic, "split": split}
        usual = usual_size(self.spacing)
        wishes = checked_wishes(comm, corners, usual, size, max_size, only, **switches)
        place = checked_world(comm, world, self._world)
        with failing_together(comm):
            solid = solid_of_whole(self._regions, self.spacing)
        solid = solid._replace(has_sheets=are_of_sheets(self.pieces), world=place)
        return handed_over(meshed(comm, solid, wishes))

    def to_pyvista(self, *, world: bool = False) -> "pyvista.MultiBlock":
        """The blocks `fields`, with `f`, `u`, `regions` and any `phases`; and `surfaces`.

        With `world`, they lie in the scanner's coordinates.
        """
        from fem_strips.io.write.vtk import blocks

        place = self._world() if world else None
        return blocks(self._voxel_data(place), self._surfaces_in(place))

    def _voxel_data(self, world: World | None) -> "pyvista.ImageData":
        from fem_strips.io.write.vtk import lattice_grid

        values = {"f": self.image, "u": self.smooth, "regions": self.regions}
        values |= {} if self.phases is None else {"phases": self.phases}
        grid = lattice_grid(self.edges.shape, self.spacing, **values)
        if world is not None:
            grid.SetDirectionMatrix(world.matrix[:, :3].ravel())
            grid.SetOrigin(world.matrix[:, 3])
        return grid

    def write(self, path: PathLike, *, world: bool = False, comm: "MPI.Comm | None" = None) -> None:
        """For ParaView: the surfaces as .vtp, the fields as .vti, or the tagged mesh as .xdmf.

        With `world`, they lie in the scanner's coordinates. Collective over `comm`, by default all
        ranks.
        """
        from fem_strips.io.write.vtk import write_data
        from fem_strips.runtime.mpi.communicator import or_world
        from fem_strips.runtime.mpi.failures import on_root

        file, comm = Path(path), or_world(comm)
        if (suffix := file.suffix.lower()) not in (".vtp", ".vti", ".xdmf"):
            raise ValueError(f"the name must end in .vtp, .vti or .xdmf, but is {file.name!r}")
        place = self._world() if world else None
        on_root(comm, lambda: require_writable(file.parent))
        if suffix == ".xdmf":
            self.to_dolfinx(world=world, comm=comm).write(file)
        else:
            data = self._surfaces_in if suffix == ".vtp" else self._voxel_data
            on_root(comm, lambda: write_data(file, data(place)))
