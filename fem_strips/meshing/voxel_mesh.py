"""A volume's regions as a tagged mesh of hexahedra."""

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
from fem_strips.meshing.warning_texts import small_region_warnings
from fem_strips.regions.cracks import are_at_crack
from fem_strips.regions.regions import Regions
from fem_strips.runtime.arrays import Ints
from fem_strips.runtime.memory import format_bytes
from fem_strips.runtime.mpi.failures import failing_together

BYTES_PER_CELL = 1500  # With its facets.


def voxel_mesh(
    grid: MeshDomain, get_regions: Callable[[], Regions], coarsen: int, *, has_sheets: bool
) -> TaggedMesh:
    """Make hexahedra that are `coarsen` voxels wide, from whole regions. Collective.

    Where `coarsen` does not divide a side, its cells are a little narrower. Cracks are tagged only
    if thin sheets were searched for.
    """
    comm, shape, spacing, world = grid.comm, grid.volume_shape, grid.spacing, grid.world
    assert shape is not None and spacing is not None
    budget = MemoryBudget.of(comm)
    with failing_together(comm):
        if isinstance(coarsen, bool) or not isinstance(coarsen, Integral) or coarsen < 1:
            raise ValueError(f"coarsen must be a whole number of at least 1, not {coarsen!r}")
        counts = [-(-length // int(coarsen)) for length in shape]
        if (needed := math.prod(counts) * BYTES_PER_CELL) > (room := budget.per_rank * comm.size):
            raise ValueError(
                f"{math.prod(counts)} cells need about {format_bytes(needed)} of memory, and "
                f"{format_bytes(room)} is available: raise coarsen"
            )
        regions = get_regions()
        coarse = _commonest(regions.labels, counts)
    low, extent = -np.array(spacing[::-1]) / 2, np.multiply(shape, spacing)[::-1]
    kind, ghosts = mesh.CellType.hexahedron, ghosting_partitioner()
    domain = mesh.create_box(comm, [low, low + extent], counts[::-1], kind, partitioner=ghosts)
    if world and world.is_mirror:  # The two mirrors then leave the cells positive.
        domain.geometry.x[:, 0] = 2 * low[0] + extent[0] - domain.geometry.x[:, 0]
    middles = domain.geometry.x[geometry_dofmap(domain)[:, [0, -1]]].mean(axis=1)
    labels = coarse[*((middles - low) / extent * counts[::-1]).astype(int).T[::-1]]
    tags = (
        tags_of(domain, 3, labels, "cell_tags"),
        facet_tags_of(
            domain,
            domain.geometry.x,
            labels,
            partial(are_at_crack, regions.borders) if has_sheets else None,
        ),
    )
    phases = regions.table.phase_map
    count = 0 if phases is None else len(phases.of_regions)
    lost = small_region_warnings(np.setdiff1d(1 + np.arange(count), coarse), count, "have no cell")
    return move_to_world(TaggedMesh(domain, *tags, warnings=tuple(lost)), world).with_phases(phases)


def _commonest(labels: Ints, counts: list[int]) -> Ints:
    """Among the voxels whose centres lie in each cell. A tie goes to each label in turn."""
    if labels.shape == tuple(counts):
        return labels
    z, y, x = (
        (2 * np.arange(n) + 1) * k // (2 * n) for n, k in zip(labels.shape, counts, strict=True)
    )
    coarse, most = np.empty(counts, np.int32), int(labels.max()) + 1
    for k, layer in enumerate(coarse):
        keys, votes = np.unique(
            (y[:, None] * counts[2] + x) * most + labels[z == k], return_counts=True
        )
        cell, label = np.divmod(keys, most)
        turn = np.where((k + cell // counts[2] + cell % counts[2]) % 2, label, -label)
        order = np.lexsort([turn, -votes, cell])
        layer.flat = label[order][np.unique(cell[order], return_index=True)[1]]
    return coarse
