"""The result for an image. DOLFINx and pyvista are loaded only by the methods that need them."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from fem_strips.api.base_result import CurveResult, GridResult
from fem_strips.api.volume_result import VolumeResult
from fem_strips.grid.declared import Declared
from fem_strips.grid.placement import Placement
from fem_strips.grid.reading import NEARLY, advice_on_texture
from fem_strips.grid.source import Ground, Source
from fem_strips.grid.world import World, placed_picture
from fem_strips.io.archive import has_member
from fem_strips.io.atomic import PathLike
from fem_strips.meshing.wishes import Only, Wishes, usual_size
from fem_strips.regions.polygons import RegionMap
from fem_strips.regions.regions import WholeRegions
from fem_strips.regions.table import RegionTable, label_sums
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.stack.libraries import require_dolfinx

if TYPE_CHECKING:
    from mpi4py import MPI

    import pyvista

    from fem_strips.api.function_result import FunctionResult
    from fem_strips.api.mesh_data import MeshData
    from fem_strips.meshing.tagged_mesh import TaggedMesh


@dataclass(frozen=True, eq=False, repr=False)
class Result(CurveResult, GridResult):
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
        reading: What was missing, repaired or set aside, and the pixel size that the file states.
        phases: If there are phases, int32 (rows, cols): from 1 for the lowest value, and 0 where
            data are missing. Otherwise None.

    Example:
        >>> disc = np.linalg.norm(np.indices((40, 40)) - 19.5, axis=0) < 10
        >>> result = fem_strips.detect(disc)
        >>> result.write("disc.vtp")
        >>> mesh, cell_tags, facet_tags = result.to_mesh(size=3)
        >>> print(np.unique(facet_tags.values))
        [1 3 4 5 6]
    """

    edges: Bools
    strength: Floats
    smooth: Floats
    cut: Bools
    image: Array
    channel_axis: int | None
    value_range: tuple[float, float]
    reading: dict[str, Any] = field(default_factory=dict, kw_only=True)
    phases: Ints | None = field(default=None, kw_only=True)
    _whole_regions: WholeRegions | None = field(default=None, kw_only=True)

    @property
    def _black_and_white(self) -> tuple[float, float] | None:
        is_photograph = self.channel_axis is None or self.image.shape[self.channel_axis] in (1, 3)
        return self.value_range if is_photograph else None

    @property
    def _advice(self) -> list[str]:
        dropped = np.count_nonzero(self.strength[~self.edges] > NEARLY)
        kept = np.count_nonzero(self.edges)
        return advice_on_texture(int(dropped), int(kept), self.edges.size) or super()._advice

    @property
    def _sources(self) -> tuple[Source, Source]:
        """f and u."""
        f, fact = Source.of(self.image, self.channel_axis), self.reading.get
        ground = Ground(fact("ground", 0), fact("opaque", 1)) if "ground" in self.reading else None
        declared = Declared(gap_code=fact("no_data", np.nan if fact("filled") else None))
        u = Source.of(self.smooth, self.channel_axis)
        return replace(f, declared=declared, ground=ground), u

    @cached_property
    def regions(self) -> Ints:
        """int32 (rows, cols): labels from 1, and 0 where data are missing. Not collective."""
        if self._whole_regions is not None:
            return self._whole_regions.labels
        labels = self._region_map.raster(*self.edges.shape)
        labels[~self._sources[1].present()] = 0
        return labels

    @cached_property
    def region_properties(self) -> Array:
        """Records of `label`, `area`, `perimeter`, `mean`, `x`, `y` and any `phase`."""
        if self._whole_regions is not None:
            return self._whole_regions.records.regions
        f, u = self._sources
        parts = (
            (self.regions[rows].ravel(), values.reshape(-1, values.shape[2]), None)
            for rows, values in (u if "filled" in self.reading else f).bands()  # u has no gaps.
        )
        sums = label_sums(self._region_map.region_count, parts)
        return RegionTable.of(self._region_map.measures(), sums).regions

    @cached_property
    def _region_map(self) -> RegionMap:
        if self._whole_regions is not None:
            return cast(RegionMap, self._whole_regions.borders)
        from fem_strips.regions.closing.curves import of_image, weak_pixels

        weak = weak_pixels(self.edges, self.strength)
        weighs_curves = self.parameters["method"] == "refined" and "labels" not in self.reading
        return of_image(self._lines, weak, self._sources[1], weighs_curves)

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
        pixel_size: float | tuple[float, float] = 1.0,
        origin: tuple[float, float] = (0.0, 0.0),
        y_up: bool = False,
        comm: "MPI.Comm | None" = None,
    ) -> "MeshData":
        """A mesh of triangles whose facets follow the curves. Collective over `comm`.

        It covers the whole of every pixel that is present, and is placed as by `image_to_function`.

        Args:
            size: The side of a cell along the curves in pixels, by default 6. Cells are smaller
                near details.
            max_size: The side that cells may grow to, away from the curves.
            only: The phases to mesh, or the regions if there are no phases. By default all.
            drop_loose: Whether to keep only the largest piece, if the mesh falls into several.
            periodic: Whether the nodes of opposite sides are to match.
            split: Whether to cut the mesh open along cracks, with a node on each face.
            world: Whether to take the `pixel_size` from the file, or its place on a map.

        Returns:
            `mesh`, `cell_tags` and `facet_tags`. A cell has its region's label. A facet has 1
            between regions, 2 on an open curve, 3 to 6 at the least x, greatest x, least y and
            greatest y, and 7 toward what is missing or left out. See also its attributes
            `phase_tags` and `loose_pieces`, and its method `write`.

        Raises:
            ImportError: Without gmsh.
            ValueError: If the mesh would not fit in memory, if `only` names what is not there, or
                if the file states nothing for `world`.
        """
        require_dolfinx()
        from fem_strips.api.mesh_data import handed_over
        from fem_strips.api.meshes import checked_wishes, checked_world
        from fem_strips.runtime.mpi.communicator import or_world
        from fem_strips.runtime.mpi.failures import failing_together

        with failing_together(comm := or_world(comm)):
            placement = Placement.of(self.edges.shape, pixel_size, origin, y_up)
        own = pixel_size, origin, y_up
        stated = checked_world(
            comm, world, lambda: placed_picture(self.edges.shape, self.reading, *own)
        )
        switches = {"drop_loose": drop_loose, "periodic": periodic, "split": split}
        corners, usual = np.array([(0, 0), self.edges.shape], float), usual_size((1, 1))
        wishes = checked_wishes(comm, corners, usual, size, max_size, only, **switches)
        return handed_over(self._meshed(comm, wishes, *(stated or (placement, None))))

    def _meshed(
        self, comm: "MPI.Comm", wishes: Wishes, placement: Placement, world: World | None
    ) -> "TaggedMesh":
        """The `wishes` are in pixels. Collective, but only the first rank needs the rows."""
        from fem_strips.meshing.moving import moved
        from fem_strips.meshing.plane.distribution import mesh_of_drawing
        from fem_strips.meshing.plane.triangles import Drawing

        def drawing() -> Drawing:
            return Drawing(self._region_map.placed(placement), self._phases, self._has_thin_lines)

        return moved(mesh_of_drawing(comm, drawing, wishes.in_units_of(placement.pixel)), world)

    def _repr_png_(self) -> bytes:
        """For Jupyter."""
        from fem_strips.io.write.preview import image_preview

        return image_preview(self._sources[0], self.value_range, self.polylines, self._tints)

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
        from fem_strips.meshing.field_regions import MappedRegions
        from fem_strips.meshing.pixel_fields import fields_on_grid
        from fem_strips.runtime.mpi.communicator import or_world
        from fem_strips.runtime.mpi.partition import Partition

        comm, placement = or_world(comm), Placement.of(self.edges.shape, pixel_size, origin, y_up)
        partition = Partition.of(placement.size, comm.size)
        f, u = (source.colour(*partition.held(comm.rank)) for source in self._sources)
        K = self.cut[partition.cells(comm.rank)]
        on_grid = fields_on_grid(comm, placement, f, u, K, self.parameters["kappa"])
        given = self._whole_regions and self._whole_regions.records
        regions = MappedRegions(
            on_grid, placement.pixel, lambda: self._region_map.placed(placement), given
        )
        found: Any = {each.name: getattr(self, each.name) for each in fields(CurveResult)}
        found |= self._lines.moved(placement.points)._asdict() | on_grid._asdict()
        found["strips"] = placement.strips(self.strips)
        return FunctionResult(**found, reading=self.reading, field_regions=regions)

    def write(
        self, path: PathLike, *, t: float | None = None, comm: "MPI.Comm | None" = None
    ) -> None:
        """Write for ParaView, upright; see `FunctionResult.write`. Collective over `comm`."""
        self.to_dolfinx(y_up=True, comm=comm).write(path, t=t)

    def to_pyvista(self) -> "pyvista.MultiBlock":
        """The blocks `fields`, `polylines` and `segments`, upright. Not collective."""
        from fem_strips.io.write import vtk

        upright = Placement.of(self.edges.shape, 1, (0, 0), y_up=True)
        f, u = (source.colour()[::-1] for source in self._sources)
        phases = {} if self.phases is None else {"phases": self.phases[::-1]}
        grid = vtk.lattice_grid(self.edges.shape, None, f=f, u=u, **phases)
        vtk.add_diffusivity(grid, np.where(self.cut[::-1].ravel(), self.parameters["kappa"], 1.0))
        return vtk.blocks(grid, self._lines.moved(upright.points))


def load(path: PathLike) -> Result | VolumeResult:
    """The result that `save` wrote, with this release or an earlier one.

    Example:
        >>> fem_strips.detect(np.indices((24, 32))[1] >= 16).save("step.npz")
        >>> print(fem_strips.load("step.npz").regions.max())
        2
    """
    return VolumeResult._loaded(path) if has_member(path, "plates") else Result._loaded(path)
