"""The findings for a finite element field, or for an image that has been put on a mesh."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from mpi4py import MPI

from fem_strips.features.thin.damage import BreakTest
from fem_strips.fem.fields import Fields, coordinates_of
from fem_strips.grid.placement import Placement
from fem_strips.meshing.cell_regions import regions_on_cells
from fem_strips.meshing.pixel_fields import fields_on_grid
from fem_strips.pipeline.findings import Findings, PlacedStrips, no_edgels
from fem_strips.pipeline.grids.findings import GridFindings
from fem_strips.regions.polygons import placed
from fem_strips.regions.regions import Regions
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.lazy import Lazy
from fem_strips.runtime.mpi.partition import GridPartition


@dataclass(frozen=True, eq=False, kw_only=True)
class FieldFindings(Findings):
    """`Findings` on a distributed mesh. The regions' labels are those of the local cells.

    Attributes:
        fields: The functions f, u and v, and the tags of the cut cells.
        coordinates: The (nodes, d) positions that the mesh had. The regions and their tags may be
            asked for after the user has moved it.
        cell_size: The size of a typical cell.
        warning: What the user should know, if anything.
        is_broken_at: If the curves are the cracks of a damage field, tells where they may open.
    """

    fields: Fields
    coordinates: Floats
    cell_size: float
    warning: str | None = None
    is_broken_at: BreakTest | None = None


def with_whole_borders(comm: MPI.Comm, find: Callable[[], Regions]) -> Lazy[Regions]:
    """Return the regions that `find` gives, with all ranks' borders on every rank. Collective.

    On one rank, `find` runs when the regions are first asked for. On several it runs now, since it
    is collective and one rank alone may ask later.
    """

    def find_and_gather() -> Regions:
        regions = find()
        return replace(regions, borders=regions.borders.gathered())

    regions = Lazy(find_and_gather)
    if comm.size > 1:
        regions()
    return regions


def image_on_mesh(
    comm: MPI.Comm, image: GridFindings, placement: Placement, *, has_ghost_cells: bool
) -> FieldFindings:
    """Carry the findings for an image onto a new mesh whose nodes are its pixels. Collective."""
    partition = GridPartition.of(placement.size, comm.size)
    held = partition.held(comm.rank)
    cut = image.edge_arrays().cut
    assert cut is not None
    fields = fields_on_grid(
        comm,
        placement,
        f=image.arrays.f_source(image.reading).colour(*held),
        u=image.arrays.u_source().colour(*held),
        K=cut[partition.cells(comm.rank)],
        kappa=image.parameters["kappa"],
        has_ghost_cells=has_ghost_cells,
    )
    coordinates = coordinates_of(fields.mesh)

    def regions() -> Regions:
        in_pixels = image.regions()
        pixel_table = None if image.was_searched else in_pixels.table
        polygons = placed(in_pixels.borders, placement)
        return regions_on_cells(fields.f, coordinates, polygons, pixel_table)

    records, _, history = image.strips()
    return FieldFindings(
        parameters=image.parameters,
        solver=image.solver,
        reading=image.reading,
        classifier=image.classifier,
        was_searched=image.was_searched,
        regions=with_whole_borders(comm, regions),
        strips=Lazy.of(PlacedStrips(placement.strips(records), no_edgels(), history)),
        lines=Lazy(lambda: image.lines().moved(placement.points)),
        fields=fields,
        coordinates=coordinates,
        cell_size=placement.pixel,
    )
