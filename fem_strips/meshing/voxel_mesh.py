"""A volume's regions as a tagged mesh of hexahedra."""

import math
from collections.abc import Callable
from numbers import Integral

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from fem_strips.fem.compat import geometry_dofmap, ghosting_partitioner
from fem_strips.fem.fields import tags_of
from fem_strips.grid.memory_budget import MemoryBudget
from fem_strips.grid.world import World
from fem_strips.meshing.cautions import too_small
from fem_strips.meshing.facet_tags import facet_tags_of
from fem_strips.meshing.moving import moved
from fem_strips.meshing.tagged_mesh import TaggedMesh
from fem_strips.regions.surfaces import Surfaces
from fem_strips.regions.table import Phases
from fem_strips.runtime.arrays import Ints
from fem_strips.runtime.memory import format_bytes
from fem_strips.runtime.mpi.failures import failing_together

BYTES_PER_CELL = 1500  # With its facets.


def voxel_mesh(
    comm: MPI.Comm,
    regions: Callable[[], Ints],
    shape: tuple[int, ...],
    spacing: tuple[float, ...],
    coarsen: int,
    world: World | None,
    phases: Phases | None,
    sheets: Callable[[], Surfaces] | None,
) -> TaggedMesh:
    """Collective. Where `coarsen` does not divide a side, its cells are a little narrower."""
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
        coarse = _commonest(regions(), counts)
    low, extent = -np.array(spacing[::-1]) / 2, np.multiply(shape, spacing)[::-1]
    kind, ghosts = mesh.CellType.hexahedron, ghosting_partitioner()
    domain = mesh.create_box(comm, [low, low + extent], counts[::-1], kind, partitioner=ghosts)
    if world and world.is_mirror:  # The two mirrors then leave the cells positive.
        domain.geometry.x[:, 0] = 2 * low[0] + extent[0] - domain.geometry.x[:, 0]
    middles = domain.geometry.x[geometry_dofmap(domain)[:, [0, -1]]].mean(axis=1)
    labels = coarse[*((middles - low) / extent * counts[::-1]).astype(int).T[::-1]]
    tags = (
        tags_of(domain, 3, labels, "cell_tags"),
        facet_tags_of(domain, labels, sheets().are_crossed if sheets else None),
    )
    count = 0 if phases is None else len(phases.of_regions)
    lost = too_small(np.setdiff1d(1 + np.arange(count), coarse), count, "have no cell")
    return moved(TaggedMesh(domain, *tags, cautions=tuple(lost)), world).with_phases(phases)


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
