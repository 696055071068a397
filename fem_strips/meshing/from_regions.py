"""`to_mesh`, the one route from `Regions` to a tagged mesh of triangles or tetrahedra."""

from collections.abc import Callable

import numpy as np

from fem_strips.grid.memory_budget import MemoryBudget
from fem_strips.meshing.domain import MeshDomain
from fem_strips.meshing.moving import move_to_world
from fem_strips.meshing.options import MeshOptions
from fem_strips.meshing.solid.memory import BYTES_PER_FIELD_VOXEL
from fem_strips.meshing.solid.sources import solid_of_field, solid_of_volume
from fem_strips.meshing.tagged_mesh import TaggedMesh
from fem_strips.regions.polygons import placed
from fem_strips.regions.regions import Regions
from fem_strips.regions.small_regions import without_small_regions
from fem_strips.runtime.mpi.communicator import SERIAL
from fem_strips.runtime.mpi.failures import failing_together

# The user's boundary tags go to new facets that lie near the old ones. In the plane, that is within
# so many times the distance by which the mesher may move the outer boundary.
PLANE_TAG_REACH = 3
# In space, it is within this fraction of the greatest mesh size.
SOLID_TAG_REACH = 0.5

OPEN_SHEETS_WARNING = (
    "the tetrahedra do not follow a sheet that is open, but only one that parts regions"
)


def to_mesh(
    domain: MeshDomain,
    get_regions: Callable[[], Regions],
    options: MeshOptions,
    *,
    has_thin_features: bool,
    report_step: Callable[[str], object],
) -> TaggedMesh:
    """Make a distributed mesh whose facets follow the borders of regions. Collective.

    Args:
        domain: Where the regions lie, and where the mesh is to go.
        get_regions: Gives the regions without communicating. In the plane their borders must be
            whole, and for an image only the first rank asks for them.
        options: What the user asks of the mesh.
        has_thin_features: Whether the borders are the centres of thin lines or sheets.
        report_step: Is told the name of each step toward tetrahedra.
    """
    options = options.before_move(domain.world)
    if domain.dimension == 2:
        return _triangles(domain, get_regions, options, has_thin_features)
    with failing_together(domain.comm):
        regions = get_regions()
    # Each rank works alone on whole borders. On distributed ones, the ranks already fail together.
    are_borders_whole = regions.borders.comm is SERIAL
    with failing_together(domain.comm if are_borders_whole else SERIAL):
        regions = _apply_min_region(domain, regions, options)
    return _tetrahedra(domain, regions, options, has_thin_features, report_step)


def _apply_min_region(domain: MeshDomain, regions: Regions, options: MeshOptions) -> Regions:
    """Let the regions below `min_region` join others. Collective, if the borders are distributed.

    Raises:
        ValueError: If that leaves none of the regions that are to be meshed.
    """
    if options.min_region is None:
        return regions
    table = regions.table
    is_wanted = options.wanted_labels(table)[1:]
    joined = without_small_regions(regions, options.min_region * domain.cell_volume)
    if is_wanted.any() and not joined.table.volumes[is_wanted].any():
        which = "every region that was named" if options.selects_regions else "every region"
        raise ValueError(
            f"there is nothing to mesh, since {which} is smaller than a min_region of "
            f"{options.min_region:g}"
        )
    return joined


def _triangles(
    domain: MeshDomain,
    get_regions: Callable[[], Regions],
    options: MeshOptions,
    has_thin_features: bool,
) -> TaggedMesh:
    """Have gmsh mesh the regions on the first rank, and distribute the triangles. Collective.

    An image's domain has a `placement`, which takes its pixels to the mesh's coordinates. A field's
    may have an `old_boundary`, with the user's own tags that the new mesh is to keep.
    """
    # Only here, since Shapely and SciPy are slow to import.
    from fem_strips.meshing.plane.distribution import mesh_plane_regions
    from fem_strips.meshing.plane.serial_mesh import PlaneRegions

    placement = domain.placement
    old_boundary = domain.old_boundary

    def plane_regions() -> PlaneRegions:
        regions = _apply_min_region(domain, get_regions(), options)
        polygons = regions.borders if placement is None else placed(regions.borders, placement)
        to_fill = PlaneRegions(polygons, regions.table, all_are_cracks=has_thin_features)
        if options.split and domain.is_broken_at is not None:
            is_broken = domain.is_broken_at(polygons.points)[polygons.elements].all(axis=1)
            to_fill = to_fill._replace(is_intact=~is_broken)
        if old_boundary is None:
            return to_fill
        return to_fill._replace(required_points=old_boundary.ends())

    if placement is not None:
        options = options.in_units_of(placement.pixel)
    tagged = mesh_plane_regions(domain.comm, plane_regions, options)
    tagged = move_to_world(tagged, domain.world)
    if old_boundary is None:
        return tagged
    borders = get_regions().borders
    return old_boundary.onto(tagged, PLANE_TAG_REACH * borders.boundary_tolerance * borders.unit)


def _tetrahedra(
    domain: MeshDomain,
    regions: Regions,
    options: MeshOptions,
    has_sheets: bool,
    report_step: Callable[[str], object],
) -> TaggedMesh:
    """Have each rank mesh its tiles of the box. Collective."""
    # Only here, since a mesh in the plane need not wait for these imports.
    from fem_strips.meshing.solid.local_sizes import size_range
    from fem_strips.meshing.solid.tetrahedra import tetrahedra_of

    comm = domain.comm
    with failing_together(comm):
        size_field = options.size_field(regions.table)
        if not regions.table.volumes.any():
            raise ValueError("there is nothing to mesh, since all voxels are missing data")
    sizes = size_range(domain, regions, size_field)
    if options.periodic:
        sizes = sizes.for_period(float(np.ptp(domain.box, axis=0).min()))
    budget = MemoryBudget.of(comm)
    with failing_together(comm):
        if domain.volume_shape is None or domain.spacing is None:
            max_voxels = budget.per_rank // BYTES_PER_FIELD_VOXEL
            solid = solid_of_field(regions, domain.cell_volume, sizes.least, max_voxels)
        else:
            solid = solid_of_volume(regions, domain.volume_shape, domain.spacing)
    tagged = tetrahedra_of(comm, solid, sizes, options, domain.world, report_step)
    if has_sheets:
        tagged = tagged._replace(warnings=(OPEN_SHEETS_WARNING, *tagged.warnings))
    if domain.old_boundary is None:
        return tagged
    return domain.old_boundary.onto(tagged, SOLID_TAG_REACH * sizes.greatest)
