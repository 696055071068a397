"""The result for a volume. DOLFINx and pyvista are loaded only by the methods that need them."""

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, cast

from fem_strips.api.base_result import DomainOptions
from fem_strips.api.grid_result import GridResult
from fem_strips.geometry.surfels import section
from fem_strips.grid.source import Source
from fem_strips.grid.summary import lengths_in_words, reading_in_words
from fem_strips.grid.world import World
from fem_strips.io.atomic import PathLike, require_writable
from fem_strips.runtime.arrays import Array
from fem_strips.runtime.arrays.boxes import format_shape
from fem_strips.runtime.mpi.communicator import Comm, comm_or_default
from fem_strips.runtime.mpi.failures import failing_together, on_root
from fem_strips.runtime.stack.libraries import require_dolfinx

if TYPE_CHECKING:
    import pyvista

    from fem_strips.api.mesh_data import MeshData
    from fem_strips.meshing.domain import MeshDomain


class VolumeResult(GridResult):
    """The surfaces and the regions of a volume, whole on every rank.

    The centre of voxel (slice, row, column) lies at x = column, y = row and z = slice, each times
    its spacing. Reading an attribute is never collective.

    Example:
        >>> ball = np.linalg.norm(np.indices((20, 20, 20)) - 9.5, axis=0) < 7
        >>> scan = fem_strips.detect_volume(ball)
        >>> scan.write("ball.vtp")
        >>> print(np.unique(scan.to_mesh(size=3).cell_tags.values))
        [1 2]
    """

    _DOMAIN_OPTIONS = ("comm", "world")

    @property
    def plates(self) -> Array:
        """Records of `x`, `y`, `z`, `normal`, `gradient` and `iteration`, in the order placed."""
        return self._findings.strips().records

    @property
    def pieces(self) -> Array:
        """Points on the surfaces, as records of `x`, `y`, `z`, `normal` and `strength`."""
        return self._findings.strips().edgels

    @property
    def spacing(self) -> tuple[float, float, float]:
        """The distances between slices, rows and columns."""
        return cast(tuple[float, float, float], self._findings.arrays.spacing)

    @property
    def spacing_source(self) -> str | None:
        """Where the spacing comes from: the name of a format, "given" or "assumed"."""
        return self._findings.arrays.spacing_source

    @cached_property
    def surfaces(self) -> "pyvista.PolyData":
        """The borders as triangles, which end at the outer faces of the voxels.

        The cell data `regions` has the labels on the two sides of each, the lesser first, and the
        normal points into the second. On an open surface, such as a crack, the two are equal.
        Triangles that hang together and have the same regions share their number in `surface`.
        Those of the features "dark" and "bright" also have a `width`.
        """
        return self._surface_data(world=None)

    def to_dolfinx(
        self, coarsen: int = 1, *, world: bool = False, comm: Comm | None = None
    ) -> "MeshData":
        """Make a mesh of hexahedra, each of which is `coarsen` voxels wide. Collective over `comm`.

        With `world`, it lies in the scanner's coordinates.

        Returns:
            `mesh`, `cell_tags` and `facet_tags`. A cell has the label that most of its voxels have.
            A facet has 1 between regions, 2 along an open sheet, 3 to 8 at the least and the
            greatest x, y and z, and 9 toward missing data. Its `phase_tags` has any phases.
        """
        require_dolfinx()
        from fem_strips.api.mesh_data import as_mesh_data
        from fem_strips.meshing.voxel_mesh import voxel_mesh

        findings = self._findings
        domain = self._mesh_domain({"comm": comm, "world": world})
        tagged = voxel_mesh(
            domain, findings.regions, coarsen, has_sheets=findings.has_thin_features
        )
        return as_mesh_data(tagged)

    def to_pyvista(self, *, world: bool = False) -> "pyvista.MultiBlock":
        """Return the blocks `fields`, with `f`, `u`, `regions` and any `phases`, and `surfaces`.

        With `world`, they lie in the scanner's coordinates.
        """
        from fem_strips.io.write.vtk import blocks_of

        scanner = self._world() if world else None
        return blocks_of(self._voxel_data(scanner), self._surface_data(scanner))

    def write(self, path: PathLike, *, world: bool = False, comm: Comm | None = None) -> None:
        """Write for ParaView: the surfaces as .vtp, the arrays as .vti, or the hexahedra as .xdmf.

        With `world`, they lie in the scanner's coordinates. Collective over `comm`, by default all
        ranks.
        """
        from fem_strips.io.write.vtk import write_vtk

        comm = comm_or_default(comm)
        file = Path(path)
        suffix = file.suffix.lower()
        if suffix not in (".vtp", ".vti", ".xdmf"):
            raise ValueError(f"the name must end in .vtp, .vti or .xdmf, but is {file.name!r}")
        scanner = self._world() if world else None
        on_root(comm, lambda: require_writable(file.parent))
        if suffix == ".xdmf":
            self.to_dolfinx(world=world, comm=comm).write(file)
        elif suffix == ".vtp":
            on_root(comm, lambda: write_vtk(file, self._surface_data(scanner)))
        else:
            on_root(comm, lambda: write_vtk(file, self._voxel_data(scanner)))

    def _mesh_domain(self, where: DomainOptions) -> "MeshDomain":
        from fem_strips.api.meshes import is_world_wanted
        from fem_strips.meshing.domain import MeshDomain

        comm = comm_or_default(where.get("comm"))
        in_world = is_world_wanted(comm, where.get("world", False))
        with failing_together(comm):
            scanner = self._world() if in_world else None
        return MeshDomain.of_volume(comm, self.image.shape, self.spacing, scanner)

    def _world(self) -> World:
        """Return the scanner's coordinates, or raise a ValueError if the file stated none."""
        return World.of_volume(self.reading, self.spacing, self.spacing_source)

    def _surface_data(self, world: World | None) -> "pyvista.PolyData":
        from fem_strips.io.write.vtk import surface_data

        return surface_data(self._findings.regions().borders, self._findings.sheets, world)

    def _voxel_data(self, world: World | None) -> "pyvista.ImageData":
        from fem_strips.io.write.vtk import image_grid

        point_data = {"f": self.image, "u": self.smooth, "regions": self.regions}
        if self.phases is not None:
            point_data["phases"] = self.phases
        grid = image_grid(self.image.shape, self.spacing, **point_data)
        if world is not None:
            grid.SetDirectionMatrix(world.matrix[:, :3].ravel())
            grid.SetOrigin(world.matrix[:, 3])
        return grid

    def _strips_in_words(self) -> str:
        return f"{format_shape(self.image.shape)}, {len(self.plates)} plates"

    def _reading_in_words(self) -> list[str]:
        spacing = lengths_in_words(self.spacing, self.reading.get("unit"), self.spacing_source)
        return [*reading_in_words(self.reading, dimension=3), f"a spacing of {spacing}"]

    def _repr_png_(self) -> bytes:
        """Draw the middle slice with the surfaces that cross it, for Jupyter."""
        from fem_strips.io.pictures.preview import image_preview

        middle = len(self.image) // 2
        traces = section(self.pieces, self._findings.arrays.voxel, middle)
        tints = None if self._tints is None else self._tints[middle]
        image = Source.of(self.image[middle])
        are_phases = self.phases is not None
        return image_preview(image, self.value_range, list(traces), tints, are_phases=are_phases)
