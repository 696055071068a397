"""What all results have in common. A result is a view of the pipeline's `Findings`."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, TypedDict, Unpack

from fem_strips.features.scribbles.classifier import Classifier
from fem_strips.geometry.curves.curvature import curvatures_of
from fem_strips.meshing.options import MeshArguments, Only
from fem_strips.meshing.sizes import Size
from fem_strips.pipeline.findings import Findings
from fem_strips.regions.contacts import contacts_of_phases, contacts_of_regions
from fem_strips.regions.table import PhaseMap, RegionTable
from fem_strips.regions.tracking.snapshot import Snapshot
from fem_strips.runtime.arrays import Array, Floats
from fem_strips.runtime.mpi.communicator import Comm
from fem_strips.runtime.stack.libraries import require_dolfinx

if TYPE_CHECKING:
    from dolfinx.mesh import MeshTags

    from fem_strips.api.mesh_data import MeshData
    from fem_strips.meshing.domain import MeshDomain


class DomainOptions(TypedDict, total=False):
    """The keywords of `to_mesh` that only some kinds of result take."""

    comm: Comm | None
    world: bool
    pixel_size: float | tuple[float, float]
    origin: tuple[float, float]
    y_up: bool
    boundary_tags: "MeshTags | None"


class BaseResult(ABC):
    """The attributes of every result, and the one way from a result to a mesh."""

    # Which of the `DomainOptions` this kind of result takes.
    _DOMAIN_OPTIONS: ClassVar[tuple[str, ...]]

    def __init__(self, findings: Findings) -> None:
        self._findings = findings

    @property
    def parameters(self) -> dict[str, Any]:
        """The values of the model's options that were used, given or not."""
        return self._findings.parameters

    @property
    def solver(self) -> dict[str, str]:
        """PETSc's names for the `ksp` and the `pc`."""
        return self._findings.solver

    @property
    def reading(self) -> dict[str, Any]:
        """What was missing, repaired or set aside, and the size and place that the file states."""
        return self._findings.reading

    @property
    def history(self) -> Array:
        """A record for each solve, of `energy`, `strips`, `cg_iterations` and `seconds`."""
        return self._findings.strips().history

    @property
    def region_properties(self) -> Array:
        """A record for each region, of `label`, `area`, `perimeter`, `mean`, `x`, `y`, `phase`.

        In three dimensions it has `volume` and `area` instead, and a `z`. The `phase` is there only
        if there are phases.
        """
        return self._findings.regions().table.regions

    @property
    def phase_properties(self) -> Array | None:
        """A record for each phase, or None if there are no phases.

        It has the `phase`, its `mean`, its `area` or `volume`, its `fraction` of the whole, and the
        number of its `regions`. If the data were labels, `value` is the one that they have there.
        """
        table = self._table_unless_searched
        return None if table is None else table.phases

    @property
    def classifier(self) -> Classifier | None:
        """What was learned from `scribbles`, or None. As `scribbles`, it finds the same phases."""
        return self._findings.classifier

    @cached_property
    def region_contacts(self) -> Array:
        """A record for each two regions that touch, of their labels `a` < `b` and their `area`.

        In the plane it has their `length` instead. An `a` of 0 stands for the outside and for
        missing data. The records are sorted by `a` and then by `b`.
        """
        return contacts_of_regions(self._findings.regions())

    @cached_property
    def phase_contacts(self) -> Array | None:
        """A record for each two phases that touch, as for regions, or None if there are none."""
        if self._phase_map is None:
            return None
        return contacts_of_phases(self.region_contacts, self._phase_map)

    @property
    def _table_unless_searched(self) -> RegionTable | None:
        """The table of the regions, or None after a search.

        The regions of a search have no phases, and are not worth closing up to learn that.
        """
        return None if self._findings.was_searched else self._findings.regions().table

    @property
    def _phase_map(self) -> PhaseMap | None:
        """The phase of each region, or None if there are no phases."""
        table = self._table_unless_searched
        return None if table is None else table.phase_map

    def to_mesh(
        self,
        size: Size = None,
        max_size: float | None = None,
        only: Only = None,
        *,
        only_labels: Only = None,
        min_region: float | None = None,
        drop_loose: bool | str = False,
        periodic: bool = False,
        split: bool = False,
        **where: Unpack[DomainOptions],
    ) -> "MeshData":
        """Mesh the regions with triangles or tetrahedra that follow their borders. Collective.

        At any size, the mesh connects what the regions connect, and nothing else.

        For an image or a volume, the mesh covers the whole of every pixel or voxel that has data.
        For a field, it keeps the slits, notches and holes of the field's mesh.

        Args:
            size: The side of a cell along the borders, where no thin part needs smaller ones. For
                an image it counts in pixels, and is 6 by default. For a volume it is in the units
                of the spacing, and is that of three voxels. For a field it is in the units of the
                mesh, and is that of six of its cells in the plane and two in space.
                It may also be a dict with the sizes of some phases, a function of the new mesh's
                x, shaped (dimension, n), or a `Function` on the field's mesh.
            max_size: The side that cells may grow to, away from the borders. If `size` is a
                function, they follow that everywhere, and this is a bound on it.
            only: The phases to mesh, or the regions if there are no phases. By default all.
            only_labels: The same by the data's own values, if those were labels.
            min_region: Regions of fewer pixels or voxels, or for a field of fewer typical cells of
                its mesh, first join the neighbour with which they share the largest border. The
                others keep their labels. One that has only missing data round it is left out.
            drop_loose: Whether to keep only the largest piece, if the mesh falls into several.
                With "x", "y" or "z", each piece is kept that joins the two sides across that axis.
            periodic: Whether the nodes of opposite sides are to match.
            split: Whether to cut the mesh open along cracks, with a node on each face. Only in the
                plane. A damage field opens only where the damage is at least 0.8.
            comm: For an image or a volume, the ranks that share the mesh. By default all.
            world: For an image or a volume, whether to take the size and the place from the file.
            pixel_size: For an image, as in `image_to_function`.
            origin: For an image, as in `image_to_function`.
            y_up: For an image, as in `image_to_function`.
            boundary_tags: For a field, tags of facets on the boundary of its mesh. The attribute of
                this name then has them on the new mesh. In the plane they keep their ends, and in
                space their outlines to within a cell.

        Returns:
            `mesh`, `cell_tags` and `facet_tags`. A cell has its region's label. A facet has 1
            between regions and 2 on a crack. The tags from 3 on are for the least and the greatest
            x, y and in space z. The next, which is 7 or 9, is for the rest of the boundary, also
            toward what is missing or left out. See also the attributes `phase_tags`,
            `label_tags` and `loose_pieces`, and the method `write`.

        Raises:
            ImportError: If triangles are asked for, and gmsh is not installed.
            ValueError: If the mesh would not fit in memory, if a size is not positive and finite,
                if an option names what is not there, if `min_region` or `drop_loose` leaves nothing
                to mesh, if the file states nothing for `world`, or if a solid field's mesh has a
                sharp edge that is not on its bounding box.
        """
        for name in where:
            if name not in self._DOMAIN_OPTIONS:
                raise TypeError(f"to_mesh() of this result takes no keyword argument {name!r}")
        require_dolfinx()
        # Only here, so that a result can be read without DOLFINx.
        from fem_strips.api.mesh_data import as_mesh_data
        from fem_strips.api.meshes import checked_mesh_options, mesh_with_progress

        domain = self._mesh_domain(where)
        arguments = MeshArguments(
            size=size,
            max_size=max_size,
            only=only,
            only_labels=only_labels,
            min_region=min_region,
            drop_loose=drop_loose,
            periodic=periodic,
            split=split,
        )
        options = checked_mesh_options(domain, arguments)
        findings = self._findings
        tagged = mesh_with_progress(
            domain,
            get_regions=findings.regions,
            options=options,
            has_thin_features=findings.has_thin_features,
        )
        return as_mesh_data(tagged)

    @abstractmethod
    def _mesh_domain(self, where: DomainOptions) -> "MeshDomain":
        """Say where the regions lie, and where their mesh is to go. Collective."""

    @abstractmethod
    def _snapshot(self) -> Snapshot:
        """Return what a `Tracker` keeps of the regions."""

    @abstractmethod
    def _in_words(self) -> list[str]:
        """List what the printed result says."""

    def _one_line(self, kind: str) -> str:
        """Describe the result as one of this `kind`, which is the name of a class."""
        description = "; ".join(self._in_words())
        return f"<{kind} of {self.parameters['method']}: {description}>"

    def __repr__(self) -> str:
        return self._one_line(type(self).__name__)


class CurveResult(BaseResult):
    """The attributes of the results for images and fields, which have strips and curves."""

    @property
    def strips(self) -> Array:
        """Records of `x`, `y`, `angle`, `gradient` and `iteration`, in the order placed."""
        return self._findings.strips().records

    @property
    def polylines(self) -> list[Floats]:
        """The curves, as (k, 2) arrays of (x, y). A closed one ends on its first point.

        Each runs with the higher values on its left, if y points up.
        """
        return self._findings.lines().polylines

    @cached_property
    def polyline_curvatures(self) -> list[Floats]:
        """The curvature at each point of each polyline, which is positive where it turns left.

        Round a droplet of higher values, it is 1 over the radius.
        """
        return curvatures_of(self.polylines)

    @property
    def polyline_strengths(self) -> Floats:
        """The mean strength along each polyline."""
        return self._findings.lines().polyline_strengths

    @property
    def polyline_widths(self) -> Floats | None:
        """The median width of each "dark" or "bright" line at half its depth, or else None."""
        return self._findings.lines().polyline_widths

    @property
    def segments(self) -> Floats:
        """The two ends of each straight stretch, as an (n, 2, 2) array."""
        return self._findings.lines().segments

    @property
    def segment_strengths(self) -> Floats:
        """The mean strength along each segment."""
        return self._findings.lines().segment_strengths

    def _strips_in_words(self) -> str:
        """Count the strips, and the curves along them."""
        return (
            f"{len(self.strips)} strips, {len(self.polylines)} polylines, "
            f"{len(self.segments)} segments"
        )
