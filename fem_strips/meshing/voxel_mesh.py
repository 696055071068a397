"""A volume's regions as a tagged mesh of hexahedra, each of which covers one or more voxels.

The mesh is a regular box. Each cell takes the label that most of its voxels have.
"""

import math
from collections.abc import Callable
from functools import partial
from numbers import Integral

import numpy as np
from dolfinx import mesh

from fem_strips.fem.compat import geometry_dofmap, ghosting_partitioner
from fem_strips.fem.fields import tags_of
from fem_strips.grid.memory_budget import MemoryBudget
from fem_strips.meshing.domain import MeshDomain
from fem_strips.meshing.facet_tags import facet_tags_of
from fem_strips.meshing.moving import move_to_world
from fem_strips.meshing.tagged_mesh import TaggedMesh
from fem_strips.regions.cracks import are_at_crack
from fem_strips.regions.regions import Regions
from fem_strips.runtime.arrays import Ints
from fem_strips.runtime.memory import format_bytes
from fem_strips.runtime.mpi.failures import failing_together

# The memory that a mesh needs for each hexahedron, with its facets.
BYTES_PER_CELL = 1500
# A warning lists at most so many of the regions that get no cell.
MAX_LISTED_LABELS = 8


def voxel_mesh(
    volume: MeshDomain, get_regions: Callable[[], Regions], coarsen: int, *, has_sheets: bool
) -> TaggedMesh:
    """Make a distributed mesh of hexahedra that are `coarsen` voxels wide. Collective.

    Args:
        volume: Where the voxels lie, and where the mesh is to go.
        get_regions: Gives each rank the whole regions, without communicating.
        coarsen: Along a side that it does not divide, the cells are a little narrower.
        has_sheets: Whether thin sheets were searched for. Only then are cracks tagged.

    Raises:
        ValueError: If `coarsen` is no positive integer, or the mesh would not fit in memory.
    """
    comm = volume.comm
    assert volume.volume_shape is not None
    available_bytes = MemoryBudget.of(comm).per_rank * comm.size
    with failing_together(comm):
        cell_shape = _cell_shape(volume.volume_shape, coarsen)
        _require_memory(math.prod(cell_shape), available_bytes)
        regions = get_regions()
        coarse_labels = _majority_labels(regions.labels, cell_shape)

    domain, labels = _labelled_box(volume, coarse_labels)
    crack_test = partial(are_at_crack, regions.borders) if has_sheets else None
    tagged = TaggedMesh(
        mesh=domain,
        cell_tags=tags_of(domain, domain.topology.dim, labels, "cell_tags"),
        facet_tags=facet_tags_of(domain, domain.geometry.x, labels, crack_test),
        warnings=tuple(_lost_region_warnings(regions, coarse_labels)),
    )
    return move_to_world(tagged, volume.world).with_phases(regions.table.phase_map)


def _cell_shape(volume_shape: tuple[int, ...], coarsen: int) -> tuple[int, ...]:
    """Check `coarsen`, and return the numbers of slices, rows and columns of cells."""
    is_whole = isinstance(coarsen, Integral) and not isinstance(coarsen, bool)
    if not is_whole or coarsen < 1:
        raise ValueError(f"coarsen must be a whole number of at least 1, not {coarsen!r}")
    return tuple(-(-length // int(coarsen)) for length in volume_shape)  # Rounded up.


def _require_memory(cell_count: int, available_bytes: float) -> None:
    """Raise a ValueError if a mesh of so many cells needs more memory than all ranks have."""
    needed_bytes = cell_count * BYTES_PER_CELL
    if needed_bytes > available_bytes:
        raise ValueError(
            f"{cell_count} cells need about {format_bytes(needed_bytes)} of memory, and "
            f"{format_bytes(available_bytes)} is available: raise coarsen"
        )


def _majority_labels(labels: Ints, cell_shape: tuple[int, ...]) -> Ints:
    """Give each cell the commonest label among the voxels whose centres lie in it.

    A tie goes to the least label or to the greatest, in a chequerboard, so that no region grows.
    """
    if labels.shape == cell_shape:
        return labels
    cell_z, cell_y, cell_x = map(_cells_along_axis, labels.shape, cell_shape)
    column_count = cell_shape[2]
    cell_in_layer = cell_y[:, None] * column_count + cell_x
    label_count = int(labels.max()) + 1

    coarse_labels = np.empty(cell_shape, np.int32)
    for z, layer in enumerate(coarse_labels):
        # Count the votes for each pair of a cell and a label, which is packed into one number.
        pair_of_voxel = cell_in_layer * label_count + labels[cell_z == z]
        pairs, votes = np.unique(pair_of_voxel, return_counts=True)
        cells, candidates = np.divmod(pairs, label_count)

        y, x = np.divmod(cells, column_count)
        prefers_least = (x + y + z) % 2 == 1
        tie_breaker = np.where(prefers_least, candidates, -candidates)
        ranking = np.lexsort([tie_breaker, -votes, cells])
        _, first_of_each_cell = np.unique(cells[ranking], return_index=True)
        layer.flat = candidates[ranking[first_of_each_cell]]
    return coarse_labels


def _cells_along_axis(voxel_count: int, cell_count: int) -> Ints:
    """Return the cell that holds the centre of each voxel, along one axis."""
    centres_in_half_voxels = 2 * np.arange(voxel_count) + 1
    return centres_in_half_voxels * cell_count // (2 * voxel_count)


def _labelled_box(volume: MeshDomain, coarse_labels: Ints) -> tuple[mesh.Mesh, Ints]:
    """Fill the volume with a hexahedron for each entry of `coarse_labels`. Collective.

    Returns:
        The mesh, and the label of each local cell, ghosts included.
    """
    assert volume.volume_shape is not None and volume.spacing is not None
    # The arrays' axes run along z, y and x, and those of the mesh along x, y and z.
    cell_counts = coarse_labels.shape[::-1]
    spacing = np.array(volume.spacing[::-1])
    extent = spacing * volume.volume_shape[::-1]
    low = -spacing / 2  # The first voxel's centre is the origin.
    domain = mesh.create_box(
        volume.comm,
        [low, low + extent],
        cell_counts,
        mesh.CellType.hexahedron,
        partitioner=ghosting_partitioner(),
    )

    nodes = domain.geometry.x
    if volume.world is not None and volume.world.is_mirror:
        # Mirror the box within itself, so that the move to the world leaves its cells positive.
        nodes[:, 0] = 2 * low[0] + extent[0] - nodes[:, 0]

    opposite_corners = geometry_dofmap(domain)[:, [0, -1]]
    midpoints = nodes[opposite_corners].mean(axis=1)
    x, y, z = ((midpoints - low) / extent * cell_counts).astype(int).T
    return domain, coarse_labels[z, y, x]


def _lost_region_warnings(regions: Regions, coarse_labels: Ints) -> list[str]:
    """Warn of the regions that have won no cell."""
    region_count = len(regions.table.regions)
    lost = np.setdiff1d(1 + np.arange(region_count), coarse_labels)
    if len(lost) == 0:
        return []
    listed = ", ".join(map(str, lost[:MAX_LISTED_LABELS]))
    if len(lost) > MAX_LISTED_LABELS:
        listed += ", …"
    return [
        f"of {region_count} regions, {len(lost)} are too small for this mesh, and have no cell: "
        f"{listed}"
    ]
